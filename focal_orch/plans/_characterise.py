"""The first-day plan: how noisy is the detector, how slow are the controls, how long is a run."""

import logging
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import PerControl, real_number, whole_number
from focal_orch._shots import Request
from focal_orch._space import Allowed, Array
from focal_orch.plans._executor import Executor
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._run import inspect
from focal_orch.plans._script import Script, Steps
from focal_orch.plans._shot import Taken
from focal_orch.plans._signature import public_plan
from focal_orch.search._settings import Settings, check_budget

logger = logging.getLogger("focal_orch")

_STEPS, _ROWS = 3, 20  # and in a burst, the rows for which a step is held
_LOOKS = np.concatenate([[0], np.geomspace(1e-3, 1, 30)])  # after a step, as shares of max_wait


@public_plan
def characterise(
    detectors: Any,
    controls: Any,
    *,
    objective: Objective = None,
    shots: int = 100,
    step: PerControl | None = None,
    max_wait: float = 1.0,
    evaluations: int = 30_000,
    bounds: Any = None,
    allowed: Allowed | None = None,
    limits: Mapping[str, Any] | None = None,
    max_move: Any = None,
    basis: Any = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[dict[str, float]]:
    """Measure the detector's noise and the controls' settle time, and estimate a run's duration.

    It takes `shots` readings where the controls are. Then, three times, it moves them by `step`
    (by default a search's first step), moves them back, and watches the signal for `max_wait`
    seconds. With a `basis`, the step is made of its shapes. It is
    turned or shortened until it is in `bounds` and `allowed`, and a reading
    beyond its `limits` ends the plan where it began. It prints its findings, stores them in the
    stream ``characterisation``, and returns them:

    signal, noise
        The mean reading, and one reading's standard deviation, slow drift left out.
    move_time, read_time
        Seconds until a move reports that it is done, and to trigger, read and store a shot.
    settle_time
        Seconds for which the signal still changes after that report. It should be 0. It is NaN
        if the step did not show above the noise, and infinite if `max_wait` was too short.
    duration
        Seconds that `evaluations` shots would take, with that wait added and the fits left out.

    With hardware that plays a table, a move is the loading of one, and the settling is that from
    row to row.
    """
    rig = Rig(detectors, controls, objective)
    whole_number("shots", shots, 10, 100_000)
    real_number("max_wait", max_wait, 0, math.inf)
    options = {"bounds": bounds, "allowed": allowed, "sigma0": step, "max_move": max_move}
    engine = yield from inspect(rig, options := options | {"basis": basis})
    if (home := rig.present) is None:
        raise ValueError(f"the present setting of {rig.control_names} cannot be read")
    check_budget(evaluations, len(home))
    handling = {"retake": 0, "max_failures": 1, "on_abort": "start", "limits": limits}
    executor = Executor.of(engine, rig, home, options | handling)
    settings = executor.settings
    home = settings.x0 if settings.basis else np.asarray(executor.guard.start)
    away, whole = _away(settings.reachable), executor.guard.whole
    ends = settings.setting(np.array([home, away]))
    if np.array_equal(*(map(whole.nearest, ends) if whole else ends)):
        logger.warning(
            "Nothing will move, so only the noise and the time of a reading are measured. The step "
            "must be at least one count, and have room within the bounds and `allowed`."
        )
    steps = partial(_steps, home, away, int(shots), max_wait, evaluations)
    if settings.burst:
        steps = partial(_bursts, home, away, int(shots), settings.burst, evaluations)
    script = Script(executor, home)
    script.stream = "characterisation"
    args = {"shots": shots, "step": step, "max_wait": max_wait, "evaluations": evaluations}
    yield from script.run("characterise", args, md, steps)
    if not engine.dry:
        print(_in_words(script.found, evaluations))
    return dict(script.found)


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


def _steps(
    home: Array, away: Array, shots: int, max_wait: float, evaluations: int
) -> Steps[dict[str, float]]:
    # The first shot moves, as a mask that cannot be read back may show something else.
    quiet = []
    for shot in range(shots):
        quiet.append((yield Request(home, "noise", move=not shot, after=max_wait)))
    signal, noise = _level(quiet)
    waits: list[float] = []
    moves = []
    while len(waits) < _STEPS:
        there = yield Request(away, "away", after=max_wait)
        taken = yield Request(home, "back")
        first, settled, jump = math.inf, 0, abs(there.value - signal)
        for look in _LOOKS * max_wait:
            if look:
                taken = yield Request(home, "back", move=False, after=look)
            if abs(taken.value - signal) > max(4 * noise, 0.02 * jump):
                first, settled = math.inf, 0
            else:
                first, settled = min(first, taken.waited if look else 0.0), settled + 1
            if settled == 5 or taken.waited > max_wait:  # Fewer could be a ringing signal.
                break
        if taken.interruptions == there.interruptions:
            waits.append(first if jump > 8 * noise else math.nan)
            moves.append(taken.move_time)
    return _found(quiet, waits, moves, evaluations, evaluations)


def _bursts(
    home: Array, away: Array, shots: int, burst: int, evaluations: int
) -> Steps[dict[str, float]]:
    """A move is the loading of a table, and the rows after a step show the settling."""
    quiet = yield [Request(home, "noise")] * shots
    (signal, noise), waits, moves = _level(quiet), [], []
    for _ in range(_STEPS):
        rows = yield [Request(away, "away")] * _ROWS + [Request(home, "back")] * 2 * _ROWS
        jump, back = abs(rows[_ROWS - 1].value - signal), rows[_ROWS:]
        off = [abs(taken.value - signal) > max(4 * noise, 0.02 * jump) for taken in back]
        calm = (taken.time for k, taken in enumerate(back[:-4]) if not any(off[k : k + 5]))
        waits.append(next(calm, math.inf) - back[0].time if jump > 8 * noise else math.nan)
        moves.append(back[0].move_time)
    return _found(quiet, waits, moves, evaluations, math.ceil(evaluations / burst))


def _level(quiet: list[Taken]) -> tuple[float, float]:
    """The signal and the noise."""
    readings = [taken.value for taken in quiet]
    return float(np.mean(readings)), float(np.std(np.diff(readings)) / np.sqrt(2))


def _found(
    quiet: list[Taken], waits: list[float], moves: list[float], evaluations: int, loads: int
) -> dict[str, float]:
    signal, noise = _level(quiet)
    settle = float(np.sort(waits)[_STEPS // 2])  # the median, with NaN last
    move, read = float(np.median(moves)), float(np.median([taken.read_time for taken in quiet]))
    duration = loads * move + evaluations * (read + (settle if math.isfinite(settle) else 0))
    times = {"move_time": move, "read_time": read, "settle_time": settle, "duration": duration}
    return {"signal": signal, "noise": noise, **times}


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
