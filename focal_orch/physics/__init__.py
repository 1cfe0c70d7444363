"""Model landscapes, each with the exact Hessian of its loss."""

from focal_orch.physics._ellipse import Ellipse
from focal_orch.physics._laser import Laser
from focal_orch.physics._rubidium import RUBIDIUM_RESONANCES, Rubidium
from focal_orch.physics._shg import SHG

__all__ = ["RUBIDIUM_RESONANCES", "SHG", "Ellipse", "Laser", "Rubidium"]
