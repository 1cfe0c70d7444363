"""A two-dimensional panel that slmsuite drives. Replace `panel` and the body of `read`."""

from slmsuite.hardware.slms.simulated import SimulatedSLM

from focal_orch.devices import Calibration, PanelSLM, Photodiode
from focal_orch.physics import SHG

panel = SimulatedSLM((800, 600), bitdepth=8, wav_um=0.78)  # Or Meadowlark(), Santec(), ...
crystal = SHG(20, noise=0.01)


def read() -> float:
    return crystal(panel.phase[300, 80:720:32].tolist())


calibration = Calibration(polynomial=[729.6, 0.1462, 3.63e-5])  # nm against the window's pixels

controls = PanelSLM(panel, n=20, axis="x", window=(80, 720), calibration=calibration)
detectors = [Photodiode(read)]
