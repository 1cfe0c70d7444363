"""Controls whose range is so narrow that it holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from focal_orch._shots import Shots
from focal_orch._space import Array
from focal_orch.fit._report import fit_surveys
from focal_orch.fit._verdict import MAX_ERROR
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._coordinates import carried
from focal_orch.hessian._figures import judged
from focal_orch.hessian._matrices import norm

from ._fence import fenced
from ._repeats import since_moved
from ._settings import Settings

_NARROW = 0.05  # of the widest range, in the controls' own units, as the matrix's error is
_SLIGHT = 0.25  # of the survey's typical drop: a cost of half the range that must have shown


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
