"""Metadata in Tiled, which holds only what JSON can.

NaN, infinities and integers past 2**53 go in as text, with a note of where they were, so that
our clients can put them back.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from focal_orch._wire import pack

_NOTE = "numbers_as_text"
_MAX_DEPTH = 32
_MAX_BYTES = 16 << 20


def without_bulk(doc: dict[str, Any], limit: int) -> dict[str, Any]:
    """A document of about `limit` bytes at most, with a note in the place of its largest values."""
    sizes = {key: len(pack("", {key: value})) for key, value in doc.items()}
    doc = dict(doc)
    for key in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if (excess := sum(sizes.values()) - limit) <= 0:
            break
        size = sizes.pop(key)
        if isinstance(doc[key], dict):
            doc[key] = without_bulk(doc[key], size - excess)
        else:
            doc[key] = f"<{size:,} bytes, too large to keep here>"
    return doc


def to_catalog(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """A node's metadata as plain JSON, from documents that came out of a journal."""
    places: list[list[Any]] = []

    def convert(value: Any, path: tuple[str | int, ...]) -> Any:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if len(path) > _MAX_DEPTH and isinstance(value, Mapping | list):
            return to_json(value)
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

    if "start" in metadata:  # It comes with every listing of the catalog.
        metadata = {**metadata, "start": without_bulk(metadata["start"], _MAX_BYTES)}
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
    try:
        return json.dumps(value, default=_plain)
    except TypeError:
        return json.dumps(_with_text_keys(value), default=_plain)


def _plain(odd: Any) -> Any:
    if isinstance(odd, np.ndarray) and odd.dtype.type is np.longdouble:
        odd = odd.astype(float)
    return odd.tolist() if isinstance(odd, np.ndarray) else str(odd)


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _with_text_keys(item) for key, item in value.items()}
    return [_with_text_keys(item) for item in value] if isinstance(value, list) else value
