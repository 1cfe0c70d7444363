"""ophyd-async devices behind an EPICS IOC. As it stands, it talks to `focal ioc`."""

from focal_orch.devices import AsyncEpicsPhotodiode, AsyncEpicsSLM

controls = AsyncEpicsSLM("FOCAL:SLM:", n=80, pixels=640)
detectors = [AsyncEpicsPhotodiode("FOCAL:PD:", shots=1)]
