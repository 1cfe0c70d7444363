"""Scalar motors, and a signal divided by a reference. Any Bluesky devices can take their place."""

import numpy as np
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

# Their limits are the search's bounds.
grating = SoftPositioner(name="grating", egu="mm", limits=(-2, 2), init_pos=0.5)
tilt = SoftPositioner(name="tilt", egu="mrad", limits=(-5, 5), init_pos=-1.0)

rng = np.random.default_rng(0)


def doubled_light() -> float:
    x, y = grating.position - 0.2, tilt.position - 1.0
    return np.exp(-(x**2) - 0.2 * x * y - 0.1 * y**2) + rng.normal(0, 0.005)


def normalised_signal(readings: dict[str, float]) -> float:
    """The plots and the report take their title from this function's name."""
    return readings["signal"] / readings["reference"]


signal = SynSignal(doubled_light, name="signal")
reference = SynSignal(lambda: rng.normal(1, 0.002), name="reference")

controls = [grating, tilt]
detectors = [signal, reference]
options = {"objective": normalised_signal}
