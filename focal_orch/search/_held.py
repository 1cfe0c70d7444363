"""Held controls. The stages and the fit see the free ones alone, and all else sees every one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._space import Array, Shots
from focal_orch.hessian._result import HessianResult

# A result's fields by the axes that run over its controls, and those that run over its modes.
_CONTROL_AXES = {"matrix": 2, "stderr": 2, "_matrix_errors": 2, "_gradient_errors": 1}
_CONTROL_AXES |= {"optimum_stderr": 1, "period": 1}
_BY_MODE = ("eigenvalues", "eigenvalue_stderr", "eigenvector_error", "noise_floor")


def whole(points: Array, free: Array, rest: Array | float) -> Array:
    """Points of the `free` controls, with the others filled in from `rest`."""
    filled = np.full((*points.shape[:-1], len(free)), rest, float)
    filled[..., free] = points
    return filled


def free_shots(shots: Shots, free: Array) -> Shots:
    if free.all():
        return shots
    readbacks = shots.readbacks[:, free] if shots.readbacks.shape[1] else shots.readbacks
    return replace(shots, points=shots.points[:, free], readbacks=readbacks)


def whole_shots(shots: Shots, free: Array, rest: Array) -> Shots:
    if free.all():
        return shots
    readbacks = whole(shots.readbacks, free, rest) if shots.readbacks.shape[1] else shots.readbacks
    return replace(shots, points=whole(shots.points, free, rest), readbacks=readbacks)


def whole_result(result: HessianResult, free: Array, rest: Array) -> HessianResult:
    """A held control gets zeros in the matrix and its errors, and a last mode of its own."""
    if free.all():
        return result
    fields, count = vars(result), int((~free).sum())
    changes: dict[str, Any] = {"optimum": whole(result.optimum, free, rest)}
    for name, axes in _CONTROL_AXES.items():
        if fields[name] is not None:
            changes[name] = whole(fields[name], free, 0)
            if axes == 2:
                changes[name] = whole(changes[name].swapaxes(-1, -2), free, 0).swapaxes(-1, -2)
    for name in _BY_MODE:
        if fields[name] is not None:
            changes[name] = np.pad(fields[name], (0, count))
    vectors = whole(result.eigenvectors.T, free, 0).T
    changes["eigenvectors"] = np.hstack([vectors, np.eye(len(free))[:, ~free]])
    if (groups := result.mode_groups) is not None:
        changes["mode_groups"] = np.append(groups, groups.max() + 1 + np.arange(count))
    return replace(result, **changes)
