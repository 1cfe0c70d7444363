import math
from decimal import Decimal

import numpy as np
import pandas
import pytest
from databroker import Broker

from seeds import SEED


@pytest.fixture
def stored(shared_store, begin):
    """Stores batches of events, each written on its own, and reads the stream back."""

    def store(*batches):
        run = begin(shared_store)
        for batch in batches:
            for event in batch:
                run.event(**event)
            assert run.uid in shared_store.catalog
        return shared_store.catalog[run.stop()]["primary"].read()

    return store


def test_values_come_back_bit_for_bit(stored):
    rng = np.random.default_rng(SEED)
    noise = rng.integers(0, 2**64, (50, 9), dtype=np.uint64).view(float)
    noise[np.isnan(noise)] = 1
    noise[1:5] = np.array([np.nan, np.inf, -np.inf, 5e-324])[:, None]
    columns = {
        "reading": noise[:, 0],
        "mask": noise[:, 1:],
        "matrix": rng.normal(size=(50, 3, 3)).astype("f4"),
        "levels": rng.integers(0, 4096, (50, 3), dtype="u2"),
        "zero": np.r_[np.zeros(49), -0.0],
        "count": 2**62 + np.arange(50),
        "flag": np.arange(50) % 2 == 0,
        "field": noise[:, 0] + 1j,
    }
    events = [
        {key: rows[i] if rows.ndim > 1 else rows[i].item() for key, rows in columns.items()}
        for i in range(50)
    ]
    data = stored(events[:1], events[1:])
    for key, rows in columns.items():
        assert data[key].dtype == rows.dtype, key
        assert data[key].values.tobytes() == rows.tobytes(), key


def test_a_column_that_opens_with_many_nans(stored):
    data = stored([{"x": math.nan}] * 1500, [{"x": 0.5}])
    np.testing.assert_array_equal(data["x"], [math.nan] * 1500 + [0.5])


def test_later_values_may_outgrow_the_first(stored):
    data = stored(
        [{"x": 1, "trace": [1], "names": ["a"], "gap": 1, "state": 1, "empty": []}],
        [{"x": 0.5, "trace": [2, 3], "names": ["long"], "gap": None, "state": "off", "empty": []}],
        [{"x": 2, "trace": [], "names": ["b"], "gap": 2, "state": "on", "empty": []}],
    )
    assert data["x"].values.tolist() == [1, 0.5, 2]
    np.testing.assert_array_equal(data["trace"], [[1, np.nan], [2, 3], [np.nan, np.nan]])
    assert data["names"].values.tolist() == [["a"], ["long"], ["b"]]
    np.testing.assert_array_equal(data["gap"], [1, np.nan, 2])
    assert data["state"].values.tolist() == ["1", "off", "on"]


def test_awkward_names_and_text_stay_as_they_are(stored):
    text = "é'); DROP TABLE nodes; --"
    event = {"x": 1.0, "X": 2.0, "Δ power (mW) #1": 3.0, "n" * 70: 4.0, "order": text, "a-b c": ""}
    event["ts_x"] = 6.0
    data = stored([event | {"time": 5.0}])
    assert {key: data[key].item() for key in data} == event | {"time_": 5.0}


def test_readings_of_any_type_reach_the_catalog(stored):
    first = {
        "frame": pandas.DataFrame({"a": [1, 2]}),
        "records": np.ones(1, [("b", "i4")]),
        "thing": slice(2),
        "ended": "a\0b",
        "decimal": Decimal("1.5"),
        "long": np.ones(1, np.longdouble),
        "series": pandas.Series([1.0, 2.0]),
        "changing": np.array(["2020-01-02"], "M8[D]"),
    }
    data = stored([first], [first | {"changing": np.array([0.5])}])
    assert {key: data[key].values[0].tolist() for key in data} == {
        "frame": '{"a": [1, 2]}',
        "records": '{"b": [1]}',
        "thing": "slice(None, 2, None)",
        "ended": "a\0b",
        "decimal": 1.5,
        "long": [1],
        "series": [1, 2],
        "changing": ["2020-01-02"],
    }
    assert data["changing"].values[1] == ["0.5"]


def test_names_that_cannot_be_a_folders_are_changed(shared_store, begin):
    run = begin(shared_store)
    run.event("a/b %20#", **{"..": [1], "é" * 100: [2], "internal_1": [3]})
    stream = shared_store.catalog[run.stop()]["a_b _20#"].read()
    assert {key[:11]: stream[key].item() for key in stream} == {
        "_": 1,
        "é" * 11: 2,
        "internal_1_": 3,
    }


@pytest.mark.slow
def test_more_fields_than_a_table_has_columns(stored):
    event = {f"motor{i}": float(i) for i in range(1280)}
    data = stored([event], [event])
    assert {key: data[key].values[1] for key in data} == event


def test_an_array_that_the_device_reuses(shared_store, begin):
    run, buffer = begin(shared_store), np.zeros(2)
    for value in range(3):
        buffer[:] = value
        run.event(buffer=buffer)
    assert shared_store.catalog[run.stop()]["primary"].read()["buffer"][:, 0].sum() == 3


def test_documents_keep_nan_and_infinity(shared_store, begin):
    run = begin(shared_store)
    run.event(x=math.inf, mask=np.array([math.nan, -math.inf]))
    documents = dict(shared_store.catalog[run.stop()].documents())
    np.testing.assert_equal(
        dict(documents["event"]["data"]), {"x": math.inf, "mask": [math.nan, -math.inf]}
    )


def test_a_reader_that_meets_half_a_batch_gets_whole_events(shared_store, begin, count_shots):
    run = begin(shared_store).shots(range(3))
    stored = shared_store.catalog[run.uid]
    earlier = stored["primary"]["mask"]
    stored["primary"]["mask"].patch(np.ones((2, 4)), offset=3, extend=True)
    assert earlier.read().shape == (3, 4)
    assert count_shots(stored) == 3
    assert len(Broker(shared_store.catalog)[run.uid].table()) == 3
    run.stop()
