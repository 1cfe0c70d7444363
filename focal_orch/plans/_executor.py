"""The one loop from requests to shots, for every plan."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from bluesky.utils import Msg, MsgGenerator

from focal_orch._runs import FORMAT
from focal_orch._shots import Request
from focal_orch._space import Array
from focal_orch.plans._actions import Fault
from focal_orch.plans._burst import BurstShooter
from focal_orch.plans._engine import Engine
from focal_orch.plans._guard import Guard
from focal_orch.plans._records import Streams
from focal_orch.plans._rig import Rig
from focal_orch.plans._run import plain, staged_run
from focal_orch.plans._shot import Shooter, Taken, logged
from focal_orch.search._settings import Settings
from focal_orch.search._stages import STRATEGY


class Strategy:
    """What chooses a plan's shots. Its methods may send messages, but move nothing.

    With a basis, its points are coefficients.
    """

    found: Mapping[str, Any]  # numbers, arrays and texts, once it asks for no more
    stream = "findings"  # in which that is stored
    advice = ""  # after bad readings

    def evaluations(self) -> int:
        """The shots that count so far."""
        raise NotImplementedError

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
        self.engine, self.rig, self.guard = engine, rig, Guard(rig, settings, handling, engine.dry)
        self.streams, parts = Streams(engine), (engine, rig, self.guard)
        rows = rig.rows(settings.burst)
        self.shooter = BurstShooter(*parts, rows) if rows else Shooter(*parts)

    def entry(
        self, settings: Settings, md: Iterable[str] | None, resumes: str | None, earlier: int
    ) -> dict[str, Any]:
        """What the start document of a run that can be resumed says of it."""
        return {
            "format": FORMAT,
            "strategy": STRATEGY,
            "settings": settings.to_json(),
            "handling": plain(asdict(self.guard.policy)),
            "detectors": [device.name for device in self.rig.detectors],
            "controls": [device.name for device in self.rig.controls],
            "readbacks": self.rig.readbacks,
            "objective": self.rig.objective_name,
            "prefix": self.rig.prefix,
            "resumes": resumes,
            "earlier": earlier,
            "md": list(md or ()),
        }

    def run(self, strategy: Strategy, start: dict[str, Any]) -> MsgGenerator[str]:
        """Take its shots in a run of their own, and end at its best. Returns the run's uid."""

        def shots() -> MsgGenerator[None]:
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

        return (yield from staged_run(self.engine, self.rig, shots(), start))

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
            elif shots := (yield from self.shooter.take(queue, strategy.evaluations() + 1)):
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
