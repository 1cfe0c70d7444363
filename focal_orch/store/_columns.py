"""How a field's values become an array, and whether an SQL table can hold them exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from focal_orch.store._metadata import to_json


@dataclass(frozen=True)
class Column:
    """The type and shape that hold all of a field's values so far."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    in_table: bool


def stack(values: list[Any], *, real: bool) -> NDArray[Any]:
    """One row per value. Gaps become NaN, and what is no array at all becomes JSON text.

    With `real`, whole numbers become floats, as a field described as a number will soon hold some.
    """
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.empty(0, object)
    if array.dtype.kind == "O" or array.size == 0:
        rows = [_row(value) for value in values]
        if any(row.dtype.kind == "U" for row in rows):
            rows = [np.asarray("") if v is None else r for v, r in zip(values, rows, strict=True)]
        shape = _enclosing(*(row.shape for row in rows))
        rows = [_pad(row[np.newaxis], shape) for row in rows]
        dtype = _common(*{row.dtype for row in rows})
        array = np.concatenate([_cast(row, dtype) for row in rows])
    if array.dtype.char in "gG":  # Zarr has no long double.
        return array.astype(float if array.dtype.kind == "f" else complex)
    if real and array.dtype.kind in "iu" and np.all(np.abs(array.astype(float)) < 2**53):
        return array.astype(float)
    return array


def widen(column: Column | None, rows: NDArray[Any], *, first: bool, table: bool) -> Column:
    """The narrowest column that holds both the earlier values and these rows."""
    dtype, shape = rows.dtype, rows.shape[1:]
    if column is not None:
        shape = _enclosing(column.shape, shape)
        if not shape == column.shape == rows.shape[1:]:
            dtype = _padded(dtype)
        dtype = _common(column.dtype, dtype)
        table = table and column.in_table
    in_table = table and not shape and _fits_sql(rows, first)
    if in_table and dtype.kind == "U":
        dtype = np.dtype("U")  # A table's text has no width to outgrow.
    return Column(dtype, shape, in_table)


def conform(rows: NDArray[Any], column: Column) -> NDArray[Any]:
    """Rows in the column's type and shape."""
    return _cast(_pad(rows, column.shape), column.dtype)


def _fits_sql(rows: NDArray[Any], first: bool) -> bool:
    if rows.dtype.kind == "f":
        # SQLite drops the sign of zero, and its driver misreads a column that opens with NaNs.
        negative_zero = np.any((rows == 0) & np.signbit(rows))
        return rows.itemsize in (4, 8) and not negative_zero and not (first and np.isnan(rows[0]))
    if rows.dtype.kind == "U":
        return "\0" not in "".join(rows.tolist())  # SQL's text ends there.
    return rows.dtype.kind in "bi" or (rows.dtype.kind == "u" and rows.itemsize < 8)


def _common(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    try:
        return np.result_type(*dtypes)
    except TypeError:  # such as dates and numbers
        return np.result_type(*(np.zeros(1, dtype).astype(str).dtype for dtype in dtypes))


def _cast(rows: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    if rows.dtype.kind == "S" and dtype.kind == "U":
        rows = np.strings.decode(rows, "latin-1")  # Bytes need not be ASCII.
    return rows.astype(dtype, copy=False)


def _row(value: Any) -> NDArray[Any]:
    try:
        row = np.asarray(np.nan if value is None else value)
    except ValueError:
        return np.asarray(to_json(value))
    return np.asarray(to_json(value)) if row.dtype.kind == "O" else row


def _enclosing(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    # Zarr cannot hold an axis of length zero.
    rank = max(map(len, shapes))
    return tuple(max(1, *(s[axis] for s in shapes if axis < len(s))) for axis in range(rank))


def _padded(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(float) if dtype.kind in "biu" else dtype


def _pad(rows: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    if rows.shape[1:] == shape:
        return rows
    rows = rows.reshape(rows.shape + (1,) * (len(shape) + 1 - rows.ndim))
    padded = np.zeros((len(rows), *shape), _padded(rows.dtype))
    if padded.dtype.kind in "fc":
        padded[...] = np.nan
    padded[tuple(map(slice, rows.shape))] = rows
    return padded
