"""The first-day plan: how noisy is the detector, how slow are the controls, how long is a run."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, plan

from focal_orch._space import Allowed, Array
from focal_orch.plans._actions import Fault
from focal_orch.plans._engine import Engine
from focal_orch.plans._records import Streams
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._run import Policy, inspect, staged_run, start_document
from focal_orch.plans._shot import Shooter
from focal_orch.search._controls import PerControl
from focal_orch.search._fence import check_region
from focal_orch.search._settings import Options, Settings, _real, _whole, resolve

_STEPS = 3
_LOOKS = np.concatenate([[0], np.geomspace(1e-3, 1, 30)])  # after a step, as shares of max_wait


@plan
def characterise(
    detectors: Any,
    controls: Any,
    *,
    objective: Objective = None,
    shots: int = 100,
    step: PerControl | None = None,
    max_wait: float = 1.0,
    evaluations: int = 30_000,
    allowed: Allowed | None = None,
    limits: Mapping[str, Any] | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[dict[str, float]]:
    """Measure the detector's noise and the controls' settle time, and estimate a run's duration.

    It takes `shots` readings where the controls are. Then, three times, it moves them by `step`
    (by default a search's first step), moves them back, and watches the signal for `max_wait`
    seconds. The step is turned or shortened until it is `allowed`, and a reading beyond its
    `limits` ends the plan where it began. It prints its findings, stores them in the stream
    ``characterisation``, and returns them:

    signal, noise
        The mean reading, and one reading's standard deviation, slow drift left out.
    move_time, read_time
        Seconds until a move reports that it is done, and to trigger, read and store a shot.
    settle_time
        Seconds for which the signal still changes after that report. It should be 0. It is NaN
        if the step did not show above the noise, and infinite if `max_wait` was too short.
    duration
        Seconds that `evaluations` shots would take, with that wait added and the fits left out.
    """
    rig = Rig(detectors, controls, objective)
    _whole("shots", shots, 10, 100_000)
    _real("max_wait", max_wait, 0, math.inf)
    engine = yield from inspect(rig)
    if (home := rig.present) is None:
        raise ValueError(f"the present setting of {rig.control_names} cannot be read")
    bounds = rig.bounds(np.full(len(home), -np.inf), np.full(len(home), np.inf))
    options: Options = {"names": rig.names, "bounds": bounds, "period": rig.period, "sigma0": step}
    settings = resolve(home, evaluations, options | {"allowed": allowed})
    rig.allowed, home = settings.allowed, settings.x0
    check_region(settings, home)
    policy = Policy(retake=0, limits=limits).checked(rig, settings)
    trial = _Trial(engine, Shooter(engine, rig, policy), home, _away(settings), max_wait)
    args = {"shots": shots, "step": step, "max_wait": max_wait, "evaluations": evaluations}
    args |= {"limits": policy.limits} if policy.limits else {}
    start = start_document("characterise", rig, args, md)
    yield from staged_run(engine, rig, trial.run(int(shots), evaluations), start)
    if not engine.dry:
        print(_in_words(trial.found, evaluations))
    return trial.found


def _away(settings: Settings) -> Array:
    home, space, allowed = settings.x0, settings.space, settings.allowed or (lambda _: True)
    # Irregular signs, as a pulse shaper's signal is blind to a phase that is flat or linear.
    stride = settings.sigma0 * np.resize([1, -1, -1, 1, -1], len(home))
    stride[(home + stride < space.low) | (home + stride > space.high)] *= -1
    turns = np.vstack(
        [np.ones(len(home)), np.random.default_rng(0).uniform(-1, 1, (50, len(home)))]
    )
    points = (space.confine(home + 0.5**k * turn * stride) for k in range(12) for turn in turns)
    return next(filter(allowed, points), home)


class _Trial:
    def __init__(
        self, engine: Engine, shooter: Shooter, home: Array, away: Array, max_wait: float
    ) -> None:
        self._engine, self._home, self._away, self._max_wait = engine, home, away, max_wait
        self._shooter = shooter
        self._read_times: list[float] = []
        self._move_times: list[float] = []
        self.found: dict[str, float] = {}

    def run(self, shots: int, evaluations: int) -> MsgGenerator[None]:
        try:
            yield from self._measure(shots, evaluations)
        except Exception:
            yield from self._shooter.park(self._home)
            raise
        yield from self._shooter.finish()

    def _measure(self, shots: int, evaluations: int) -> MsgGenerator[None]:
        # A mask that cannot be read back may show something other than what it reports.
        yield from self._shooter.move(self._home)
        yield from self._engine.send(Msg("sleep", None, self._max_wait))
        readings = []
        for _ in range(shots):
            readings.append((yield from self._read(self._home, "noise")))
        signal, noise = float(np.mean(readings)), float(np.std(np.diff(readings)) / np.sqrt(2))
        waits: list[float] = []
        try:
            while len(waits) < _STEPS:
                before = self._engine.interruptions
                wait = yield from self._step(signal, noise)
                waits += [wait] * (self._engine.interruptions == before)
        except Fault:
            yield from self._shooter.move(self._home)
            raise
        settle = float(np.sort(waits)[_STEPS // 2])  # the median, with NaN last
        move, read = float(np.median(self._move_times)), float(np.median(self._read_times))
        self.found = {
            "signal": signal,
            "noise": noise,
            "move_time": move,
            "read_time": read,
            "settle_time": settle,
            "duration": evaluations * (move + read + (settle if math.isfinite(settle) else 0)),
        }
        yield from Streams(self._engine).write("characterisation", self.found)

    def _step(self, signal: float, noise: float) -> MsgGenerator[float]:
        """Go away and come back. Returns how long the signal then took to come back too."""
        yield from self._shooter.move(self._away)
        yield from self._engine.send(Msg("sleep", None, self._max_wait))
        jump = abs((yield from self._read(self._away, "away")) - signal)
        left = time.perf_counter()
        yield from self._shooter.move(self._home)
        arrived = time.perf_counter()
        self._move_times.append(arrived - left)
        if jump <= 8 * noise:
            return math.nan
        first, settled = math.inf, 0
        for look in _LOOKS * self._max_wait:
            if (early := arrived + look - time.perf_counter()) > 0:
                yield from self._engine.send(Msg("sleep", None, early))
            waited = time.perf_counter() - arrived if look else 0.0
            value = yield from self._read(self._home, "back")
            if abs(value - signal) > max(4 * noise, 0.02 * jump):
                first, settled = math.inf, 0
            else:
                first, settled = min(first, waited), settled + 1
            if settled == 5 or waited > self._max_wait:  # Fewer could be a ringing signal.
                break
        return first

    def _read(self, point: Array, stage: str) -> MsgGenerator[float]:
        shooter, value = self._shooter, None
        while value is None:
            yield from self._engine.send(Msg("checkpoint"))
            began = time.perf_counter()
            value = yield from shooter.take(point, False, evaluation=shooter.rows + 1, stage=stage)
        if math.isnan(value):
            raise Fault(f"A bad reading from {shooter.fault}")
        self._read_times.append(time.perf_counter() - began)
        return value


def _in_words(found: Mapping[str, float], evaluations: int) -> str:
    settle, minutes = found["settle_time"], found["duration"] / 60
    if math.isnan(settle):
        verdict = "unknown, as the step did not show above the noise. Give a larger step."
    elif math.isinf(settle):
        verdict = "the signal had not come back after max_wait. Raise it, or look for drift."
    elif settle:
        verdict = f"{settle * 1e3:.0f} ms after the move reports done. Add that to its settle time."
    else:
        verdict = "complete when the move reports done."
    return (
        f"Signal {found['signal']:.4g}, noise {found['noise']:.2g} a reading.\n"
        f"A move takes {found['move_time'] * 1e3:.1f} ms and a reading "
        f"{found['read_time'] * 1e3:.1f} ms.\nSettling: {verdict}\n"
        f"{evaluations:,} evaluations would take about "
        + (f"{minutes / 60:.1f} hours." if minutes > 90 else f"{minutes:.1f} minutes.")
    )
