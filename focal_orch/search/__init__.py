"""Ask/tell strategies: the climb and the survey."""

from ._focal import Focal, learn_hessian
from ._generation import Generation

__all__ = ["Focal", "Generation", "learn_hessian"]
