"""Draws of a result's errors, which keep the correlations that its `stderr` leaves out."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from focal_orch._space import Array

from ._matrices import wigner

if TYPE_CHECKING:
    from ._result import HessianResult

_COUNT = 200  # of rebuilt draws, but no more than hold `_ENTRIES` between them
_ENTRIES, _FEWEST = 500_000, 8


def kept_draws(result: HessianResult) -> tuple[Array, Array] | None:
    """The fit's own, of the matrix and of the gradient at the optimum. A stored copy has none."""
    of_matrix, of_gradient = result._matrix_errors, result._gradient_errors  # noqa: SLF001
    return None if of_matrix is None or of_gradient is None else (of_matrix, of_gradient)


def has_errors(result: HessianResult) -> bool:
    return result.stderr is not None and bool(np.isfinite(result.stderr).all())


def matrix_draws(result: HessianResult) -> Array:
    """The fit's own, or else ones with the errors that its entries and its eigenvalues have."""
    if kept := kept_draws(result):
        return kept[0]
    stderr, vectors, n = np.asarray(result.stderr), result.eigenvectors, len(result.matrix)
    rng, count = np.random.default_rng(0), int(np.clip(_ENTRIES // n**2, _FEWEST, _COUNT))
    apart = stderr * wigner(rng, count, n) / np.sqrt(1 + np.eye(n))
    # Entries that err together move an eigenvalue further than they would apart.
    explained = np.square(((apart @ vectors) * vectors).sum(axis=1)).mean(axis=0)
    excess = np.sqrt(np.maximum(np.asarray(result.eigenvalue_stderr) ** 2 - explained, 0))
    return apart + (vectors * excess * rng.standard_normal((count, 1, n))) @ vectors.T
