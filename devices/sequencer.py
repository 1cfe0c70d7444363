"""Hardware that plays a table of settings. Replace the body of `fire`."""

import numpy as np

from focal_orch.devices import Sequencer
from focal_orch.physics import SHG

crystal = SHG(20, noise=0.01)  # A stand-in for the hardware.


def fire(table: np.ndarray) -> np.ndarray:
    """Load the table, play its rows in order, and return a reading for each."""
    return crystal(table)


controls = Sequencer(fire, n=20, capacity=1000, period=2 * np.pi)
detectors = [controls]
