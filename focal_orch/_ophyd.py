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
