"""A plan ends by moving to the optimum, so that too keeps to every limit of the search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from focal_orch._shots import FINAL, HOME, REPEAT, Shots, scatter_of_repeats
from focal_orch._space import Array
from focal_orch.fit._edge import EDGE
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._figures import ROUGH, has_fault, judged

from . import _checks as checks
from ._fence import Fence
from ._repeats import since_moved
from ._settings import Settings

_OF_THE_HESSIAN = {"too_few_shots", "not_quadratic", "poor_prediction", "failed_check"}
_OF_THE_HESSIAN |= {"covariance", "no_survey", "left_out"}
_WORSE = Finding(
    "worse_than_start",
    "A shot at the fitted optimum read worse than the start, so the optimum given is the best "
    "setting that was measured. The peak may be moving, or may not have one smooth top.",
)
_STALE = Finding(
    "moved",
    "The optimum now reads worse than it did before the resume, so it may have moved. Extend the "
    "run, which looks for it again.",
)
_CONFIRMED = 2.0  # standard errors, by which a rival must beat the fitted optimum
_BRIEF = 20  # shots
_REMEMBERED = 200  # moves, that decide on which side a motor's play lies
_UNREACHED = 0.02  # of the survey's typical drop
_TOO_TIGHT = "The survey was held to max_step or max_drop, which may be too tight."
_UNCHECKED = "The run's `allowed` function is not stored, so check this optimum before going there."


def safe_optimum(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    space, centres = settings.space, shots.points[shots.stages == "reference"]
    if homed := not len(centres) and HOME in shots.stages:  # A round's middle is its centre.
        last = shots.points[shots.generations == shots.generations[shots.stages == HOME][-1]]
        centres = space.confine(last[:1] + space.steps(last, last[0]).mean(axis=0))
    fitted = result.method == "fit" and len(centres) > 0
    if stepwise := fitted and np.isfinite(settings.max_step).any():
        step = space.steps(result.optimum, centres[-1]).clip(-settings.max_step, settings.max_step)
        result = replace(result, optimum=space.confine(centres[-1] + step))
    if fitted and not result.trusted and (stepwise or settings.max_drop):
        result = judged(result, [*result.findings, Finding("too_tight", _TOO_TIGHT, fault=False)])
    if settings.restricted and settings.allowed is None:
        result = _from_shots_alone(result, settings, centres[-1] if fitted and not homed else None)
    elif shots.beyond.any() and has_fault(result, EDGE.code):
        # Where the limits begin is only a guess, so stay on a shot that kept to them.
        good = shots.points[np.isfinite(shots.values)]
        result = replace(result, optimum=good[np.abs(_costs(result, settings, good)).argmin()])
    return replace(result, optimum=Fence(settings, shots).nearest(result.optimum))


def last_setting(result: HessianResult, settings: Settings, shots: Shots, offer: Array) -> Array:
    """Where to end: on the fit's optimum, or where the stage would `offer` if that is in doubt."""
    if not _placed(result, shots):
        return offer
    if (play := vars(result)["_backlash"]) is None or settings.approach:
        return result.optimum
    load = shots.points[0]
    for point in shots.points[-_REMEMBERED:]:
        load = np.clip(load, point - play, point + play)
    # A motor must take up its play, before what it drives will follow.
    return np.clip(
        result.optimum + play * np.sign(result.optimum - load), settings.low, settings.high
    )


def resting_place(result: HessianResult, shots: Shots) -> Array:
    """Where the controls should be left: on the optimum, but for their backlash."""
    finals = checks.final_batches(shots)
    twice = len(finals) > 1 and np.array_equal(finals[0].points[0], finals[1].points[0])
    return (
        finals[1].points[0] if twice and vars(result)["_backlash"] is not None else result.optimum
    )


def as_checked(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    """With a setting that shots bear out, where they do not bear out the fit's."""
    finals, noise = checks.final_batches(shots), _noise(result, shots)
    if checks.target_met(settings, shots):
        return _at(result, shots[shots.generations == shots.generations[-1]][-2:], noise)
    if not finals:
        if _placed(result, shots) or not len(shots) or result.method != "fit":
            return result
        best = Fence(settings, shots).nearest(checks.best_measured(settings, shots, noise))
        there = shots[(shots.points == best).all(axis=1)]
        return _at(result, there, noise) if len(there) else replace(result, optimum=best)
    start = checks.at_start(shots)
    rival = finals[1] if len(finals) > 1 else start
    if same := len(rival) and np.array_equal(rival.points[0], finals[0].points[0]):
        finals = [Shots.join(finals)]
    if not same and checks.worse(settings, finals[0], rival, noise * _CONFIRMED * result.trusted):
        rival = start if checks.worse(settings, rival, start, 0) else rival
        return judged(_at(result, rival, noise), [_WORSE, *result.findings])
    # A resume that has no room to repeat shots has only these to show that all is as it was.
    today = shots.stages[shots.runs == shots.runs[-1]]
    if result.trusted and len(today) < min(_BRIEF, len(shots)) and REPEAT not in today:
        short = settings.sign * (checks.level(finals[0]) - result.signal)
        if short > 2 * _CONFIRMED * np.hypot(noise, result.signal_stderr):
            return judged(_at(result, finals[0], noise), [_STALE, *result.findings])
    return result if _placed(result, shots) else _at(result, finals[0], noise)


def for_goal(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    """Nobody needs telling why a Hessian is poor if they did not ask for one."""
    found, met = list(result.findings), checks.target_met(settings, shots)
    # That no curvature shows is news of the optimum too, unless the signal has plainly risen.
    risen = checks.worse(
        settings, checks.at_start(shots), shots[shots.stages == FINAL], 3 * _noise(result, shots)
    )
    spared = _OF_THE_HESSIAN | (
        {"no_curvature"} if risen or met or has_fault(result, "too_few_shots") else set()
    )
    if met or (settings.goal == "optimum" and has_fault(result, *spared)):
        found = [ROUGH, *(finding for finding in found if finding.code not in spared)]
    if met:
        text = f"The signal reached the target of {settings.target:g}, so the run stopped there."
        found = [Finding("target_met", text, fault=False), *(f for f in found if not f.fault)]
    elif settings.target is not None and not settings.meets_target(result.signal):
        text = f"The signal did not reach the target of {settings.target:g}."
        found.append(Finding("target_missed", text, fault=False))
    return judged(result, found)


def _placed(result: HessianResult, shots: Shots) -> bool:
    """Whether the fit knows the optimum better than a stage does."""
    surveyed = shots[since_moved(shots) :].surveyed.any()
    return bool(result.trusted or (surveyed and np.isfinite(result.error)))


def _noise(result: HessianResult, shots: Shots) -> float:
    noise = scatter_of_repeats(shots)
    if not result.trusted or result.measured is None or not len(result.measured):
        return noise
    return max(noise, float(np.median(np.abs(result.measured - np.asarray(result.predicted)))))


def _at(result: HessianResult, shots: Shots, noise: float) -> HessianResult:
    stderr = noise / np.sqrt(max(1, np.isfinite(shots.values).sum()))
    return replace(
        result, optimum=shots.points[-1].copy(), signal=checks.level(shots), signal_stderr=stderr
    )


def where_it_ended(result: HessianResult, ended: HessianResult) -> HessianResult:
    """A fit that lacks the run's `allowed`, with the optimum of the fit that had it."""
    findings = [f for f in result.findings if f.code not in ("unchecked", EDGE.code)]
    if edge := has_fault(ended, EDGE.code) or (has_fault(result, EDGE.code) and not ended.trusted):
        result = replace(result, signal=ended.signal)
    return judged(replace(result, optimum=ended.optimum), [EDGE] * edge + findings)


def _from_shots_alone(
    result: HessianResult, settings: Settings, centre: Array | None
) -> HessianResult:
    """The live survey knew the region. If it stopped short of the top, that lies outside."""
    if centre is not None and result.measured is not None and len(result.measured):
        drop = abs(float(_costs(result, settings, centre[None])[0]))
        if drop > _UNREACHED * np.median(np.abs(result.measured - result.signal)):
            result = replace(result, optimum=centre, signal=result.signal + settings.sign * drop)
            return judged(result, [EDGE, *result.findings])
    return judged(result, [*result.findings, Finding("unchecked", _UNCHECKED, fault=False)])


def _costs(result: HessianResult, settings: Settings, points: Array) -> Array:
    steps = settings.space.steps(points, result.optimum)
    return ((steps @ result.matrix) * steps).sum(axis=1) / 2
