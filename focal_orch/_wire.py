"""Documents as bytes: msgpack, extended with arrays, big integers and complex numbers.

Nothing in a message can name code to run, so it is safe to unpack one from anywhere.
"""

import dataclasses
import datetime
import enum
import os
import reprlib
import struct
from collections.abc import Hashable, Mapping, Sequence, Set
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import msgpack
import numpy as np

# Journals hold these codes, so they never change.
_ARRAY, _INTEGER, _COMPLEX = 1, 2, 3
_ARRAY_KINDS = "biufcSUMm"
_MAX_DEPTH = 100
_REPR = reprlib.Repr()  # It survives an object whose own repr fails.
_REPR.maxother = 10_000


def pack(name: str, doc: Mapping[str, Any]) -> bytes:
    """Encode a document, or raise ValueError if it holds something that is not data.

    Arrays and numbers keep every bit. Tuples and sets become lists; paths and dates become text; a
    table, such as ophyd-async's, becomes a dictionary of its columns.
    """
    try:
        return msgpack.packb((name, doc), default=encode)
    except ValueError:
        raise
    except Exception as error:  # An object's own conversion may raise anything.
        raise ValueError(f"a value cannot be stored ({error!r})") from error


def salvaged(value: Any, depth: int = 0) -> Any:
    """With text in the place of whatever `pack` refuses."""
    try:
        pack("", {"": value})
    except ValueError:
        pass
    else:
        return value
    if isinstance(value, str):  # half of a surrogate pair, as in an undecodable file name
        return value.encode(errors="backslashreplace").decode()
    if depth < _MAX_DEPTH:
        if isinstance(value, Mapping):
            return {salvaged(key, _MAX_DEPTH): salvaged(v, depth + 1) for key, v in value.items()}
        if isinstance(value, list | tuple | Set) or (isinstance(value, np.ndarray) and value.ndim):
            return [salvaged(item, depth + 1) for item in value]
    return salvaged(_REPR.repr(value))


def unpack(data: bytes) -> tuple[str, dict[str, Any]]:
    """Decode what `pack` made, and raise ValueError for anything else."""
    try:
        message = _unpack(data)
    except (ValueError, TypeError, OverflowError, struct.error, msgpack.UnpackException) as error:
        raise ValueError(f"malformed message: {str(error) or type(error).__name__}") from error
    match message:
        case [str(name), dict(doc)]:
            return name, doc
    raise ValueError("malformed message: it is not a name and a document")


def _unpack(data: bytes) -> Any:
    def with_text_keys(pairs: Any) -> dict[Any, Any]:
        return {k if isinstance(k, Hashable) else str(k): value for k, value in pairs}

    how = {"ext_hook": _decode, "strict_map_key": False}
    try:
        return msgpack.unpackb(data, **how)
    except TypeError:  # A key was a tuple, and is now a list.
        return msgpack.unpackb(data, object_pairs_hook=with_text_keys, **how)


def encode(value: Any) -> Any:
    """What msgpack should pack in the place of a value that it does not know."""
    if isinstance(value, np.ndarray):
        if value.dtype.names:
            return {name: value[name] for name in value.dtype.names}
        if value.dtype.kind not in _ARRAY_KINDS or np.ma.is_masked(value):
            return value.tolist()
        parts = (value.dtype.str, value.shape, value.tobytes())
        return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
    if isinstance(value, np.datetime64 | np.timedelta64 | datetime.timedelta | UUID):
        return str(value)
    if isinstance(value, np.longdouble | np.clongdouble):  # Their item() is no Python number.
        return encode(complex(value)) if np.iscomplexobj(value) else float(value)
    if isinstance(value, np.generic):
        return encode(complex(value)) if isinstance(value, np.complexfloating) else value.item()
    if isinstance(value, int):
        size = value.bit_length() // 8 + 1
        return msgpack.ExtType(_INTEGER, value.to_bytes(size, "little", signed=True))
    if isinstance(value, complex):
        return msgpack.ExtType(_COMPLEX, struct.pack("<dd", value.real, value.imag))
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Set):
        try:
            return sorted(value)
        except TypeError:
            return sorted(value, key=repr)
    if isinstance(value, Sequence):
        return list(value)
    if hasattr(value, "model_dump"):  # pydantic's models, of which ophyd-async's Table is one
        return dict(value.model_dump())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "columns") and hasattr(value, "items"):  # a DataFrame
        return dict(value.items())
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return encode(array if array.ndim else array[()])
    raise ValueError(f"a value of type {type(value).__name__} is not data that can be stored")


def _decode(code: int, data: bytes) -> Any:
    if code == _ARRAY:
        dtype, shape, buffer = msgpack.unpackb(data)
        # NumPy reads much more than plain types from a string; let it see only those.
        if not (
            isinstance(dtype, str)
            and dtype[:1] in ("<", ">", "|")
            and dtype[1:2] in tuple(_ARRAY_KINDS)
            and dtype[2:].replace("[", "").replace("]", "").isalnum()
        ):
            raise ValueError("an array of an unsupported type")
        return np.frombuffer(buffer, dtype).reshape(shape).copy()
    if code == _INTEGER:
        return int.from_bytes(data, "little", signed=True)
    if code == _COMPLEX:
        return complex(*struct.unpack("<dd", data))
    raise ValueError(f"unknown extension type {code}")
