"""Draws of a result's errors, which keep the correlations that its `stderr` leaves out."""

import numpy as np

from focal_orch._space import Array

from ._figures import Figures
from ._matrices import entry_noise, rms

_COUNT = 200  # of rebuilt draws, but no more than hold `_ENTRIES` between them
_ENTRIES, _FEWEST = 500_000, 8


def kept_draws(result: Figures) -> tuple[Array, Array] | None:
    """The fit's own, of the matrix and of the gradient at the optimum. A stored copy has none."""
    of_matrix, of_gradient = result._matrix_errors, result._gradient_errors  # noqa: SLF001
    return None if of_matrix is None or of_gradient is None else (of_matrix, of_gradient)


def has_errors(result: Figures) -> bool:
    """Whether any entry has one. Shots that someone else chose may leave the others open."""
    return result.stderr is not None and bool(np.isfinite(result.stderr).any())


def is_fitted(result: Figures) -> bool:
    """Whether it has a scale, and an error for every entry."""
    return result.method == "fit" and bool(np.isfinite(np.asarray(result.stderr, float)).all())


def matrix_draws(result: Figures) -> Array:
    """The fit's own, or else cautious ones from the errors of the entries and the eigenvalues."""
    if kept := kept_draws(result):
        return kept[0]
    vectors, sizes, n = result.eigenvectors, np.abs(result.matrix), len(result.matrix)
    stderr, of_values = (
        np.nan_to_num(np.asarray(errors), posinf=0)
        for errors in (result.stderr, result.eigenvalue_stderr)
    )
    rng, count = np.random.default_rng(0), int(np.clip(_ENTRIES // n**2, _FEWEST, _COUNT))
    draws = entry_noise(rng, count, stderr)
    # Entries also err together, by a factor on all, which the best-known of them bounds.
    known = (sizes > stderr) & (stderr > 0)
    factor = (stderr[known] / sizes[known]).min() / np.sqrt(2) if known.any() else 0
    draws += factor * rng.choice([-1, 1], (count, 1, 1)) * result.matrix
    explained = rms(((draws @ vectors) * vectors).sum(axis=1))
    excess = np.sqrt(np.maximum(of_values - explained, 0)) * np.sqrt(of_values + explained)
    return draws + (vectors * excess * rng.standard_normal((count, 1, n))) @ vectors.T
