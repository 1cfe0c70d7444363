"""Where a run ends, within every limit, and what the shots that checked it make of the result."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, stdtrit

from focal_orch._shots import HOME, REPEAT, Shots, scatter_of_repeats
from focal_orch._space import Array
from focal_orch.fit._verdict import EDGE, NO_CURVATURE
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._figures import ROUGH, has_fault, judged

from . import _checks as checks
from ._fence import Fence
from ._prior import FAINT
from ._settings import Settings

_OF_THE_HESSIAN = {"too_few_shots", "not_quadratic", "poor_prediction", "failed_check"}
_OF_THE_HESSIAN |= {"covariance", "no_survey", "left_out"}
_WORSE = Finding(
    "worse_than_start",
    "A shot at the fitted optimum read worse than the start, so the optimum given is the best "
    "setting that was measured. The peak may be moving, or may not have one smooth top.",
)
_BEYOND = Finding(
    _WORSE.code,
    "The shots that checked the optimum broke the limits, so the optimum given is the start.",
)
_STALE = Finding(
    "moved",
    "The optimum now reads worse than it did before the resume, so it may have moved. Extend the "
    "run, which looks for it again.",
)
_NEW_SOURCE = Finding(
    "source_changed",
    "The source has changed since the run began. The signal given is that of the last shots, and "
    "the Hessian is for the mean power of them all.",
    fault=False,
)
_DARK = Finding(
    "dark",
    "The signal stayed far below that of the earlier run, so this setting is the start. Check the "
    "source. If it is on, the peak has gone far away: search without the prior.",
)
_FEW = 200  # shots
_SLIGHT = 0.02  # of the signal
_RESPONDS = 6  # times the noise, which alone spreads the middle four fifths of readings by 2.6
_CONFIRMED = 2.0  # standard errors, by which a rival must beat the fitted optimum
_BRIEF = 20  # shots since a resume
_REMEMBERED = 200  # moves, that decide on which side a motor's play lies
_UNREACHED = 0.02  # of the survey's typical drop
_TOO_TIGHT = "The survey was held to max_step or max_drop, which may be too tight."
_UNCHECKED = "The run's `allowed` function is not stored, so check this optimum before going there."


def last_setting(result: HessianResult, settings: Settings, shots: Shots, offer: Array) -> Array:
    """Where to end: on the fit's optimum, or where the stage would `offer` if that is in doubt."""
    if _is_dark(result, settings, shots):
        return checks.at_start(shots).points[-1]
    if not _placed(result, shots):
        return offer
    if (play := vars(result)["_backlash"]) is None or settings.approach:
        return result.optimum
    load = shots.points[0]
    for point in shots.points[-_REMEMBERED:]:
        load = np.clip(load, point - play, point + play)
    # A motor must take up its play, before what it drives will follow.
    beyond = result.optimum + play * np.sign(result.optimum - load)
    return np.clip(beyond, settings.low, settings.high)


def resting_place(result: HessianResult, shots: Shots) -> Array:
    """Where the controls should be left: on the optimum, but for their backlash."""
    finals = checks.final_batches(shots)
    twice = len(finals) > 1 and _same_place(*finals[:2]) and not has_fault(result, _WORSE.code)
    has_play = vars(result)["_backlash"] is not None
    return finals[1].points[0] if twice and has_play else result.optimum


def as_checked(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    """With a setting that shots bear out, where they do not bear out the fit's."""
    if _is_dark(result, settings, shots[: checks.before_final(shots)]):
        return judged(_at(result, checks.at_start(shots), scatter_of_repeats(shots)), [_DARK])
    found = _borne_out(result, settings, shots)
    if found.signal_stderr == result.signal_stderr or len(shots) > _FEW:
        return found
    # A noise that few repeats have measured may be far too small. Two errors must still hold 95%.
    repeats = max(1, len(shots) - len(np.unique(shots.points, axis=0)))
    return replace(found, signal_stderr=found.signal_stderr * stdtrit(repeats, ndtr(2)) / 2)


def _is_dark(result: HessianResult, settings: Settings, shots: Shots) -> bool:
    """Against a prior's signal. Without one, a faint peak may be all that there is."""
    prior, readings = settings.prior, settings.usable(shots[checks.since_moved(shots) :]).values
    if result.trusted or not (prior and prior.is_lit(settings.sign) and len(readings)):
        return False
    shares = readings / prior.signal
    faint = shares[-max(4, len(shares) // 3) :].mean() < FAINT and shares.max() < 5 * FAINT
    return bool(faint and len(checks.at_start(shots)))


def _borne_out(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    finals, noise = checks.final_batches(shots), _noise(result, shots)
    if checks.target_met(settings, shots):
        return _at(result, checks.last_batch(shots), noise)
    if not finals:
        if _placed(result, shots) or not len(shots) or result.method != "fit":
            return result
        best = Fence(settings, shots).nearest(checks.best_measured(settings, shots, noise))
        there = shots[(shots.points == best).all(axis=1)]
        return _at(result, there, noise) if len(there) else replace(result, optimum=best)
    start, last = checks.at_start(shots), finals[0]
    start = start[start.runs == shots.runs[-1]]  # The source may have changed since an earlier run.
    rival = finals[1] if len(finals) > 1 else start
    if all(final.beyond.any() for final in finals) and np.isfinite(start.values).any():
        return judged(_at(result, start, noise), [_BEYOND, *result.findings])
    if _same_place(rival, last):
        last = Shots.join(finals)
    elif checks.worse(settings, last, rival, noise * _CONFIRMED * result.trusted):
        rival = start if checks.worse(settings, rival, start, 0) else rival
        return judged(_at(result, rival, noise), [_WORSE, *result.findings])
    # Luck, a lag or a poor rival may have let it pass. With no trusted fit, the start is safer.
    vouched = result.trusted or any(_same_place(final, start) for final in finals)
    repeats = scatter_of_repeats(shots[: checks.before_final(shots)])
    if not vouched and checks.worse(settings, last, start, repeats / 2):
        return judged(_at(result, start, repeats), [_WORSE, *result.findings])
    # In bursts, the check may have been of the survey's centre, and not of the fit's optimum.
    centre = shots[np.flatnonzero(shots.stages == "reference")[-1:]]
    if not _placed(result, shots) or (_same_place(last, centre) and not result.trusted):
        return _at(result, last, noise)
    return _as_of_today(result, settings, shots[checks.since_moved(shots) :], last, noise)


def for_goal(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    """Nobody needs telling why a Hessian is poor if they did not ask for one."""
    if has_fault(result, _DARK.code):
        return result
    found = list(result.findings)
    if checks.target_met(settings, shots):
        text = f"The signal reached the target of {settings.target:g}, so the run stopped there."
        notes = (finding for finding in found if not finding.fault)
        return judged(result, [Finding("target_met", text, fault=False), ROUGH, *notes])
    if settings.goal == "optimum" and len(readings := settings.usable(shots).values):
        responds = np.ptp(np.quantile(readings, [0.1, 0.9])) > _RESPONDS * _noise(result, shots)
        spared = _OF_THE_HESSIAN | ({"no_curvature"} if responds else set())
        if has_fault(result, *spared):
            dead = [] if responds or has_fault(result, NO_CURVATURE.code) else [NO_CURVATURE]
            found = [*dead, ROUGH, *(finding for finding in found if finding.code not in spared)]
    if result.trusted and _on_a_ring(settings, shots):
        found.append(ROUGH)
    if settings.target is not None and not settings.meets_target(result.signal):
        text = f"The signal did not reach the target of {settings.target:g}."
        found.append(Finding("target_missed", text, fault=False))
    return judged(result, found)


def _as_of_today(
    result: HessianResult, settings: Settings, shots: Shots, last: Shots, noise: float
) -> HessianResult:
    """The fit's signal is the mean of all the runs of a chain, which may not be today's."""
    today = shots.stages[shots.runs == shots.runs[-1]]
    short = settings.sign * (checks.level(last) - result.signal)
    clear = 2 * _CONFIRMED * np.hypot(noise / np.sqrt(len(last)), result.signal_stderr)
    measured = replace(_at(result, last, noise), optimum=result.optimum)
    if _on_a_ring(settings, shots):
        return measured
    if not abs(short) > max(clear, _SLIGHT * abs(result.signal)):
        return result
    if len(today) == len(shots):  # A fit that is not trusted may put its top anywhere.
        return result if result.trusted else measured
    looked = REPEAT in today or len(today) >= _BRIEF
    return judged(measured, [_NEW_SOURCE if looked or short < 0 else _STALE, *result.findings])


def _on_a_ring(settings: Settings, shots: Shots) -> bool:
    """A warm start for the optimum shoots where slopes tell most, which hides the top itself."""
    return settings.prior is not None and settings.goal == "optimum" and not shots.surveyed.any()


def _same_place(these: Shots, those: Shots) -> bool:
    return np.array_equal(these.points[:1], those.points[:1])


def _placed(result: HessianResult, shots: Shots) -> bool:
    """Whether the fit knows the optimum better than a stage does."""
    surveyed = shots[checks.since_moved(shots) :].surveyed.any()
    return bool(result.trusted or (surveyed and np.isfinite(result.error)))


def _noise(result: HessianResult, shots: Shots) -> float:
    noise = scatter_of_repeats(shots)
    if not result.trusted or result.measured is None or not len(result.measured):
        return noise
    return max(noise, float(np.median(np.abs(result.measured - np.asarray(result.predicted)))))


def _at(result: HessianResult, shots: Shots, noise: float) -> HessianResult:
    stderr = noise / np.sqrt(max(1, np.isfinite(shots.values).sum()))
    optimum = shots.points[-1].copy()
    return replace(result, optimum=optimum, signal=checks.level(shots), signal_stderr=stderr)


def safe_optimum(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    """A plan ends by moving to the optimum, so that too keeps to every limit of the search."""
    space, centres = settings.space, shots.points[shots.stages == "reference"]
    if homed := not len(centres) and HOME in shots.stages:  # A round's middle is its centre.
        last = shots.points[shots.generations == shots.generations[shots.stages == HOME][-1]]
        centres = space.confine(space.middle(last)[None])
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
