"""An SLM and a photodiode behind an EPICS IOC. As it stands, it talks to `focal ioc`."""

from focal_orch.devices import Calibration, EpicsPhotodiode, EpicsSLM

calibration = Calibration(wavelengths=[(0, 729.6), (320, 780.1), (639, 837.9)])  # pixel, nm

controls = EpicsSLM("FOCAL:SLM:", n=80, pixels=640, calibration=calibration)
detectors = [EpicsPhotodiode("FOCAL:PD:", shots=1)]
