"""Pulse shapers, photodiodes, simulated benches and calibration files."""

from typing import TYPE_CHECKING, Any

from focal_orch._extras import require
from focal_orch.devices._bench import load_bench
from focal_orch.devices._calibration import Calibration
from focal_orch.devices._epics import EpicsPhotodiode, EpicsSLM
from focal_orch.devices._panel import PanelSLM
from focal_orch.devices._photodiode import Photodiode
from focal_orch.devices._sequencer import Sequencer
from focal_orch.devices._simulated import simulated_bench
from focal_orch.devices._slm import SLM
from focal_orch.devices._spectrum import read_spectrum

if TYPE_CHECKING:
    from focal_orch.devices._epics_async import AsyncEpicsPhotodiode as AsyncEpicsPhotodiode
    from focal_orch.devices._epics_async import AsyncEpicsSLM as AsyncEpicsSLM

__all__ = [
    "SLM",
    "Calibration",
    "EpicsPhotodiode",
    "EpicsSLM",
    "PanelSLM",
    "Photodiode",
    "Sequencer",
    "load_bench",
    "read_spectrum",
    "simulated_bench",
]

# Public too, but not in __all__, so that `import *` works without ophyd-async.
_ASYNC = ("AsyncEpicsPhotodiode", "AsyncEpicsSLM")


def __getattr__(name: str) -> Any:
    if name not in _ASYNC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("aioca", "async")
    return getattr(require("focal_orch.devices._epics_async", "async"), name)
