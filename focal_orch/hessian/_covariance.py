"""The paper's estimate, the inverse of a covariance, and its two cross-checks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._space import Array, shortest_arc

from ._figures import Finding

_DEFAULT_EPSILON = {"relative": 1e-12, "tikhonov": 1e-7, "none": 0.0}

CAVEAT = Finding(
    "covariance",
    "This is the inverse of the search's covariance. It has no scale and no error bars, its "
    "entries are only rough, and pure noise gives it a wide spectrum too, so it cannot tell the "
    "rank. Run a survey and use method='fit' for a Hessian to quote.",
)


def invert(
    variances: Array, axes: Array, regularization: str = "relative", epsilon: float | None = None
) -> tuple[Array, list[Finding]]:
    """The filtered inverse of a covariance given by its eigenpairs, and any warning."""
    if regularization not in _DEFAULT_EPSILON:
        raise ValueError(
            f"regularization must be one of {', '.join(_DEFAULT_EPSILON)}, not {regularization!r}"
        )
    if epsilon is None or regularization == "none":
        epsilon = _DEFAULT_EPSILON[regularization]
    if not 0 <= epsilon < np.inf:
        raise ValueError(f"epsilon must be finite and not negative, not {epsilon}")
    warnings = []
    if regularization == "tikhonov":
        curvatures = variances / (variances**2 + epsilon)
        if folded := int((variances < np.sqrt(epsilon)).sum()):
            text = (
                f"{folded} covariance eigenvalues lie below √ε = {np.sqrt(epsilon):.1e}, where "
                "the Tikhonov filter turns the stiffest directions into the softest. Use "
                "regularization='relative' or a smaller epsilon."
            )
            warnings.append(Finding("folded_filter", text, fault=False))
    else:
        curvatures = 1 / (variances + epsilon * variances.max())
    return (axes * curvatures) @ axes.T, warnings


def pca_hessian(points: ArrayLike, *, period: ArrayLike | None = None) -> Array:
    """The inverse covariance of a search's final points, one a row. It has no scale."""
    rows = np.asarray(points, float)
    if rows.ndim != 2 or len(rows) <= rows.shape[1]:
        raise ValueError(f"PCA needs more points than controls, and got the shape {rows.shape}")
    steps = shortest_arc(rows - rows[-1], np.asarray(0.0 if period is None else period, float))
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(steps.T)))
    return invert(np.maximum(variances, 0), axes)[0]


def statistical_hessian(
    f: Callable[[Array], float],
    optimum: ArrayLike,
    *,
    step: float,
    evaluations: int,
    maximize: bool = True,
    seed: int | None = None,
) -> Array:
    """The Hessian of the loss by plain moments of Gaussian steps about the optimum.

    It is the naive measurement: noisy, and smoothed over the step. It knows of no bounds.
    """
    if not (step > 0 and evaluations >= 2):
        raise ValueError("step must be positive, and evaluations at least 2")
    centre = np.asarray(optimum, float)
    normal = np.random.default_rng(seed).standard_normal((evaluations, len(centre)))
    loss = np.array([f(centre + step * row) for row in normal]) * (-1 if maximize else 1)
    # Stein's identity: E[(f - mean f) z zᵀ] = step² E[∇²f].
    return (normal.T * (loss - loss.mean())) @ normal / (evaluations * step**2)
