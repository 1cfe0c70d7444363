"""What a run finds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._space import Array

from ._card import card
from ._dataset import to_dataset
from ._dispersion import Dispersion, dispersion_of
from ._scaling import scaled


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
    scales: Array | None = None
    """In a result from `scaled`: what each control was divided by, in its own unit."""

    # Draws of the error of the matrix (k × n × n), and of the gradient of the loss at the
    # optimum (k × n). They keep the correlations that `stderr` leaves out.
    _matrix_errors: Array | None = None
    _gradient_errors: Array | None = None

    def scaled(self, scales: ArrayLike | Mapping[str, float] | None = None) -> HessianResult:
        """The same result in controls that are divided by `scales`, which may be given by name.

        The default scales put 1 on the diagonal, so that the modes do not depend on the units. A
        control with no measured curvature stays near 0 there. The rank and the verdict are kept.
        """
        return scaled(self, scales)

    def dispersion(self) -> Dispersion | None:
        """A pulse shaper's optimum as GDD and TOD, in fs² and fs³.

        None unless the controls are phases at known wavelengths, and five have a curvature.
        """
        return dispersion_of(self)

    def to_xarray(self) -> Any:
        """A labelled `xarray.Dataset`."""
        return to_dataset(self)

    def __repr__(self) -> str:
        return card(self).text()

    def _repr_html_(self) -> str:
        return card(self).html()
