"""What a run finds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from focal_orch._space import Array

from ._dataset import to_dataset
from ._display import Card, measured

_LEADING = 10
_FEW = 6  # controls, whose optimum fits on a line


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
    eigenvector_error: Array | None = None
    """For each mode, the sine of the angle by which it may be off: near 1 if it is unknown."""
    mode_groups: Array | None = None
    """A number for each mode. Those that share one are known only as the space that they span."""
    rank: int
    """How many eigenvalues stand above the noise."""
    noise_floor: Array | None = None
    """For each eigenvalue, the size that noise alone could give it."""
    optimum: Array
    optimum_stderr: Array | None = None
    """Per control; infinite where the signal does not fix its best value."""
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
    names: tuple[str, ...] | None = None
    """Of the controls, where they have any."""
    units: tuple[str, ...] | None = None
    """Of the controls, where any has one; empty text for the others."""

    # Draws of the error of the matrix (k × n × n), and of the gradient of the loss at the
    # optimum (k × n). They keep the correlations that `stderr` leaves out.
    _matrix_errors: Array | None = None
    _gradient_errors: Array | None = None

    def to_xarray(self) -> Any:
        """A labelled `xarray.Dataset`."""
        return to_dataset(vars(self))

    def __repr__(self) -> str:
        return card(self).text()

    def _repr_html_(self) -> str:
        return card(self).html()


def card(result: HessianResult) -> Card:
    """The verdict, the headline figures and the leading eigenvalues."""
    n, fitted = len(result.eigenvalues), result.method == "fit"
    figures = {"Signal at the optimum": measured(result.signal, result.signal_stderr)}
    if n <= _FEW:
        figures["Optimum"] = ", ".join(f"{value:.5g}" for value in result.optimum)
    if fitted:
        if np.isfinite(percent := 100 * result.error):
            figures["Matrix error"] = f"{percent:.0f}%" if percent >= 9.95 else f"{percent:#.2g}%"
        figures["Rank"] = f"{result.rank} of {n}"
    controls = f"{n} control{'s' * (n != 1)}"
    return Card(
        f"Hessian of {controls} from {result.evaluations:,} evaluations, by {result.method}",
        result.trusted,
        result.warnings,
        figures | {"Structure": result.structure},
        "Leading eigenvalues, "
        + ("signal per control unit squared" if fitted else "with no scale"),
        _leading(result),
    )


def clearly_negative(result: HessianResult) -> Array:
    """Which eigenvalues are below zero by more than noise explains."""
    if result.trusted or result.noise_floor is None or result.eigenvalue_stderr is None:
        return np.zeros(len(result.eigenvalues), bool)
    return -result.eigenvalues > np.maximum(result.noise_floor, 4 * result.eigenvalue_stderr)


def _leading(result: HessianResult) -> list[tuple[str, str, str]]:
    """The rows of a table of eigenvalues: the mode, its value and a remark."""
    rows, errors, negative = [], result.eigenvalue_stderr, clearly_negative(result)
    groups = result.mode_groups
    for i, value in enumerate(result.eigenvalues[:_LEADING]):
        note, mates = "", np.flatnonzero(groups == groups[i]) + 1 if groups is not None else ()
        if negative[i]:
            note = "(curves the wrong way)"
        elif result.method == "fit" and i >= result.rank:
            note = "(within the noise)"
        elif len(mates) > 1:
            note = f"(direction known only together with modes {mates[0]} to {mates[-1]})"
        rows.append((str(i + 1), measured(value, np.nan if errors is None else errors[i]), note))
    more = len(result.eigenvalues) - _LEADING
    return rows + [("", f"and {more} more", "")] * (more > 0)
