"""Events that hold the plan's own numbers."""

import contextlib
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import IllegalMessageSequence, Msg, MsgGenerator

from focal_orch.plans._engine import Engine

_DTYPES = {"f": "number", "i": "integer", "u": "integer", "b": "boolean", "U": "string"}
_SHORT = 16  # elements; Bluesky's TiledWriter would put such an array in an SQL table


class Record:
    """A readable whose fields are whatever `values` holds."""

    parent = None

    def __init__(
        self, name: str, values: Mapping[str, Any], hinted: list[str] | None = None
    ) -> None:
        self.name, self.values = name, values
        self.hints = {"fields": hinted or []}
        self.time = math.nan  # of the last reading

    def read(self) -> dict[str, Any]:
        self.time = now = time.time()
        return {
            key: {"value": _listed(value), "timestamp": now} for key, value in self.values.items()
        }

    def describe(self) -> dict[str, Any]:
        return {key: _describe(np.asarray(value)) for key, value in self.values.items()}

    def __repr__(self) -> str:
        return f"<{self.name}>"


class Streams:
    """Writes one event at a time to named streams, once each, whatever interrupts it."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._records: dict[str, Record] = {}

    def write(self, stream: str, values: Mapping[str, Any]) -> MsgGenerator[None]:
        engine = self._engine
        if stream not in self._records:
            record = self._records[stream] = Record(f"focal_{stream}", values)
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


def _listed(value: Any) -> Any:
    # Validating an event takes the repr of its data, which for an array outlasts all the rest.
    flat = isinstance(value, np.ndarray | np.generic) and value.ndim <= 1
    return value.tolist() if flat else value


def _describe(value: np.ndarray) -> dict[str, Any]:
    key = {"source": "focal_orch", "shape": list(value.shape)}
    if value.ndim:
        # SQLite holds no array, and DuckDB none of two axes. Given no fixed type, the writer
        # keeps an array out of its table, and takes the type from the values.
        dtype = value.dtype.str if value.size > _SHORT else "|O8"
        return key | {"dtype": "array", "dtype_numpy": dtype}
    return key | {"dtype": _DTYPES[value.dtype.kind]}
