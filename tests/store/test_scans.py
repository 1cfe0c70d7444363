"""Other plans' runs, on a simulated peak."""

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import grid_scan
from ophyd import Signal, SoftPositioner

from designs import scattered
from focal_orch import open_store, recover_hessian

H = np.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 0.7]])
MOTORS = [SoftPositioner(name=name, egu="mm", init_pos=0.0) for name in "xyz"]


class Diode(Signal):
    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.errors = iter(0.01 * scattered(2000))

    def get(self, **_):
        step = np.array([motor.position for motor in MOTORS]) - 0.1
        return float(np.exp(-step @ H @ step / 2) + next(self.errors))


def scan(motors, count, *callbacks):
    documents, axes = [], [part for motor in motors for part in (motor, -1.2, 1.2, count)]
    plan = grid_scan([Diode(name="diode")], *axes, snake_axes=True)
    RunEngine(context_managers=[])(plan, [lambda *pair: documents.append(pair), *callbacks])
    return documents


@pytest.fixture(scope="module")
def documents():
    return scan(MOTORS, 7)


def test_a_grid_scan_gives_the_hessian(documents):
    result = recover_hessian(iter(documents), controls=["x", "y", "z"], objective="diode")
    assert result.trusted and np.linalg.norm(result.matrix - H) < 0.1 * np.linalg.norm(H)
    assert (result.names, result.units) == (("x", "y", "z"), ("mm",) * 3)


def test_so_does_a_function_of_its_readings(documents):
    result = recover_hessian(documents, objective=lambda r: -2 * r["diode"], maximize=False)
    assert result.trusted and np.linalg.norm(result.matrix / 2 - H) < 0.1 * np.linalg.norm(H)


@pytest.mark.slow
def test_a_catalog_gives_what_the_documents_do(tmp_path):
    with open_store(tmp_path) as store:
        documents = scan(MOTORS, 5, store)
        stored = recover_hessian(store.catalog[-1], objective="diode")
    direct = recover_hessian(documents, controls=MOTORS, objective="diode")
    np.testing.assert_allclose(stored.matrix, direct.matrix)
    assert stored.units == direct.units == ("mm",) * 3


def test_scans_are_pooled_only_when_given_apart(documents):
    other = scan(MOTORS[::-1], 4)
    assert recover_hessian([other, documents], objective="diode").evaluations == 343 + 64
    with pytest.raises(ValueError, match="2 runs that read diode"):
        recover_hessian(documents + other, objective="diode")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"controls": ["x", "w"], "objective": "diode"}, "no field 'w'.* diode, x, y, z"),
        ({"objective": "power"}, "no field 'power'.* diode, x, y, z"),
        ({"controls": ["x"]}, "objective"),
        ({"controls": ["x", "diode"], "objective": "diode"}, "different fields"),
        ({"objective": "diode", "method": "covariance"}, "no method"),
        ({}, "grid_scan run.*objective"),
    ],
)
def test_a_mistake_is_named(documents, keywords, message):
    with pytest.raises(ValueError, match=message):
        recover_hessian(documents, **keywords)
