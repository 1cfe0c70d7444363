"""Documents as bytes: msgpack, extended with arrays, big integers and complex numbers.

Nothing in a message can name code to run, so it is safe to unpack one from anywhere.
"""

import datetime
import enum
import os
import struct
from collections.abc import Mapping, Sequence, Set
from typing import Any

import msgpack
import numpy as np

# Journals hold these codes, so they never change.
_ARRAY, _INTEGER, _COMPLEX = 1, 2, 3
_ARRAY_KINDS = "biufcSUMm"


def pack(name: str, doc: Mapping[str, Any]) -> bytes:
    """Encode a document, or raise ValueError if it holds something that is not data.

    Arrays and numbers keep every bit. Tuples and sets become lists; paths and dates become text.
    """
    return msgpack.packb((name, doc), default=_encode)


def unpack(data: bytes) -> tuple[str, dict[str, Any]]:
    """Decode what `pack` made, and raise ValueError for anything else."""
    try:
        message = msgpack.unpackb(data, ext_hook=_decode, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, struct.error, msgpack.UnpackException) as error:
        raise ValueError(f"malformed message: {str(error) or type(error).__name__}") from error
    match message:
        case [str(name), dict(doc)]:
            return name, doc
    raise ValueError("malformed message: it is not a name and a document")


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in _ARRAY_KINDS:
            return value.tolist()
        parts = (value.dtype.str, value.shape, value.tobytes())
        return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.longdouble | np.clongdouble):  # Their item() is no Python number.
        return complex(value) if np.iscomplexobj(value) else float(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int):
        size = value.bit_length() // 8 + 1
        return msgpack.ExtType(_INTEGER, value.to_bytes(size, "little", signed=True))
    if isinstance(value, complex):
        return msgpack.ExtType(_COMPLEX, struct.pack("<dd", value.real, value.imag))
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
