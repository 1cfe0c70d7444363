"""A stream's events as columns, from a Tiled catalog that anyone wrote."""

import io
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Variables = dict[str, tuple[tuple[str, ...], NDArray[Any]]]  # as xarray takes them

_ATTEMPTS = 4
_COLUMNS_IN_URL = 50
_ARROW = "application/vnd.apache.arrow.file"


def whole_events(stream: Any, wanted: Callable[[str], bool], dim0: str) -> Variables | None:
    """The wanted fields, as far as all have come: the writer may be at work, or have been killed.

    None if one of them need not have a row for each event, as a camera's file need not.
    """
    from tiled.client.utils import ClientError

    for attempt in range(1, _ATTEMPTS):
        try:
            return _read(stream, wanted, dim0)
        except (KeyError, ClientError):  # The store is replacing the stream.
            time.sleep(0.2 * attempt)
    return _read(stream, wanted, dim0)


def column(values: Sequence[Any] | NDArray[Any]) -> NDArray[Any]:
    """A row for each value. JSON and SQL have None where there was a NaN."""
    try:
        array = np.array(list(values))
    except ValueError:  # arrays of several lengths
        return np.fromiter(values, object, len(values))
    if array.dtype.kind == "O" and all(isinstance(v, float | int | None) for v in array.flat):
        return array.astype(float)
    return array


def _read(stream: Any, wanted: Callable[[str], bool], dim0: str) -> Variables | None:
    parts = {key: part for key, part in stream.base.items()}  # noqa: C416  (dict() would count them)
    tables = [part for part in parts.values() if part.structure_family == "table"]
    arrays = {
        k: part for k, part in parts.items() if part.structure_family != "table" and wanted(k)
    }
    data_keys = stream.metadata.get("data_keys", {})
    for key, part in arrays.items():
        if part.structure_family != "array" or "external" in data_keys.get(key, {}):
            return None
    if "internal" not in parts and "internal_0" not in parts:
        return {}  # The table is written last, so no event is whole yet.
    fields: Variables = {}
    for table in tables:
        if names := [name for name in table.columns if wanted(name)]:
            for name, values in _columns(table, names).items():
                fields[name] = _dims(name, dim0, values.ndim), values
    for key, part in arrays.items():
        fields[key] = (dim0, *(part.dims or _dims(key, dim0, part.ndim))[1:]), part.read()
    # The parts were written and read at different moments, and each only grows.
    rows = min((len(values) for _, values in fields.values()), default=0)
    return {key: (dims, values[:rows]) for key, (dims, values) in fields.items()}


def _columns(table: Any, names: list[str]) -> dict[str, NDArray[Any]]:
    """Through Arrow, as `read` would turn the short arrays in a table into rounded text."""
    import pyarrow

    buffer = io.BytesIO()
    # A table's columns are named in the URL, which has room for only so many.
    table.export(buffer, names if len(names) <= _COLUMNS_IN_URL else None, format=_ARROW)
    found = pyarrow.ipc.open_file(buffer.getvalue()).read_all()
    columns = {name: found[name].to_numpy() for name in names}
    return {
        name: column(found[name].to_pylist()) if values.dtype == "O" else values.copy()
        for name, values in columns.items()
    }


def _dims(name: str, dim0: str, ndim: int) -> tuple[str, ...]:
    return dim0, *(f"{name}_dim{axis}" for axis in range(1, ndim))
