"""Metadata in Tiled, which holds only what JSON can.

NaN, infinities and integers past 2**53 go in as text, with a note of where they were, so that
our clients can put them back.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from focal_orch._wire import pack, unpack

_NOTE = "numbers_as_text"
_MAX_DEPTH = 32
_MAX_START_BYTES = 16 << 20


def check_start(start: Mapping[str, Any]) -> None:
    """Refuse a start document that would not come back from the catalog as it went in."""
    size = 0
    for key, value in start.items():
        try:
            packed = pack("start", {key: value})
            _check(unpack(packed)[1], depth=0)
        except ValueError as error:
            raise ValueError(
                f"The metadata {key!r} cannot be stored: {error}. "
                "Use text, numbers, lists, real arrays and dictionaries with text keys."
            ) from None
        size += len(packed)
    if size > _MAX_START_BYTES:
        raise ValueError("The run's metadata is larger than the store's limit of 16 MiB.")


def _check(value: Any, depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufU":
            raise ValueError(f"it holds an array of {value.dtype}")
    elif isinstance(value, dict):
        for key, item in value.items():
            if not isinstance(key, str):
                raise ValueError(f"its key {key!r} is not text")
            _check(item, depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check(item, depth + 1)
    elif not isinstance(value, str | int | float | None):
        raise ValueError(f"it holds a value of type {type(value).__name__}")


def to_catalog(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """A node's metadata as plain JSON, from documents that came out of a journal."""
    places: list[list[Any]] = []

    def convert(value: Any, path: tuple[str | int, ...]) -> Any:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): convert(item, (*path, str(key))) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [convert(item, (*path, index)) for index, item in enumerate(value)]
        if (isinstance(value, float) and not math.isfinite(value)) or (
            isinstance(value, int) and abs(value) >= 2**53
        ):
            places.append([*path, str(value)])
            # The schema of a data key allows no text where its limits are.
            return None if "data_keys" in path and path[0] != "start" else str(value)
        return value if isinstance(value, str | int | float | None) else str(value)

    plain = convert(metadata, ())
    return {**plain, _NOTE: places} if places else plain


def restore(metadata: dict[str, Any]) -> None:
    """Undo `to_catalog`, in place."""
    for *path, last, text in metadata.pop(_NOTE, ()):
        try:
            holder = metadata
            for step in path:
                holder = holder[step]
            if holder[last] in (text, None):
                holder[last] = float(text) if text in ("nan", "inf", "-inf") else int(text)
        except (LookupError, TypeError):
            continue  # Somebody has edited the metadata since.


def to_json(value: Any) -> str:
    """JSON as Python reads it, with NaN and infinities."""
    return json.dumps(
        value, default=lambda odd: odd.tolist() if isinstance(odd, np.ndarray) else str(odd)
    )
