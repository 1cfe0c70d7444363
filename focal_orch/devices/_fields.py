"""Readings and their descriptions, for values that are not ophyd signals."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from ophyd import Device


def readings(values: Mapping[str, Any]) -> dict[str, Any]:
    # As lists: the RunEngine's validation takes the repr of each event, which is slow for arrays.
    now = time.time()
    return {
        key: {"value": np.asarray(value).tolist(), "timestamp": now}
        for key, value in values.items()
    }


def data_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _data_key(key, np.asarray(value)) for key, value in values.items()}


def _data_key(key: str, value: np.ndarray) -> dict[str, Any]:
    scalar = {"f": "number", "i": "integer", "u": "integer", "b": "boolean", "U": "string"}
    return {
        "source": f"focal_orch:{key}",
        "dtype": "array" if value.ndim else scalar[value.dtype.kind],
        "dtype_numpy": value.dtype.str,
        "shape": list(value.shape),
    }


def prefixed(name: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that have a value, under the keys that a device of this name gives them."""
    return {f"{name}_{key}": value for key, value in settings.items() if value is not None}


class OneField(Device):
    """Reads as one field, named as the device, and records its fixed settings."""

    _value: Any

    def _settings(self) -> dict[str, Any]:
        return {}

    def read(self) -> dict[str, Any]:
        return readings({self.name: self._value})

    def describe(self) -> dict[str, Any]:
        return data_keys({self.name: self._value})

    def read_configuration(self) -> dict[str, Any]:
        fixed = readings(prefixed(self.name, self._settings()))
        return {**super().read_configuration(), **fixed}

    def describe_configuration(self) -> dict[str, Any]:
        fixed = data_keys(prefixed(self.name, self._settings()))
        return {**super().describe_configuration(), **fixed}
