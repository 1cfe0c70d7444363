"""All that we need of ophyd and ophyd-async beyond what they document.

Neither is imported, as a device may be of either. tests/plans/test_internals.py checks each point,
and tests/devices/test_pvs.py those that need an IOC.
"""

import copy
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

_DBR: dict[Any, str] = {1: "short", 2: "float", 3: "enum", 4: "char", 5: "long"}
_PV_TYPES = {"char": "u1", "short": "i2", "int": "i2", "long": "i4", "float": "f4"}
_READBACK_ERROR = 0.01  # of an analogue one, such as a power supply's
_kept: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # what we last prepared each detector with


def is_staged(device: Any) -> bool:
    """For a device of ophyd."""
    return device._staged.name == "yes"


def is_mocked(device: Any) -> bool:
    """For a device of ophyd-async."""
    return getattr(device, "_mock", None) is not None


def is_derived(device: Any) -> bool:
    """Whether it is an ophyd-async signal that sets others, from its siblings' present values."""
    source = getattr(device, "source", None)
    return isinstance(source, str) and source.startswith("derived://")


def has_idle_trigger(device: Any) -> bool:
    """Whether its `trigger` is the one that all of ophyd's devices inherit, and does nothing."""
    inherited = getattr(device.trigger, "__module__", "") in ("ophyd.device", "ophyd.signal")
    return inherited and not getattr(device, "trigger_signals", ())


def infers_its_type(device: Any) -> bool:
    """Whether it is of ophyd, which calls a motor an integer for as long as it reads 0."""
    return any(kind.__module__.startswith("ophyd.") for kind in type(device).__mro__)


def written_signal(device: Any) -> Any:
    """The signal that gets a control's target as it is; None if the user's code may convert it."""
    owner = device.logic if hasattr(getattr(device, "logic", None), "setpoint") else device
    signal = owner.setpoint if hasattr(getattr(owner, "setpoint", None), "describe") else device
    methods = [getattr(device, name, None) for name in ("set", "put", "move", "_setup_move")]
    modules = [getattr(m, "__module__", "") for m in (*methods, getattr(owner, "move", None)) if m]
    if all(module.startswith(("ophyd", "apstools")) for module in modules):
        return signal
    if not (hasattr(signal, "setpoint_pvname") and hasattr(device, "position")):
        return None
    sent, here = signal.get_setpoint(), device.position  # If they agree, they share a unit.
    return signal if np.isclose(sent, here, 0.01, 0) and (sent or isinstance(here, int)) else None


def pv_type(signal: Any) -> str | int | None:
    """The NumPy type, if less than a double, or the count of states of the PV that it writes."""
    if hasattr(signal, "setpoint_pvname"):
        pv = signal._write_pv  # pyepics gives a name, and caproto a member of an enumeration.
        name, states = getattr(pv.type, "name", pv.type).lower().split("_")[-1], signal.enum_strs
    elif has_write_pv(signal) and hasattr(backend := signal._connector.backend, "initial_values"):
        value = backend.initial_values.get(backend.write_pv)
        name, states = _DBR.get(getattr(value, "datatype", None), ""), getattr(value, "enums", ())
    else:
        return None
    return len(states or ()) or None if name == "enum" else _PV_TYPES.get(name)


async def write_pv_key(signal: Any) -> Any:
    """The data key of an ophyd-async signal's write PV. Its `describe` gives the read PV's."""
    backend = copy.copy(signal._connector.backend)
    backend.read_pv = backend.write_pv
    return await backend.get_datakey(backend.write_pv)


def has_write_pv(signal: Any) -> bool:
    """For ophyd-async."""
    return hasattr(getattr(getattr(signal, "_connector", None), "backend", None), "write_pv")


def rests_at(device: Any, target: Any) -> bool:
    """Whether a positioner of ophyd was last sent there, and has arrived.

    Some wait for their setpoint to change, and so never finish such a move.
    """
    if not (infers_its_type(device) and hasattr(device, "stop_signal")):  # not a PVPositioner
        return False
    try:
        setpoint = device.setpoint
        if getattr(setpoint, "get_setpoint", setpoint.get)() != target or device.moving:
            return False
        if hasattr(device, "done_comparator"):
            return bool(device.done_comparator(device.position, target))
        near = getattr(setpoint, "tolerance", None) or 0.5 * isinstance(target, int)
        if device.stop_signal is None and device.actuate is None:  # Nothing can leave it short.
            near = max(near, _READBACK_ERROR * max(abs(target), np.ptp(device.limits)))
        return bool(abs(device.position - target) <= near)
    except Exception:  # If it is out of order, the move will say so.
        return False


def streamed_fields(camera: Any) -> list[str]:
    """Those that an ophyd-async detector writes to files. It describes them only once prepared."""
    return [
        camera.name + logic.datakey_suffix
        for logic in getattr(camera, "_data_logics", ())
        if not logic.prepare_unbounded.__qualname__.startswith("DetectorDataLogic.")
    ]


def is_tidying_up(device: Any) -> bool:
    """Whether a device of ophyd has reported its last action done, but not yet forgotten it.

    Its thread is about to drop all who wait for it. An action begun now would never end.
    """
    for part in device, *getattr(device, "real_positioners", ()):
        waiting = getattr(part, "_unwrapped_callbacks", {})
        for event in "_req_done", "acq_done":
            for callback in list(waiting.get(event, {}).values()):
                if getattr(getattr(callback, "__self__", None), "success", False):
                    return True
    return False


async def preparation(device: Any) -> Any:
    """The `TriggerInfo` that the user has prepared an ophyd-async detector with, for single shots.

    Staging would forget it. None if there is none, or if it is left over from another plan.
    """
    if (context := getattr(device, "_prepare_ctx", None)) is None:
        return None
    info = context.trigger_info
    if info is _kept.get(device):
        return info
    if await device.get_index() > context.collections_written // info.collections_per_event:
        return None
    settings = {name: getattr(info, name) for name in type(info).model_fields}
    _kept[device] = type(info)(**settings | {"number_of_events": 1})
    return _kept[device]
