"""How well a matrix's eigenvalues and modes are known, from draws of its error."""

from typing import Any

import numpy as np

from focal_orch._space import Array

from ._matrices import magnitude, relative_error, rms, spectrum

_MIXED = 0.35  # a mode's error, as the sine of an angle, past which it is not known on its own
_FLOOR_SIGMAS = 3.5


def figures_of(matrix: Array, errors: Array) -> dict[str, Any]:
    """The fields of a result that follow from its matrix and the draws, but for the rank."""
    sizes = {"stderr": rms(errors), "error": relative_error(matrix, errors)}
    return {"matrix": matrix, "_matrix_errors": errors, **sizes, **modes_of(matrix, errors)}


def rank_of(modes: dict[str, Any]) -> int:
    """How many of the leading modes stand above the noise."""
    return int(np.argmin(np.append(modes["eigenvalues"] > modes["noise_floor"], False)))


def modes_of(matrix: Array, errors: Array) -> dict[str, Any]:
    """The fields of a result that describe its modes."""
    unit = magnitude(matrix)
    matrix, errors = matrix / unit, errors / unit
    values, vectors = spectrum(matrix)
    variances = np.square(vectors.T @ errors @ vectors).mean(axis=0)
    own = np.diag(variances)
    # The first suits a lone eigenvalue, and the second also those that noise pushes apart.
    shifted = np.linalg.eigvalsh(matrix + errors)[:, ::-1]
    value_errors = np.maximum(np.sqrt(own), rms(shifted - values))
    # Noise alone, among a mode and those softer than it, reaches the edge of Wigner's semicircle.
    floor = np.hypot(2.2 * np.sqrt(np.triu(variances, 1).sum(axis=1)), _FLOOR_SIGMAS * np.sqrt(own))

    # Two modes turn into each other by their coupling's error over their gap. Noise pushes
    # eigenvalues apart, so the true gap is smaller than it looks.
    gaps2 = np.square(values[:, None] - values) - (4 * variances + own[:, None] + own)
    mixing = variances / (np.maximum(gaps2, 0) + variances + 1e-300)
    np.fill_diagonal(mixing, 0)
    odds = mixing.sum(axis=1)
    # A group ends where little is mixed across the cut.
    across = np.cumsum(np.triu(mixing).sum(axis=1) - np.tril(mixing).sum(axis=1))[:-1]
    return {
        "eigenvalues": unit * values,
        "eigenvalue_stderr": unit * value_errors,
        "eigenvectors": vectors,
        "eigenvector_error": np.sqrt(odds / (1 + odds)),
        "mode_groups": np.append(0, np.cumsum(across < _MIXED**2)),
        "noise_floor": unit * floor,
    }
