"""Every plan's run: its start document, its staging, and the one loop from requests to shots."""

import math
import platform
from collections import deque
from collections.abc import Mapping
from functools import cache
from typing import Any, Self

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.protocols import Status
from bluesky.utils import Msg, MsgGenerator, short_uid

from focal_orch._extras import version_of
from focal_orch._keywords import name_of
from focal_orch._runs import FORMAT, KEY, StoredRun, user_metadata
from focal_orch._shots import Request
from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.plans._actions import Fault
from focal_orch.plans._burst import BurstShooter
from focal_orch.plans._engine import Engine
from focal_orch.plans._guard import Guard, Handling
from focal_orch.plans._records import Streams, drop
from focal_orch.plans._rig import LOOKALIKES, Rig, check_keys
from focal_orch.plans._run import settings_for
from focal_orch.plans._shot import Taken, logged
from focal_orch.plans._single import SingleShooter
from focal_orch.search._settings import Settings
from focal_orch.search._stages import STRATEGY

_ACCESS = {"tiled_access_tags", "data_session", "data_groups"}  # which say who may read a run


class Strategy:
    """What chooses a plan's shots. Its methods may send messages, but move nothing.

    With a basis, its points are coefficients.
    """

    evaluations: int  # the shots that count so far
    found: Mapping[str, Any]  # numbers, arrays and texts, once it asks for no more
    stream = "findings"  # in which that is stored
    advice = ""  # after bad readings
    start: Mapping[str, Any] = {}  # more for the start document; with `KEY` if it can be resumed

    def __init__(self, executor: "Executor") -> None:
        self.executor, self.engine = executor, executor.engine

    def best(self) -> Array:
        """Where the run ends, and where ``on_abort="best"`` goes."""
        raise NotImplementedError

    def ask(self) -> MsgGenerator[list[Request]]:
        """Asked again when all are taken, or when a shot breaks the limits. None ends the run."""
        raise NotImplementedError

    def tell(self, shots: list[Taken]) -> MsgGenerator[None]:
        """One shot, or a burst: the first of those that were asked for, in their order."""
        raise NotImplementedError

    def forget(self, count: int) -> MsgGenerator[None]:
        """The last shots may have been taken in the dark, before a suspender tripped."""
        raise NotImplementedError

    def cut_short(self) -> MsgGenerator[None]:
        """After an abort or a failure, once the controls are parked."""
        yield from ()


class Executor:
    """Guards, fires and records. Making one checks the `handling` keywords, and moves nothing."""

    def __init__(
        self, engine: Engine, rig: Rig, settings: Settings, handling: Mapping[str, Any]
    ) -> None:
        self.engine, self.rig, self.settings = engine, rig, settings
        self.guard, self.streams = Guard(rig, settings, handling, engine.dry), Streams(engine)
        self.table = rig.rows(settings.burst)  # the most shots in a burst; None for single ones
        parts = engine, rig, self.guard
        self.shooter = BurstShooter(*parts, self.table) if self.table else SingleShooter(*parts)

    @classmethod
    def of(
        cls, engine: Engine, rig: Rig, x0: Any, keywords: Mapping[str, Any], evaluations: int = 1
    ) -> Self:
        """For a plan's keywords, once `inspect` has seen them."""
        handling = {k: v for k, v in keywords.items() if k in Handling.__annotations__}
        options = {k: v for k, v in keywords.items() if k not in handling}
        return cls(engine, rig, settings_for(rig, x0, options, evaluations, engine.dry), handling)

    def run(
        self,
        strategy: Strategy,
        name: str,
        args: Mapping[str, Any],
        md: Any,
        last: StoredRun | None = None,
    ) -> MsgGenerator[str]:
        """Take its shots in a run of their own, and end at its best. Returns the run's uid.

        `args` are the plan's, and `last` is the run that this one goes on from.
        """
        engine, rig, start = self.engine, self.rig, self._start(strategy, name, args, md, last)

        def watched() -> MsgGenerator[None]:
            yield Msg("checkpoint")
            with engine.watching():
                try:
                    yield from self._to_the_end(strategy)
                except Exception:
                    yield from drop(engine)  # No baseline could be read with an event half made.
                    raise
                yield from engine.send(Msg("checkpoint"))

        def staged() -> MsgGenerator[str]:
            with engine.watching():
                yield from _carry_out("stage", [(device,) for device in rig.roots])
                yield from _carry_out("prepare", rig.preparations)
            return (yield from bpp.run_wrapper(watched(), md=start))

        def unstage() -> MsgGenerator[None]:
            yield from bps.unstage_all(*rig.roots[::-1])

        return (yield from bpp.finalize_wrapper(staged(), unstage))

    def _to_the_end(self, strategy: Strategy) -> MsgGenerator[None]:
        try:
            yield from self._shoot(strategy)
            yield from self.shooter.finish()
            if strategy.found:
                yield from self.streams.write(strategy.stream, strategy.found)
            yield from self.shooter.move(self.guard.setting(strategy.best()))
        except Exception:
            yield from self.shooter.park(self.guard.setting(strategy.best()))
            with logged("The run's last state was not stored."):
                yield from strategy.cut_short()
            raise

    def _shoot(self, strategy: Strategy) -> MsgGenerator[None]:
        engine, failures = self.engine, 0
        queue: deque[Request] = deque()
        while True:
            yield from engine.send(Msg("checkpoint"))
            if engine.suspended:
                failures = 0
                if count := len((yield from self.shooter.discards.take_back())):
                    queue.clear()
                    yield from strategy.forget(count)
            elif not queue:
                queue += yield from strategy.ask()
                if not (queue or engine.suspended):
                    return
            elif shots := (yield from self.shooter.take(queue, strategy.evaluations + 1)):
                beyond = any(taken.beyond for taken in shots)
                for _ in range(len(queue) if beyond else len(shots)):
                    queue.popleft()
                yield from strategy.tell(shots)
                if self.shooter.broken and not engine.suspended:  # More moves would not mend it.
                    fault = next(taken.fault for taken in shots if taken.fault)
                    hint = " It cannot use a frame that goes to a file." * bool(self.rig.cameras)
                    raise Fault(f"Stopped at the first reading from {fault.rstrip('.')}.{hint}")
                self.shooter.broken = False
                # A burst cannot back away from the limits as it goes, so it breaks them but once.
                bad = all(math.isnan(taken.value) for taken in shots)
                failures = bad * (failures + (1 if beyond else len(shots)))
                if failures >= self.guard.policy.max_failures and not engine.suspended:
                    streak = f"{failures:,} bad readings in a row, the last"
                    what = streak if failures > 1 else "a bad reading"
                    raise Fault(
                        f"Stopped after {what} from {shots[-1].fault.rstrip('.')}.{strategy.advice}"
                    )

    def _start(
        self,
        strategy: Strategy,
        name: str,
        args: Mapping[str, Any],
        md: Any,
        last: StoredRun | None,
    ) -> dict[str, Any]:
        rig, md = self.rig, _checked_metadata(md)
        detectors, controls = ([d.name for d in role] for role in (rig.detectors, rig.controls))
        devices = {"detectors": rig.detectors, "controls": rig.controls}
        if self.settings.basis and not isinstance(args.get("basis"), str):
            args = {**args, "basis": self.settings.names}  # for its matrix is large
        start = {
            **strategy.start,
            "plan_name": name,
            "plan_args": plain({**devices, "objective": rig.objective_name, **args}),
            "detectors": detectors,
            "motors": controls,
            "hints": {"dimensions": [([rig.prefix + "evaluation"], "primary")]},
            "library_versions": dict(_versions()),
            **md,
        }
        given = set(md)
        if last:  # What a plan was given is about the run. What the RunEngine gave was of that day.
            before, old = set(last.entry.get("md", ())) - _ACCESS, user_metadata(last.start)
            today = {} if self.engine.dry else self.engine.RE.md
            start = {k: v for k, v in old.items() if k in before or k not in today} | start
            given |= before
        if KEY in start:
            start[KEY] = {
                "format": FORMAT,
                "strategy": STRATEGY,
                "settings": self.settings.to_json(),
                "handling": plain(vars(self.guard.policy)),
                "detectors": list(detectors),
                "controls": list(controls),
                "readbacks": rig.readbacks,
                "objective": rig.objective_name,
                "prefix": rig.prefix,
                "resumes": last and last.uid,
                "earlier": strategy.evaluations,
                "md": sorted(given),
            } | start[KEY]
        return start


def _checked_metadata(md: Any) -> Mapping[str, Any]:
    if not (md is None or (isinstance(md, Mapping) and all(isinstance(key, str) for key in md))):
        raise TypeError(f"md must be a dictionary with text keys, not {md!r:.60}")
    for key in {KEY, "uid", "time"} & set(md or {}):
        raise ValueError(f"md cannot have the key {key!r}, which the run needs for itself")
    check_keys(md or {}, "md has the key")
    return md or {}


def _carry_out(command: str, orders: list[Any]) -> MsgGenerator[None]:
    """Stage or prepare devices. After a pause, a mere `wait` would not see them through."""
    group, answers = short_uid(command), []
    for order in orders:
        answers.append((yield Msg(command, *order, group=group)))
    if statuses := [answer for answer in answers if isinstance(answer, Status)]:
        yield Msg("wait", None, group=group)
    while not all(status.done for status in statuses):
        yield Msg("sleep", None, 0.01)


def plain(value: Any) -> Any:
    """As JSON that any catalog keeps. Long integers, infinities and devices become text."""
    if isinstance(value, HessianResult):
        return vars(value)["_run"].get("uid", "a result")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name_of(key).translate(LOOKALIKES): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    exact = isinstance(value, int) and abs(value) < 2**53
    exact |= isinstance(value, float) and math.isfinite(value)
    return value if exact or isinstance(value, str | None) else repr(value)


@cache
def _versions() -> dict[str, str]:
    libraries = ("focal-orch", "bluesky", "ophyd", "numpy", "scipy")
    installed = {name: version for name in libraries if (version := version_of(name))}
    return {"python": platform.python_version()} | installed
