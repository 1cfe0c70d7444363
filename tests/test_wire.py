import datetime
import pickle
import struct
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from focal_orch._wire import pack, unpack

plain = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**200), 2**200) | st.text() | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)
dtypes = (
    hnp.boolean_dtypes()
    | hnp.integer_dtypes()
    | hnp.floating_dtypes()
    | hnp.complex_number_dtypes()
    | hnp.unicode_string_dtypes()
    | hnp.datetime64_dtypes()
)


def there_and_back(value):
    name, doc = unpack(pack("event", {"value": value}))
    assert name == "event"
    return doc["value"]


@given(plain)
def test_plain_values_come_back(value):
    assert there_and_back(value) == value


@given(st.floats())
def test_floats_keep_every_bit(value):
    assert struct.pack("d", there_and_back(value)) == struct.pack("d", value)


@given(hnp.arrays(dtypes, hnp.array_shapes(min_dims=0, min_side=0)))
def test_arrays_keep_every_bit(array):
    back = there_and_back(array.T)
    assert (back.dtype, back.shape) == (array.dtype, array.T.shape)
    assert back.tobytes() == array.T.tobytes()
    assert back.flags.writeable


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ((1, 2), [1, 2]),
        ({3, 1, 2}, [1, 2, 3]),
        ({1, "a"}, ["a", 1]),
        (range(2), [0, 1]),
        (Path("a"), "a"),
        (np.float32(0.5), 0.5),
        (np.longdouble(0.5), 0.5),
        (np.uint64(2**64 - 1), 2**64 - 1),
        (1 - 2j, 1 - 2j),
        (datetime.date(2020, 1, 2), "2020-01-02"),
        (np.array([None, "a"]), [None, "a"]),
    ],
)
def test_other_values_become_plain(value, expected):
    assert there_and_back(value) == expected


def test_objects_are_refused():
    with pytest.raises(ValueError, match="type object"):
        pack("start", {"value": object()})


def array_message(*parts):
    return msgpack.packb(["event", {"a": msgpack.ExtType(1, msgpack.packb(parts))}])


@pytest.mark.parametrize(
    "data",
    [
        b"",
        pickle.dumps(("event", {})),
        msgpack.packb(["event"]),
        msgpack.packb([1, {}]),
        pack("event", {}) + b"\0",
        b"\x91" * 5000,
        b"\xdd\xff\xff\xff\xff",
        msgpack.packb(["event", {"a": msgpack.ExtType(99, b"")}]),
        msgpack.packb(["event", {"a": msgpack.ExtType(3, b"short")}]),
        array_message("|O8", [1], bytes(8)),
        array_message("<f8,O", [1], bytes(16)),
        array_message("<f8", [10**12], bytes(8)),
        array_message("<f8", "shape", bytes(8)),
    ],
    ids=lambda data: data[:12].hex(),
)
def test_malformed_messages_are_refused(data):
    with pytest.raises(ValueError, match="malformed"):
        unpack(data)


def test_no_damaged_byte_raises_anything_but_value_error():
    good = pack("event", {"a": np.arange(2.0), "b": 2**70, "c": 1j, "d": {"e": [1]}})
    refused = 0
    for place in range(len(good)):
        for byte in range(256):
            try:
                unpack(good[:place] + bytes([byte]) + good[place + 1 :])
            except ValueError:
                refused += 1
    assert refused > len(good)
