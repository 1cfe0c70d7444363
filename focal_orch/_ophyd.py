"""All that we need of ophyd and ophyd-async beyond what they document.

Neither is imported, as a device may be of either. tests/plans/test_internals.py checks each point.
"""

from typing import Any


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
