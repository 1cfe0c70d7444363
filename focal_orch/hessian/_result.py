"""What a run finds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from numpy.typing import ArrayLike

from ._basis import Basis
from ._card import card
from ._dataset import to_dataset
from ._dispersion import Dispersion, dispersion_of
from ._figures import Figures
from ._projection import projected
from ._scaling import scaled


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HessianResult(Figures):
    """The optimum, and the Hessian of the loss there, with error bars and a verdict.

    The loss is ``f_max - f`` when maximising and ``f`` when minimising, so the matrix is positive
    semidefinite at a true optimum. What a covariance estimate cannot tell is None or NaN.
    """

    def scaled(self, scales: ArrayLike | Mapping[str, float] | None = None) -> HessianResult:
        """The same result in controls that are divided by `scales`, which may be given by name.

        The default scales put 1 on the diagonal, so that the modes do not depend on the units. A
        control with no measured curvature stays near 0 there. The rank and the verdict are kept.
        """
        return scaled(self, scales)

    def project(self, basis: Basis) -> HessianResult:
        """The same Hessian along the shapes of a basis, with its errors there.

        The coefficients count from this result's setting, so their optimum is 0.
        """
        return projected(self, basis)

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
        """The picture goes inside the HTML, which a terminal never asks for."""
        try:  # by name, as this package must work without that one and its libraries
            picture = import_module("focal_orch.views._report").main_picture(self)
        except Exception:  # Matplotlib may be missing or old, which must not cost the tables.
            picture = ""
        return card(self).html() + picture
