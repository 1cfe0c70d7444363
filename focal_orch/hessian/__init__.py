"""Estimates of the Hessian, and what one does with them."""

from ._basis import Basis
from ._compare import Comparison, compare
from ._covariance import pca_hessian, statistical_hessian
from ._dispersion import Dispersion
from ._figures import Finding
from ._result import HessianResult
from ._robustness import Tolerances, expected_loss, tolerances

__all__ = [
    "Basis",
    "Comparison",
    "Dispersion",
    "Finding",
    "HessianResult",
    "Tolerances",
    "compare",
    "expected_loss",
    "pca_hessian",
    "statistical_hessian",
    "tolerances",
]
