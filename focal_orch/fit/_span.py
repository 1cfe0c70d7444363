"""What a set of points can and cannot tell, whatever was measured at them."""

import numpy as np

from focal_orch._regime import regime
from focal_orch._space import Array

_THIN = 2e-3  # of the widest direction: what rounding in a file leaves of a straight line
_ROUNDING = 1e-12
_INVOLVED = 1e-3
_BINS = 24
MOSTLY = 0.8  # the share of one thing that another must mimic, to pass for it


def varied(points: Array) -> Array:
    return np.ptp(points, axis=0) > _ROUNDING * np.abs(points).max(axis=0)


def spanned(points: Array) -> Array:
    """Orthonormal columns for the directions in which points differ: controls, if those will do."""
    moved = varied(points)
    basis = np.eye(len(moved))[:, moved]
    if not moved.any():
        return basis
    widths = points[:, moved].std(axis=0)
    sizes, axes = _principal(_standard(points[:, moved]))
    if (wide := sizes > _THIN * sizes[0]).all():
        return basis
    return basis @ np.linalg.qr(widths[:, None] * axes[:, wide])[0]


def parabola_columns(points: Array) -> Array:
    """A constant, the whitened steps and their products. The points must span every direction."""
    steps = _standard(points)
    sizes, axes = _principal(steps)
    return with_products(steps @ axes / sizes)


def free_entries(points: Array) -> tuple[int, Array]:
    """How many combinations of a Hessian's entries the points leave free, and the entries in them.

    With many controls the fit's structure stands in for shots, and its errors tell what is left.
    """
    n = points.shape[1]
    free = np.zeros((n, n), bool)
    if not regime(n).dense:
        return 0, free
    sizes = _principal(parabola_columns(points))[0]
    if count := int((sizes < _THIN * sizes[0]).sum()):
        null = _principal(with_products(_standard(points)))[1][n + 1 :, -count:]
        free[np.triu_indices(n)] = np.square(null).sum(axis=1) > _INVOLVED
    return count, free | free.T


def levels(points: Array) -> Array:
    """How many settings each control took, counting as one those that differ by a jitter."""
    bins = np.round(_BINS * (points - points.min(axis=0)) / np.ptp(points, axis=0))
    return np.array([len(np.unique(column)) for column in bins.T])


def one_way(points: Array) -> bool:
    """Whether one control was stepped in one direction, but for an odd move back."""
    signs = np.sign(np.diff(points, axis=0))
    return points.shape[1] == 1 and bool(abs(signs.sum()) > MOSTLY * np.abs(signs).sum())


def _standard(points: Array) -> Array:
    return (points - points.mean(axis=0)) / points.std(axis=0)


def _principal(columns: Array) -> tuple[Array, Array]:
    """The RMS along each principal axis, widest first, and those axes."""
    values, axes = np.linalg.eigh(columns.T @ columns / len(columns))
    return np.sqrt(np.maximum(values[::-1], 0)), axes[:, ::-1]


def with_products(steps: Array) -> Array:
    i, j = np.triu_indices(steps.shape[1])
    return np.column_stack([np.ones(len(steps)), steps, steps[:, i] * steps[:, j]])
