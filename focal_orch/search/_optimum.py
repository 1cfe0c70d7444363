"""A plan ends by moving to the optimum, so that too keeps to every limit of the search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from focal_orch._shots import HOME, Shots
from focal_orch._space import Array
from focal_orch.fit._verdict import EDGE
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._figures import has_fault, judged

from ._fence import Fence
from ._settings import Settings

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
