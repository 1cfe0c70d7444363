"""Readables of the plan's own: its numbers, and blanks for a device that was not read."""

import contextlib
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import IllegalMessageSequence, Msg, MsgGenerator

from focal_orch._bluesky import Double
from focal_orch.plans._engine import Engine

_DTYPES = {"f": "number", "i": "integer", "u": "integer", "b": "boolean", "U": "string"}


class Record:
    """A readable whose fields are whatever `values` holds.

    Bluesky's TiledWriter would put arrays up to the size `tabled` in an SQL table, and SQLite holds
    none. So those claim to have no type, which keeps them out. The rest must have one, for the
    sake of a MongoDB databroker.
    """

    parent = None

    def __init__(
        self,
        name: str,
        values: Mapping[str, Any],
        hinted: list[str] | None = None,
        tabled: float = 0,
    ) -> None:
        self.name, self.values, self._tabled = name, values, tabled
        self.hints = {"fields": hinted or []}
        self.time = math.nan  # of the last reading

    def read(self) -> dict[str, Any]:
        self.time = now = time.time()
        return {
            key: {"value": _listed(value, self._tabled), "timestamp": now}
            for key, value in self.values.items()
        }

    def describe(self) -> dict[str, Any]:
        return {key: _describe(np.asarray(v), self._tabled) for key, v in self.values.items()}

    def __repr__(self) -> str:
        return f"<{self.name}>"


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


class Streams:
    """Writes one event at a time to named streams, once each, whatever interrupts it."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._records: dict[str, Record] = {}

    def write(self, stream: str, values: Mapping[str, Any]) -> MsgGenerator[None]:
        engine = self._engine
        if stream not in self._records:
            record = Record(f"focal_{stream}", values, tabled=engine.tabled)
            self._records[stream] = record
            yield from engine.declare(record, stream=stream)
        self._records[stream].values = values
        while True:
            before = engine.interruptions
            yield from engine.send(Msg("create", name=stream))
            yield from engine.send(Msg("read", self._records[stream]))
            if engine.interruptions == before:
                yield from engine.send(Msg("save"))
                return
            yield from drop(engine)


def drop(engine: Engine) -> MsgGenerator[None]:
    """Abandon the event that is being bundled, if there is one."""
    with contextlib.suppress(IllegalMessageSequence):
        yield from engine.send(Msg("drop"))


def _listed(value: Any, tabled: float) -> Any:
    # Validating an event takes the repr of its data, which for an array outlasts all the rest.
    # And the oldest writers, which keep no array out of their tables, take a matrix only as lists.
    if not isinstance(value, np.ndarray | np.generic):
        return value
    return value.tolist() if value.ndim <= 1 or tabled == math.inf else value


def _describe(value: np.ndarray, tabled: float) -> dict[str, Any]:
    key = {"source": "focal_orch", "shape": list(value.shape)}
    if value.ndim:
        dtype = "|O8" if 0 < value.size <= tabled else value.dtype.str
        return key | {"dtype": "array", "dtype_numpy": dtype}
    return key | {"dtype": _DTYPES[value.dtype.kind]}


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
