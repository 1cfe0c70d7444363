import math
from pathlib import Path

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count
from databroker import Broker
from ophyd.sim import SynAxis


@pytest.fixture
def RE(shared_store):
    engine = RunEngine(context_managers=[])
    engine.subscribe(shared_store)
    return engine


def test_awkward_metadata_is_kept(shared_store, RE):
    numbers = {
        "seed": 2**127 + 1,
        "low": -(2**53) - 1,
        "big": 1e300,
        "gap": math.nan,
        "text": "nan",
    }
    given = {"grid": np.array([[1, -np.inf]]), "file": Path("é.txt"), "tags": {"b", "a"}}
    expected = {"grid": [[1, -math.inf]], "file": "é.txt", "tags": ["a", "b"]}
    motor = SynAxis(name="motor")
    motor.velocity.put(math.inf)
    (uid,) = RE(count([motor], md={"notes": numbers | given}))

    catalog = shared_store.catalog
    header = Broker(catalog)[uid]
    for start in (catalog[uid].start, catalog[-1].start, header.start, next(header.documents())[1]):
        np.testing.assert_equal(dict(start["notes"]), numbers | expected)
    assert header.config_data("motor")["primary"][0]["motor_velocity"] == math.inf


def test_other_metadata_becomes_text_and_does_not_end_the_run(shared_store, begin, caplog):
    deep = 1
    for _ in range(40):
        deep = [deep]
    odd = {"thing": slice(2), "raw": b"a", "z": 1j, "name": "\ud800", "deep": deep}
    odd |= {"keys": {(1, 2): 3, 4: 5, b"k": 6}, "large": np.zeros(2**21 + 1), "small": 7}
    uid = begin(shared_store, odd=odd).stop()

    run = shared_store.catalog[uid]
    found = dict(run.start["odd"])
    assert run.stop["exit_status"] == "success"
    assert "too large" in found.pop("large")
    assert str(found.pop("deep")).count("[") == 40
    assert found == {
        "thing": "slice(None, 2, None)",
        "raw": "b'a'",
        "z": "1j",
        "name": "\\ud800",
        "keys": {"[1, 2]": 3, "4": 5, "b'k'": 6},
        "small": 7,
    }
    assert len(next(run.documents())[1]["odd"]["large"]) == 2**21 + 1
    assert "stored with text" in caplog.text


def test_a_uid_is_never_a_path(shared_store):
    with pytest.raises(ValueError, match="uid may hold only"):
        shared_store("start", {"uid": "../outside", "time": 0.0})
