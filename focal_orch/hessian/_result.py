"""What a run finds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from focal_orch._space import Array

from . import _display


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HessianResult:
    """The optimum, and the Hessian of the loss there, with error bars and a verdict.

    The loss is ``f_max - f`` when maximising and ``f`` when minimising, so the matrix is positive
    semidefinite at a true optimum. What a covariance estimate cannot tell is None or NaN.
    """

    method: str
    """``"fit"``, in signal units per control unit squared, or ``"covariance"``, with no scale."""
    matrix: Array
    stderr: Array | None = None
    """The standard error of each entry, the model's bias included."""
    eigenvalues: Array
    """Stiffest first."""
    eigenvalue_stderr: Array | None = None
    eigenvectors: Array
    """In columns."""
    rank: int
    """How many eigenvalues stand above the noise."""
    noise_floor: Array | None = None
    """For each eigenvalue, the size that noise alone could give it."""
    optimum: Array
    signal: float
    """The signal at the optimum."""
    signal_stderr: float = np.nan
    trusted: bool
    warnings: tuple[str, ...]
    """Sentences that say what is wrong and what to try."""
    error: float = np.nan
    """The claimed relative error of the matrix, in the Frobenius norm."""
    structure: str = "dense"
    """The structure that the data supported, such as ``"diagonal + low rank"``."""
    link: str = ""
    """How the signal departs from a parabola, in words."""
    evaluations: int
    maximize: bool
    period: Array
    """Per control; 0 where it is not periodic."""
    learning_rate: float = np.nan
    """The climb's slope of log10 √cond(C), per evaluation."""
    predicted: Array | None = None
    """The model's signal for shots that it had not seen."""
    measured: Array | None = None
    """The signal measured in those shots."""
    wavelengths: Array | None = None
    """Of each control in nm, where the device declares them."""

    # Draws of the error of the matrix (k × n × n), and of the gradient of the loss at the
    # optimum (k × n). They keep the correlations that `stderr` leaves out.
    _matrix_errors: Array | None = None
    _gradient_errors: Array | None = None

    def to_xarray(self) -> Any:
        """A labelled `xarray.Dataset`."""
        return _display.to_xarray(self)

    def __repr__(self) -> str:
        return _display.summary(self)

    def _repr_html_(self) -> str:
        return _display.html(self)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, stiffest first, and eigenvectors whose largest entry is positive."""
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[::-1], vectors[:, ::-1]
    peaks = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
    return values, vectors * np.sign(peaks)


def rms(draws: Array) -> Array:
    """The standard error, from draws of the error along the first axis."""
    return np.sqrt(np.square(draws).mean(axis=0))
