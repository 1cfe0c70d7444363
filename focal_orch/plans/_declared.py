"""What a device says of itself, in any of the ways that ophyd and ophyd-async have."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from bluesky.protocols import Configurable, Readable
from bluesky.utils import MsgGenerator

from focal_orch import _ophyd
from focal_orch.plans._engine import Engine


@dataclass(frozen=True, eq=False)
class Declared:
    """What a control says."""

    position: Any  # None if it cannot say
    readback: str | None  # the field of a row that has that
    limits: tuple[Any, Any, float]  # see `_limits`
    speed: float | None
    unit: str
    whole: tuple[float, float] | None  # the least and the most, if it takes only whole numbers
    kind: type  # of its targets

    def target(self, number: float) -> float:
        """Given more than single precision, ophyd may wait in vain for a PV to hold it."""
        return float(np.float32(number)) if self.kind is np.float32 else self.kind(number)


def declared_by(
    engine: Engine, control: Any, fields: Mapping[str, Any], flies: bool
) -> MsgGenerator[Declared]:
    field, position = yield from position_of(engine, control)
    if np.asarray(position).dtype.kind in "US":
        raise ValueError(f"a control must take numbers, and {control.name} reads '{position}'")
    key, speed = fields.get(field, {}), getattr(control, "velocity", None)
    if read := getattr(speed, "get_value", None) or getattr(speed, "get", None):
        speed = yield from engine.call(read)
    unit = key.get("units") or getattr(control, "egu", "")
    pv_type = _ophyd.pv_type(_ophyd.written_signal(control))
    whole = None if flies else _whole_range(pv_type, {} if _ophyd.infers_its_type(control) else key)
    return Declared(
        position,
        readback=field if field in fields else None,
        limits=(yield from _limits(engine, control, key)),
        speed=float(speed) if isinstance(speed, Real) and 0 < float(speed) < math.inf else None,
        unit=unit.strip() if isinstance(unit, str) else "",
        whole=whole,
        kind=int if whole else np.float32 if pv_type == "f4" else float,
    )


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


def configuration_of(engine: Engine, devices: list[Any]) -> MsgGenerator[dict[str, Any]]:
    found = {}
    for device in devices:
        name = device.name
        if isinstance(device, Configurable):
            found[name] = values((yield from engine.call(device.read_configuration)))
    return found


def _whole_range(pv_type: str | int | None, key: Mapping[str, Any]) -> tuple[float, float] | None:
    if isinstance(pv_type, int):
        return 0, pv_type - 1
    for exact in pv_type or "", str(key.get("dtype_numpy")).lstrip("<>|="):
        if exact.startswith(("i", "u")):
            return float(np.iinfo(exact).min), float(np.iinfo(exact).max)
    return (-math.inf, math.inf) if key.get("dtype") == "integer" else None


def _limits(engine: Engine, device: Any, key: Mapping[str, Any]) -> MsgGenerator[Any]:
    """A control's limits, and its deadband if it must keep off them. Equal limits mean none."""
    declared, deadband = getattr(device, "limits", None), math.nan
    if isinstance(declared, Sequence | np.ndarray) and len(declared):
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
