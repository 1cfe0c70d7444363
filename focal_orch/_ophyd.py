"""All that we need of ophyd and ophyd-async beyond what they document.

Neither is imported, as a device may be of either. tests/plans/test_internals.py checks each point.
"""

from typing import Any
from weakref import WeakKeyDictionary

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
