"""What a row holds for a device that was not read."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from focal_orch._bluesky import Double


class StandIn(Double):
    """Reads as blanks in the place of a device. It is given its `keys` once they are declared."""

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self.keys: dict[str, Any] = {}

    def read(self) -> dict[str, Any]:
        keys = {name: key for name, key in self.keys.items() if key.get("external") != "STREAM:"}
        return {
            name: {"value": _blank(key), "timestamp": time.time()} for name, key in keys.items()
        }

    def describe(self) -> dict[str, Any]:
        return self.keys


def _blank(key: Mapping[str, Any]) -> Any:
    if key["dtype"] == "string" or "external" in key:
        return ""
    # In the field's own type, which a catalog cannot change once the stream has begun.
    blank = {"integer": 0, "boolean": False}.get(key["dtype"], math.nan)
    if not key["shape"]:
        return blank
    declared: Any = key.get("dtype_numpy") or float
    if isinstance(declared, list):  # a table's columns
        declared = list(map(tuple, declared))
    dtype = np.dtype(declared)
    blanks = np.zeros([size or 1 for size in key["shape"]], dtype)
    return blanks + math.nan if dtype.kind in "fc" else blanks
