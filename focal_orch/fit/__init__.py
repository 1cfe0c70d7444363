"""From shots to a result: sample, model, solution, uncertainty and verdict, in that order."""

from focal_orch.fit._foreign import fit_hessian

__all__ = ["fit_hessian"]
