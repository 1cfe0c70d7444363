import math
from pathlib import Path

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count, scan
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


@pytest.mark.parametrize(
    "value", [object(), b"raw", 1j, [np.array([1j])], "\ud800"], ids=lambda v: type(v).__name__
)
def test_other_metadata_is_refused_before_anything_moves(shared_store, RE, value):
    motor = SynAxis(name="motor")
    before = len(shared_store.catalog)
    with pytest.raises(ValueError, match="metadata 'odd' cannot be stored"):
        RE(scan([], motor, 1, 2, 2, md={"odd": value}))
    assert motor.position == 0
    assert len(shared_store.catalog) == before


def test_a_uid_is_never_a_path(shared_store):
    with pytest.raises(ValueError, match="uid may hold only"):
        shared_store("start", {"uid": "../outside", "time": 0.0})
