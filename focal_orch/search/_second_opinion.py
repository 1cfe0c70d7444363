"""The steering peak, fitted afresh, as a second opinion on the matrix of a short run.

The two fits err in different ways, so their mean is better than either. The verdict and the error
bars stay the full fit's, unless the shots are too few for that to answer at all.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import HOME, Shots
from focal_orch._space import Array
from focal_orch.fit._uncertainty import relative_error
from focal_orch.fit._windows import still_homing
from focal_orch.hessian import HessianResult
from focal_orch.hessian._matrices import rms
from focal_orch.hessian._modes import modes_of

from ._peak import Peak
from ._posterior import refit
from ._settings import Settings

_TURNS, _DRAWS = 5, 80
_MOST_SHOTS = 600  # With more, the full fit needs no help.
_MOST_SHARE = 0.6  # of a trusted matrix
# What the full fit has allowed for, and a bare peak cannot.
_BEYOND_A_PEAK = {
    "backlash",
    "unsettled",
    "slow_detector",
    "readbacks",
    "wandering",
    "narrow_range",
}
_MARGIN = 1.3  # on the peak's own errors, which allow for no fault of the apparatus


def with_second_opinion(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    shots, codes = settings.usable(shots), {finding.code for finding in result.findings}
    few = len(settings.x0) + 2 < (shots.stages == HOME).sum() <= len(shots) <= _MOST_SHOTS
    if not (few and still_homing(shots) and np.ptp(shots.values)) or codes & _BEYOND_A_PEAK:
        return result
    try:
        with np.errstate(all="ignore"):
            matrix, errors, widths = _fit(settings, shots, result)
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


def _fit(settings: Settings, shots: Shots, result: HessianResult) -> tuple[Array, Array, Array]:
    """The matrix, draws of its error, and each control's width."""
    space, n, size = settings.space, len(settings.x0), np.ptp(shots.values)
    late, loss = shots[len(shots) // 2 :], settings.sign * shots.values / size
    best = late.points[np.argsort(settings.sign * late.values)[: max(2, len(late) // 4)]]
    centre = result.optimum if result.trusted else best[0] + space.steps(best, best[0]).mean(axis=0)
    widths = np.sqrt(n) * rms(space.steps(late.points, centre))
    peak = prior = Peak.suited_to(n, loss[len(shots) // 2 :], 0.0)
    for turn in range(_TURNS):
        found = refit(peak, prior, space.steps(shots.points, centre) / widths, loss, turn)
        step = found.peak.centre / max(1, 3 * np.linalg.norm(found.peak.centre))
        centre, peak = centre + step * widths, replace(found.peak, centre=found.peak.centre - step)
    changes = (
        np.random.default_rng(0).standard_normal((_DRAWS, len(found.covariance)))
        @ np.linalg.cholesky(found.covariance).T
    )
    errors = (
        np.array([peak.moved(1e-3 * change).hessian - peak.hessian for change in changes]) * 1e3
    )
    unit = size / np.outer(widths, widths)
    return unit * peak.hessian, _MARGIN * unit * errors, widths
