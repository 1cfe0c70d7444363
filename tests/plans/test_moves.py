"""Which controls are set, to what kind of number, and what is said while they move."""

import logging
import threading

import numpy as np
import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.utils import RunEngineInterrupted
from ophyd import Component, PVPositionerIsClose, Signal, SoftPositioner
from ophyd.sim import NullStatus, SynAxis, SynSignal
from ophyd.status import Status

from focal_orch.plans import _actions, characterise, focal
from seeds import always, usually


def sets(RE):
    """What each device is set to, by its name."""
    seen = {}
    RE.msg_hook = lambda msg: (
        msg.command == "set" and seen.setdefault(msg.obj.name, []).append(msg.args[0])
    )
    return seen


class Changes(Signal):
    """As a PV, it posts only a value that has changed, and its readback follows."""

    limits = (0, 0)

    def put(self, value, **keywords):
        if value != self.get():
            super().put(value)
            self.parent.readback.put(value + 1e-7)


class Supply(PVPositionerIsClose):
    setpoint, readback, atol = Component(Changes, value=0.0), Component(Signal, value=0.0), 1e-6


@pytest.mark.parametrize("bounds", [(0.25, 0.25), (-1, 1)])
@pytest.mark.parametrize("begins", [0.25, 0.1])
def test_a_positioner_that_never_finishes_a_null_move_gets_none(RE, lab, bounds, begins):
    def light():
        shots.append(1)
        if len(shots) == 9:
            RE.loop.create_task(RE._request_pause_coro())
        return 1 - x.position**2 - (supply.position - 0.3) ** 2

    supply, x, shots = Supply("", name="supply"), SoftPositioner(name="x", init_pos=0.1), []
    supply.setpoint.put(begins)
    options = {"x0": [0.25, 0.1], "bounds": {"supply": bounds, "x": (-1, 1)}, "timeout": 5}
    seen = sets(RE)
    with pytest.raises(RunEngineInterrupted):
        RE(focal([SynSignal(light, name="light")], [supply, x], evaluations=30, **options))
    RE.resume()
    assert lab.column("fault") == [""] * 30
    assert 0 not in np.diff([begins, *seen.get("supply", [])])
    np.testing.assert_allclose(
        lab.column("supply_readback"), np.array(lab.column("setpoint"))[:, 0], atol=1e-6
    )


def test_a_held_control_is_set_once_and_again_after_a_pause(RE, lab):
    def light():
        shots.append(1)
        if len(shots) == 9:
            RE.loop.create_task(RE._request_pause_coro())
        return -(x.position**2)

    held, x = (SoftPositioner(name=name, init_pos=0.1) for name in ("held", "x"))
    seen, shots, bounds = sets(RE), [], {"held": (0.1, 0.1), "x": (-1, 1)}
    with pytest.raises(RunEngineInterrupted):
        RE(focal([SynSignal(light, name="light")], [held, x], evaluations=20, bounds=bounds))
    held.move(5)
    RE.resume()
    assert seen["held"] == [0.1, 0.1] and set(lab.column("held")) == {0.1}


def test_a_mask_is_written_again_only_after_a_fault(RE, lab):
    lab.diode.faults[1] = OSError("the controller was restarted")
    RE(focal(*lab.devices, evaluations=30))
    changes = np.diff(lab.column("setpoint"), axis=0).any(axis=1)
    assert not changes.all()
    assert lab.knobs.moves - changes.sum() in (2, 3)  # the first, after the fault, and the last


def test_a_move_that_does_not_end_names_its_device(RE, lab, monkeypatch):
    class Release(logging.Handler):
        def emit(self, record):
            if record.funcName == "tell":
                said.append(record.getMessage())
                threading.Thread(target=stuck.set_finished).start()

    monkeypatch.setattr(_actions, "PATIENCE", 0.5)
    monkeypatch.setattr(_actions.logger, "handlers", [Release()])
    x, y = (SoftPositioner(name=name, init_pos=0.0, limits=(-1, 1)) for name in "xy")
    stuck, said = Status(timeout=30), []
    y.set = lambda _: stuck
    RE(focal([SynSignal(name="light")], [x, y], evaluations=1, x0=[0.25, 0.5]))
    assert [text.split(", after")[0] for text in said] == ["Still waiting for y to reach 0.5"]


class Counts:
    def __init__(self, value, name):
        self.value, self.name = value, name

    def set(self, value):
        self.value = value
        return NullStatus()

    def read(self):
        return {self.name: {"value": self.value, "timestamp": 0.0}}

    def describe(self):
        return {self.name: {"source": "test", "dtype": "integer", "shape": []}}


def counts(kind, value, name="counts"):
    if kind == "bare":
        return Counts(value, name)
    signal = pytest.importorskip("ophyd_async.core").soft_signal_rw(int, value, name=name)
    call_in_bluesky_event_loop(signal.connect())
    return signal


@pytest.mark.parametrize("kind", ["bare", "ophyd-async"])
@pytest.mark.parametrize(
    ("start", "top", "bounds"), [(50, 61, (0, 100)), (1, 4, (0, 6)), (0, 12, None)]
)
@usually
def test_whole_numbers_find_their_top(RE, new_lab, kind, start, top, bounds):
    seen, dac, x = sets(RE), counts(kind, start), SoftPositioner(name="x", init_pos=0.3)
    width = 2 * (top - start)

    def light():
        return np.exp(-(((seen.get("counts", [start])[-1] - top) / width) ** 2) - x.position**2)

    lab, bounds = new_lab(), {"counts": bounds or (None, None), "x": (-1, 1)}
    RE(focal([SynSignal(light, name="light")], [dac, x], evaluations=60, bounds=bounds), lab)
    always({type(value) for value in seen["counts"]} == {int}, "it gets whole numbers")
    assert seen["counts"][-1] == top
    np.testing.assert_allclose(np.diag(lab.events["result"][0]["matrix"]), [2 / width**2, 2], 0.2)


def test_rounding_goes_nowhere_that_was_ruled_out(RE):
    def allowed(point):
        return point[0] + point[1] < 20.6

    def light():
        places.append((a.value, b.value))
        return 500 - (a.value - 14) ** 2 - (b.value - 12) ** 2

    a, b, seen, places = Counts(5, "a"), Counts(9, "b"), sets(RE), []
    devices = [SynSignal(light, name="light")], [a, b]
    options = {"bounds": (2.4, 11.6), "allowed": allowed, "max_move": 2.9}
    RE(focal(*devices, evaluations=60, approach={"a": 0.4}, **options))
    RE(characterise(*devices, shots=10, max_wait=0.01, step=3, **options))
    assert all(map(allowed, places))
    assert 3 <= np.min(places) < np.max(places) == 11
    assert max(np.abs(np.diff(moves)).max() for moves in seen.values()) == 2


@pytest.mark.parametrize(
    ("keyword", "value"), [("bounds", {"counts": (5.5, 5.5)}), ("max_move", 0.5)]
)
def test_keywords_that_leave_no_whole_number_are_refused(RE, keyword, value):
    seen, controls = sets(RE), [Counts(5, "counts"), SoftPositioner(name="x", init_pos=0.0)]
    with pytest.raises(ValueError, match=f"counts takes only whole numbers.*{keyword}"):
        RE(focal([SynSignal(name="light")], controls, evaluations=9, **{keyword: value}))
    assert not seen


def test_a_motor_that_only_happens_to_read_a_whole_number_is_not_rounded(RE):
    motors = SynAxis(name="x"), SoftPositioner(name="y", init_pos=0), Signal(name="z", value=0)
    assert "integer" in {motor.describe()[motor.name]["dtype"] for motor in motors}
    seen = sets(RE)
    RE(focal([SynSignal(name="light")], motors, evaluations=12, bounds=(-0.9, 0.9)))
    assert all(any(seen[name]) for name in "xyz")
