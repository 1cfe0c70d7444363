"""Controls whose range is so narrow that it holds them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from focal_orch._shots import Shots
from focal_orch._space import Array
from focal_orch.fit._report import fit_surveys
from focal_orch.fit._verdict import MAX_ERROR
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._coordinates import carried
from focal_orch.hessian._figures import judged

from ._fence import fenced
from ._settings import Settings

_NARROW = 0.05  # of the widest range, in the controls' own units, as the matrix's error is
_SLIGHT = 0.25  # of the survey's typical drop: a cost of half the range that must have shown


def without_narrow(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    """Noise over a tiny range is a huge curvature, and swamps the rest. Fit those alone."""
    if not (narrow := _narrow(result, settings)).any():
        return result
    at = result.optimum
    low, high = np.where(narrow, at, settings.low), np.where(narrow, at, settings.high)
    rest = replace(settings, x0=at, low=low, high=high)
    others = rest.coordinates.shots(shots)
    found = fit_surveys([(others, fenced(rest.reduced, others).space)], settings.maximize)
    note = (
        f"The range of {settings.controls.listed(narrow)} is too narrow to show "
        "any curvature, so it counts as held. Widen the bounds to measure it, or make them equal."
    )
    found = judged(found, [*found.findings, Finding("narrow_range", note, fault=False)])
    found = carried(found, rest.coordinates)
    return replace(found, optimum_stderr=np.where(narrow, np.inf, np.asarray(found.optimum_stderr)))


def _narrow(result: HessianResult, settings: Settings) -> Array:
    space, none = settings.space, np.zeros(len(settings.x0), bool)
    if result.stderr is None or result.measured is None or not len(result.measured):
        return none
    curvature, error = np.abs(np.diag(result.matrix)), np.diag(result.stderr)
    drop = np.median(np.abs(result.measured - result.signal))
    narrow = (space.high - space.low < _NARROW * space.unit.max()) & (curvature < 3.5 * error)
    narrow &= error * space.unit**2 / 8 < _SLIGHT * drop
    return narrow & (error > MAX_ERROR / 5 * np.linalg.norm(result.matrix[~narrow][:, ~narrow]))
