"""Estimates of the Hessian, and what one does with them."""

from ._covariance import pca_hessian, statistical_hessian
from ._result import HessianResult

__all__ = ["HessianResult", "pca_hessian", "statistical_hessian"]
