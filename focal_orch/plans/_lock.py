"""Keeping the controls on an optimum that moves."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from focal_orch._keywords import PerControl, real_number, whole_number
from focal_orch._runs import KEY, StoredRun
from focal_orch._shots import Request
from focal_orch._space import Array
from focal_orch.plans._actions import Fault
from focal_orch.plans._executor import Executor, Strategy
from focal_orch.plans._modes import Moving, warn_if_untrusted, with_hessian
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._shot import Taken
from focal_orch.plans._signature import public_plan
from focal_orch.search._aids import handed_on
from focal_orch.search._course import Course
from focal_orch.search._lock import DARK, HELD, LOST, MISFIT, Lock, Misfit
from focal_orch.search._prior import MOST_DIRECTIONS
from focal_orch.search._settings import Settings

LABELS = "mode", "amplitude"

_USUAL_MODES = 32
_PATIENCE = 3600.0  # seconds
_TRACK_EVERY, _CLOSELY, _TRACK_SECONDS = 20, 2000, 1.0  # shots; and after so many, the least time
_NAP = 0.2  # seconds between checkpoints, at which Ctrl-C acts
_DRY_SHOTS = 20
_ELSEWHERE = 0.3  # widths, beyond which a second start is worth its shots


@public_plan
def lock(
    prior: Any,
    detectors: Any,
    controls: Any,
    *,
    evaluations: int | None = None,
    duration: float | None = None,
    interval: float | None = None,
    patience: float | None = None,
    modes: int | None = None,
    x0: PerControl | None = None,
    seed: int | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **keywords: Unpack[Moving],
) -> MsgGenerator[dict[str, Any]]:
    """Keep the controls on a wandering optimum, with as little dither as noise and drift allow.

    It holds still while the source is dark. If the peak is gone for good, or the Hessian no longer
    fits it, the plan raises a RuntimeError that says so. Its history is in the stream ``track``.
    At its end it stores these in ``findings``, and returns them with the run's ``uid``:

    setting, signal, state
        Where it left the controls, the signal there, and ``"held"`` or ``"dark"``.
    moved
        How far each control has moved; or with over 30, each shape and mode.
    loss, outages, evaluations
        The share of the signal that it thinks it lost, how often it was dark, and its shots.

    Parameters
    ----------
    prior
        A finished run from a catalog, or a `HessianResult` from a fit. Either remembers the run's
        basis, bounds, held controls, `limits`, `max_move` and `approach`.
    evaluations, duration
        It ends after so many shots, or so many seconds. With neither, it runs until it is stopped.
    interval
        The least seconds from one shot to the next.
    patience
        The seconds of darkness after which the peak counts as gone. By default that is an hour,
        or half of the lock's length if that is less.
    modes
        The most of the measured directions to work along; 32 by default, and up to 100.
    basis
        Move only in these shapes.
    x0
        The start. By default that is where the controls are, or the prior's optimum if that
        clearly reads better.
    bounds, allowed, seed, objective, md, timeout, max_failures, retake, limits, max_move, approach
        As for `focal`. `allowed` is needed if the run had one, which is not stored.
    on_abort
        As for `focal`, but ``"best"`` by default, which is the lock's last centre.
    """
    schedule = Schedule(evaluations, duration, interval, patience)
    most = whole_number("modes", _USUAL_MODES if modes is None else modes, 1, MOST_DIRECTIONS)
    rig = Rig(detectors, controls, objective, LABELS)
    options = {"prior": prior, "seed": seed, "on_abort": "best", **keywords}
    engine = yield from with_hessian(rig, options, "seed")
    executor = Executor.of(engine, rig, x0, options)
    settings, result = executor.settings, options["prior"]
    assert settings.prior is not None
    rival = settings.coordinates.settings(settings.prior.optimum) if x0 is None else None
    locking = Locking(executor, most, schedule, SoFar(settings.x0, settings.prior.uid), rival)
    if not handed_on(result, settings):
        warn_if_untrusted(result)
    args = {"prior": result, **vars(schedule), "modes": modes, "x0": x0, **keywords}
    uid = yield from executor.run(locking, "lock", args, md)
    return {**locking.found, "uid": uid}


@dataclass
class Schedule:
    """A lock's keywords of time, for its whole chain of runs."""

    evaluations: int | None
    duration: float | None
    interval: float | None
    patience: float | None

    def __post_init__(self) -> None:
        if self.evaluations is not None:
            self.evaluations = whole_number("evaluations", self.evaluations, 1)
        self.duration = real_number("duration, in seconds,", self.duration, 0, math.inf)
        self.interval = real_number("interval, in seconds,", self.interval, 0, 86_400, closed=True)
        self.patience = real_number("patience, in seconds,", self.patience, 0, math.inf)

    def over(self, shots: float, seconds: float) -> bool:
        return shots >= (self.evaluations or math.inf) or seconds >= (self.duration or math.inf)

    def too_dark(self, shots: int, seconds: float) -> bool:
        """Whether an outage of this length means that the peak is gone."""
        if self.patience is not None:
            return seconds > self.patience
        return seconds > _PATIENCE or self.over(2 * shots, 2 * seconds)


@dataclass(frozen=True, eq=False)
class SoFar:
    """Where the earlier runs of a chain left off."""

    point: Array  # the centre, as in the settings
    prior: str | None  # the uid of the search that it goes by
    evaluations: int = 0
    moved: Array | float = 0.0
    elapsed: float = 0.0
    outages: int = 0

    @staticmethod
    def after(last: StoredRun) -> "SoFar":
        counter, prior = last.entry["prefix"] + "evaluation", last.entry["lock"]["prior"]
        shots = int(last.read("primary", [counter]).get(counter, [last.entry["earlier"]])[-1])
        for run in last.chain()[::-1]:
            if track := run.read("track", ["point", "moved", "elapsed", "outages"]):
                point, moved = (np.array(track[name][-1], float) for name in ("point", "moved"))
                elapsed, outages = float(track["elapsed"][-1]), int(track["outages"][-1])
                return SoFar(point, prior, shots, moved, elapsed, outages)
        return SoFar(last.settings.x0, prior, shots)


class Locking(Strategy):
    """Its pace, its end, and its history in the stream `track`."""

    advice = " Mend that, then resume the lock."

    def __init__(
        self, executor: Executor, modes: int, schedule: Schedule, so_far: SoFar, rival: Array | None
    ) -> None:
        """It starts where it had got to, unless the `rival` point reads better."""
        super().__init__(executor)
        self._settings = settings = executor.settings
        self._course = course = Course.of(settings, modes)
        self._so_far, free = so_far, settings.reduced
        self._schedule = replace(schedule, evaluations=_DRY_SHOTS) if self.engine.dry else schedule
        self._origin = start = free.space.confine(settings.coordinates.points(so_far.point))
        starts = [start]
        if rival is not None:
            other = free.space.confine(settings.coordinates.points(rival))
            near = _ELSEWHERE * np.abs(course.vectors).max(axis=1)
            apart = (np.abs(free.space.steps(other, start)) > near).any()
            starts += [other] * bool(apart and (free.allowed is None or free.allowed(other)))
        self._lock = Lock(free, course, starts, so_far.evaluations)
        self.evaluations, self._outages = so_far.evaluations, so_far.outages
        self._places: deque[Array] = deque(maxlen=min(executor.guard.policy.retake, 10_000) + 1)
        self._began = self._last_shot = self._tracked_at = -math.inf
        self._state, self._since = HELD, (0, 0.0)  # and the shots and seconds when it began
        self._tracked, self._lost = self.evaluations, 0.0
        self._interruptions: int | None = None
        self._steps = self._lock.shots()
        self._request = next(self._steps)
        own = vars(self._schedule) | {"elapsed": so_far.elapsed, "prior": so_far.prior}
        own |= {"modes": len(course.reach), "signal": course.signal}
        self.start = {KEY: {"lock": own | {"names": course.names, "units": course.units}}}

    def best(self) -> Array:
        return self._settings.coordinates.settings(self._lock.walls.point(self._lock.place))

    def ask(self) -> MsgGenerator[list[Request]]:
        if math.isinf(self._began):
            self._began = time.monotonic() - self._so_far.elapsed
        due = self._last_shot + (self._schedule.interval or 0) * (not self.engine.dry)
        while (left := due - time.monotonic()) > 0 and not self._over:
            yield from self.engine.send(Msg("sleep", None, min(left, _NAP)))
            yield from self.engine.send(Msg("checkpoint"))
        if self._over:
            track = yield from self._track()
            self.found = {name: track[name] for name in ("setting", "moved", "signal", "outages")}
            self.found |= {"loss": self._lost / max(1, self.evaluations - self._so_far.evaluations)}
            self.found |= {"state": self._state, "evaluations": self.evaluations}
            return []
        # A wait that was cut short must not make up its time in a burst.
        self._last_shot = due if time.monotonic() - due < _NAP / 10 else time.monotonic()
        requests, way = [self._request], self._settings.coordinates
        if (rows := self.executor.table) and not self._schedule.interval:
            left = (self._schedule.evaluations or math.inf) - self.evaluations
            requests += self._lock.upcoming[: int(min(rows, left)) - 1]
        return [replace(request, point=way.settings(request.point)) for request in requests]

    def tell(self, shots: list[Taken]) -> MsgGenerator[None]:
        lock, self.evaluations = self._lock, self.evaluations + len(shots)
        self._places.extend([lock.place] * len(shots))
        for taken in shots:
            if not (yield from self._take_in(taken)):
                break  # The rest are not what it now asks for.
        if lock.state != self._state:
            self._state, self._since = lock.state, (self.evaluations, self._elapsed)
            self._outages += lock.state == DARK
            yield from self._track()
        elif self._track_is_due:
            yield from self._track()
        count, seconds = self.evaluations - self._since[0], self._elapsed - self._since[1]
        if self._state == DARK and not self.engine.dry and self._schedule.too_dark(count, seconds):
            yield from self._stop(
                LOST,
                f"there has been no peak for {count:,} shots and {seconds:,.0f} s. If the source "
                "was only off, resume the lock. If not, search again",
            )

    def cut_short(self) -> MsgGenerator[None]:
        if self.evaluations != self._tracked:
            yield from self._track()

    def forget(self, count: int) -> MsgGenerator[None]:
        yield from ()
        lock, self.evaluations = self._lock, self.evaluations - count
        if self._places and lock.walls.allows(
            place := self._places[-min(count, len(self._places))]
        ):
            lock.place = place
        self._places.clear()
        lock.settled, self._interruptions = False, None
        self._begin()

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def _over(self) -> bool:
        return self._schedule.over(self.evaluations, self._elapsed)

    @property
    def _track_is_due(self) -> bool:
        often = self.evaluations - self._so_far.evaluations < _CLOSELY
        late = often or self._elapsed - self._tracked_at >= _TRACK_SECONDS
        return late and self.evaluations - self._tracked >= _TRACK_EVERY

    def _take_in(self, taken: Taken) -> MsgGenerator[bool]:
        """Returns whether the lock could use it."""
        lock, most = self._lock, self.executor.guard.policy.max_failures
        paused = self._interruptions not in (None, taken.interruptions)
        self._interruptions = taken.interruptions
        if taken.beyond and not self.engine.suspended:
            lock.breached()
            if len(lock.walls.breaches) >= most + 2 * len(lock.place):
                raise Fault(f"Stopped, as shots keep breaking the limits. {taken.fault}")
            self._begin()
        elif paused:  # Anything may have happened meanwhile.
            lock.settled = False
            self._begin()
        elif not taken.fault:
            try:
                self._request = self._steps.send(taken.value)
            except Misfit as misfit:
                yield from self._stop(MISFIT, f"{misfit}. Measure the Hessian again")
            return True
        return False

    def _begin(self) -> None:
        self._steps.close()
        self._steps = self._lock.shots()
        self._request = next(self._steps)

    def _stop(self, state: str, cause: str) -> MsgGenerator[None]:
        self._state = state
        yield from self._track()
        raise Fault(f"The lock stopped, as {cause}.")

    def _track(self) -> MsgGenerator[Mapping[str, Any]]:
        figures, point = self._lock.figures, self.best()
        self._lost += figures["loss"] * (self.evaluations - self._tracked)
        self._tracked, self._tracked_at = self.evaluations, self._elapsed
        event = {"evaluations": self.evaluations, "elapsed": self._elapsed, "state": self._state}
        event |= {"point": point, "setting": self._settings.setting(point), "moved": self._moved()}
        event |= figures | {"outages": self._outages}
        yield from self.executor.streams.write("track", event)
        return event

    def _moved(self) -> Array:
        lock, way = self._lock, self._settings.coordinates
        if self._course.mix is not None:
            return self._so_far.moved + self._course.mix @ lock.place
        # A phase is followed through whole turns.
        origin = self._origin if self._so_far.evaluations else lock.walls.origin
        step = self._settings.reduced.space.steps(lock.walls.origin, origin)
        step = step + self._course.vectors @ lock.place
        return self._so_far.moved + way.settings(origin + step) - way.settings(origin)


def locking_again(
    make: Callable[[Settings], Executor],
    settings: Settings,
    last: StoredRun,
    so_far: SoFar,
    here: Array | None,
    evaluations: int | None,
    duration: float | None,
) -> Locking:
    """A stored lock, with any new end. Someone may have realigned the controls meanwhile."""
    own = last.entry["lock"]
    schedule = Schedule(own["evaluations"], own["duration"], own["interval"], own["patience"])
    if evaluations is not None or duration is not None:
        schedule = replace(schedule, evaluations=evaluations, duration=duration)
    if schedule.over(so_far.evaluations, so_far.elapsed):
        raise ValueError(
            f"lock {last.uid[:8]} is finished. To extend it, give more than its "
            f"{so_far.evaluations:,} evaluations, or a duration of over {so_far.elapsed:,.0f} s."
        )
    space = settings.reachable.space
    here = settings.embedding.point_of(here) if settings.basis and here is not None else here
    places = [space.confine(so_far.point)]
    if here is not None and np.all((space.low <= here) & (here <= space.high)):
        places.append(space.confine(here))
    if not (places := [place for place in places if not space.allowed or space.allowed(place)]):
        raise ValueError("neither the lock's last centre nor where the controls are is allowed")
    settings = settings if settings.basis else replace(settings, x0=places[0])
    so_far = replace(so_far, point=places[0])
    return Locking(make(settings), own["modes"], schedule, so_far, places[-1])
