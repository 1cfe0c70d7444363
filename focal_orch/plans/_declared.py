"""What a device says of itself, in any of the ways that ophyd and ophyd-async have."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from focal_orch import _ophyd
from focal_orch.plans._engine import Engine


def values(readings: Mapping[str, Any] | None) -> dict[str, Any]:
    return {field: reading["value"] for field, reading in (readings or {}).items()}


def hinted_fields(device: Any) -> list[str]:
    return list(getattr(device, "hints", {}).get("fields", []))


def position_of(engine: Engine, device: Any) -> MsgGenerator[tuple[str, Any]]:
    """The field that tells where a control is, and its value; None if it cannot say."""
    if hasattr(device, "locate"):
        location = yield from engine.call(device.locate)
        return device.name, location and location["readback"]
    found = values((yield from engine.call(device.read))) if isinstance(device, Readable) else {}
    for names in (hinted_fields(device), [device.name], list(found)):
        if len(names) == 1 and names[0] in found:
            return names[0], found[names[0]]
    position = getattr(device, "position", None)  # a positioner's, whatever its fields are called
    return device.name, position if isinstance(position, Real) else None


def speed_of(engine: Engine, device: Any) -> MsgGenerator[float | None]:
    speed = getattr(device, "velocity", None)
    if read := getattr(speed, "get_value", None) or getattr(speed, "get", None):
        speed = yield from engine.call(read)
    return float(speed) if isinstance(speed, Real) and 0 < float(speed) < math.inf else None


def unit_of(device: Any, key: Mapping[str, Any]) -> str:
    unit = key.get("units") or getattr(device, "egu", "")
    return unit.strip() if isinstance(unit, str) else ""


def whole_range(device: Any, key: Mapping[str, Any]) -> tuple[float, float] | None:
    """The least and the most that a control's type holds, if that is only whole numbers."""
    kind = _ophyd.pv_type(_ophyd.written_signal(device))
    if isinstance(kind, int):
        return 0, kind - 1
    declared = {} if _ophyd.infers_its_type(device) else key
    for exact in kind or "", str(declared.get("dtype_numpy")).lstrip("<>|="):
        if exact.startswith(("i", "u")):
            return float(np.iinfo(exact).min), float(np.iinfo(exact).max)
    return (-math.inf, math.inf) if declared.get("dtype") == "integer" else None


def has_single_precision(device: Any) -> bool:
    """Then ophyd waits in vain for any number that the PV cannot hold."""
    return _ophyd.pv_type(_ophyd.written_signal(device)) == "f4"


def limits_of(engine: Engine, device: Any, key: Mapping[str, Any]) -> MsgGenerator[Any]:
    """A control's limits, and its deadband if it must keep off them. Equal limits mean none."""
    deadband = math.nan
    if isinstance(declared := getattr(device, "limits", None), Sequence | np.ndarray) and len(
        declared
    ):
        by_axis = len(declared) != 2  # a pair for each of an array's entries
        low, high = zip(*declared, strict=True) if by_axis else declared
    elif hasattr(getattr(device, "low_limit_travel", None), "get_value"):  # ophyd-async's motors
        low = yield from engine.call(device.low_limit_travel.get_value)
        high = yield from engine.call(device.high_limit_travel.get_value)
        read = getattr(getattr(device, "deadband", None), "get_value", float)
        deadband = (yield from engine.call(read)) or 0.0
    else:
        keys: list[Any] = [key]
        signal = _ophyd.written_signal(device)
        if _ophyd.has_write_pv(signal):
            keys.insert(0, (yield from engine.call(partial(_ophyd.write_pv_key, signal))) or {})
        ranges = (one.get("limits", {}).get("control") or {} for one in keys)
        control = next((ends for ends in ranges if ends.get("low") != ends.get("high")), {})
        low, high = control.get("low"), control.get("high")
    return -np.inf if low is None else low, np.inf if high is None else high, deadband
