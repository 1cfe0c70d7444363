"""Ask/tell strategies: the climb and the survey."""

from ._focal import Focal
from ._generation import Generation
from ._learn import learn_hessian

__all__ = ["Focal", "Generation", "learn_hessian"]
