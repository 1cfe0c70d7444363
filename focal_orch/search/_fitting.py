"""What a search adds to the fit: it holds narrow controls, and takes a second opinion."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import HOME, Shots
from focal_orch._space import Array
from focal_orch.fit._report import fit_surveys
from focal_orch.fit._uncertainty import relative_error
from focal_orch.fit._verdict import MAX_ERROR
from focal_orch.fit._windows import still_homing
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._coordinates import carried
from focal_orch.hessian._figures import judged
from focal_orch.hessian._matrices import norm, rms
from focal_orch.hessian._modes import modes_of

from ._checks import since_moved
from ._fence import fenced
from ._peak import Peak
from ._posterior import refit
from ._settings import Settings

_NARROW = 0.05  # of the widest range, in the controls' own units, as the matrix's error is
_SLIGHT = 0.25  # of the survey's typical drop: a cost of half the range that must have shown
_TURNS, _DRAWS = 5, 80
_MOST_SHOTS = 600  # With more, the full fit needs no help.
_MOST_SHARE = 0.6  # of a trusted matrix
# What the full fit has allowed for, and a bare peak cannot.
_BEYOND_A_PEAK = {"backlash", "unsettled", "slow_detector", "readbacks", "wandering"}
_BEYOND_A_PEAK |= {"narrow_range"}
_MARGIN = 1.3  # on the peak's own errors, which allow for no fault of the apparatus


def fit_without_narrow(runs: Sequence[tuple[Settings, Shots]]) -> HessianResult:
    """Noise over a tiny range is a huge curvature, and swamps the rest. Then fit those alone."""
    result, settings = _fit(runs), runs[-1][0]
    if not (narrow := _narrow(result, settings)).any():
        return result
    at, rests = result.optimum, []
    for own, shots in runs:
        low, high = np.where(narrow, at, own.low), np.where(narrow, at, own.high)
        rest = replace(own, x0=np.clip(at, low, high), low=low, high=high)
        rests.append((rest.reduced, rest.coordinates.shots(shots)))
    found = _fit(rests)
    note = (
        f"The range of {settings.controls.listed(narrow)} is too narrow to show "
        "any curvature, so it counts as held. Widen the bounds to measure it, or make them equal."
    )
    found = judged(found, [*found.findings, Finding("narrow_range", note, fault=False)])
    found = carried(found, rest.coordinates)
    return replace(found, optimum_stderr=np.where(narrow, np.inf, np.asarray(found.optimum_stderr)))


def _fit(runs: Sequence[tuple[Settings, Shots]]) -> HessianResult:
    surveys = []
    for settings, shots in runs:
        today = shots[since_moved(shots) :]
        today = replace(today, values=np.where(settings.counts(today), today.values, np.nan))
        surveys.append((today, fenced(settings, shots).space))
    return fit_surveys(surveys, runs[-1][0].maximize)


def _narrow(result: HessianResult, settings: Settings) -> Array:
    space, none = settings.space, np.zeros(len(settings.x0), bool)
    if result.stderr is None or result.measured is None or not len(result.measured):
        return none
    curvature, error = np.abs(np.diag(result.matrix)), np.diag(result.stderr)
    drop = np.median(np.abs(result.measured - result.signal))
    narrow = (space.high - space.low < _NARROW * space.unit.max()) & (curvature < 3.5 * error)
    narrow &= error * space.unit**2 / 8 < _SLIGHT * drop
    return narrow & (error > MAX_ERROR / 5 * norm(result.matrix[~narrow][:, ~narrow]))


def with_second_opinion(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    """The steering peak, fitted afresh, as a second opinion on the matrix of a short run.

    The two fits err in different ways, so their mean is better than either. The verdict and the
    error bars stay the full fit's, unless the shots are too few for that to answer at all.
    """
    shots, codes = settings.usable(shots), {finding.code for finding in result.findings}
    few = len(settings.x0) + 2 < (shots.stages == HOME).sum() <= len(shots) <= _MOST_SHOTS
    if not (few and still_homing(shots) and np.ptp(shots.values)) or codes & _BEYOND_A_PEAK:
        return result
    try:
        with np.errstate(all="ignore"):
            matrix, errors, widths = _peak(settings, shots, result)
    except np.linalg.LinAlgError:
        return result
    if not np.isfinite(matrix + errors).all():
        return result
    if (known := vars(result)["_matrix_errors"]) is not None:
        gap, scales = matrix - result.matrix, np.outer(widths, widths) / np.ptp(shots.values)
        full, peak, apart = (np.square(m * scales).sum() for m in (rms(known), rms(errors), gap))
        # Where they differ by more than their errors, the simpler is the likelier to be wrong.
        share = full / (full + max(peak, apart if result.trusted else 0))
        share = min(share, _MOST_SHARE if result.trusted else 1)
        matrix, errors = result.matrix + share * gap, known
    figures: dict[str, Any] = {"stderr": rms(errors), "error": relative_error(matrix, errors)}
    figures |= modes_of(matrix, errors)
    return replace(result, matrix=matrix, _matrix_errors=errors, **figures)


def _peak(settings: Settings, shots: Shots, result: HessianResult) -> tuple[Array, Array, Array]:
    """The matrix, draws of its error, and each control's width."""
    space, n, size = settings.space, len(settings.x0), np.ptp(shots.values)
    late, loss = shots[len(shots) // 2 :], settings.sign * shots.values / size
    best = late.points[np.argsort(settings.sign * late.values)[: max(2, len(late) // 4)]]
    centre = result.optimum if result.trusted else space.middle(best)
    widths = np.sqrt(n) * rms(space.steps(late.points, centre))
    peak = prior = Peak.suited_to(n, loss[len(shots) // 2 :], 0.0)
    for turn in range(_TURNS):
        found = refit(peak, prior, space.steps(shots.points, centre) / widths, loss, turn)
        step = found.peak.centre / max(1, 3 * np.linalg.norm(found.peak.centre))
        centre, peak = centre + step * widths, replace(found.peak, centre=found.peak.centre - step)
    normals = np.random.default_rng(0).standard_normal((_DRAWS, len(found.covariance)))
    changes = 1e-3 * (normals @ np.linalg.cholesky(found.covariance).T)
    errors = 1e3 * np.array([peak.moved(change).hessian - peak.hessian for change in changes])
    unit = size / np.outer(widths, widths)
    return unit * peak.hessian, _MARGIN * unit * errors, widths
