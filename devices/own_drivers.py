"""Any hardware that Python can reach. Replace the bodies of `write` and `read`."""

from pathlib import Path

import numpy as np

from focal_orch.devices import SLM, Calibration, Photodiode
from focal_orch.physics import SHG

crystal, mask = SHG(20, noise=0.01), np.zeros(640)  # Stand-ins for the hardware.


def write(levels: np.ndarray) -> None:
    """Send one drive level for each pixel."""
    mask[:] = 9 * (levels / 4095) ** 2


def read() -> float:
    """Take one shot."""
    return crystal(mask[16::32])


folder = Path(__file__).parent / "calibration"
calibration = Calibration(
    wavelengths=folder / "wavelengths.csv",
    drive=folder / "drive.csv",
    correction=folder / "correction.csv",
)

controls = SLM(write, n=20, pixels=640, settle_time=0.001, calibration=calibration)
detectors = [Photodiode(read, shots=4)]
