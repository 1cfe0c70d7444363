"""Which controls are set, to what kind of number, and what is said while they move."""

import logging
import threading

import numpy as np
import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.utils import RunEngineInterrupted
from ophyd import Component, PVPositioner, PVPositionerIsClose, Signal, SoftPositioner
from ophyd.sim import NullStatus, SynAxis, SynSignal
from ophyd.status import Status

from focal_orch import recover_hessian
from focal_orch.plans import _actions, characterise, focal, lock, reoptimise, scan_modes
from seeds import always, fresh, usually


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
            self.parent.follow(value)


class Supply(PVPositionerIsClose):
    setpoint, readback, atol = Component(Changes, value=0.0), Component(Signal, value=0.0), 1e-6

    def follow(self, value):
        self.readback.put(value + 1e-7)


class AnalogueSupply(PVPositioner):
    setpoint, readback = Component(Changes, value=0.0), Component(Signal, value=0.0)
    done = Component(Signal, value=1)

    def follow(self, value):
        self.done.put(0)
        self.readback.put(value * 1.001)
        self.done.put(1)


@pytest.mark.parametrize("bounds", [(0.25, 0.25), (-1, 1)])
@pytest.mark.parametrize("begins", [0.25, 0.1])
@pytest.mark.parametrize("kind", [Supply, AnalogueSupply])
def test_a_positioner_that_never_finishes_a_null_move_gets_none(RE, lab, kind, bounds, begins):
    def light():
        shots.append(1)
        if len(shots) == 9:
            RE.loop.create_task(RE._request_pause_coro())
        return 1 - x.position**2 - (supply.position - 0.3) ** 2

    supply, x, shots = kind("", name="supply"), SoftPositioner(name="x", init_pos=0.1), []
    supply.setpoint.put(begins)
    options = {"x0": [0.25, 0.1], "bounds": {"supply": bounds, "x": (-1, 1)}, "timeout": 5}
    seen = sets(RE)
    with pytest.raises(RunEngineInterrupted):
        RE(focal([SynSignal(light, name="light")], [supply, x], evaluations=30, **options))
    RE.resume()
    assert lab.column("fault") == [""] * 30
    assert 0 not in np.diff([begins, *seen.get("supply", [])])
    np.testing.assert_allclose(
        lab.column("supply_readback"), np.array(lab.column("setpoint"))[:, 0], atol=2e-3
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


class Levels(Counts):
    def describe(self):
        return {self.name: {"source": "test", "dtype": "array", "shape": [2], "dtype_numpy": "|u1"}}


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


def peak_of_levels(RE, top, width, **keywords):
    """A search of one array of whole numbers: its devices and its documents."""

    def light():
        return np.exp(-np.sum(((levels.value - np.array(top)) / width) ** 2)) + rng.normal(0, 0.003)

    levels, documents, rng = (
        Levels(np.rint(top).astype(int) - 1, "levels"),
        [],
        np.random.default_rng(fresh()),
    )
    devices = [SynSignal(light, name="light")], levels
    RE(focal(*devices, evaluations=150, **keywords), lambda *document: documents.append(document))
    return devices, documents


@pytest.mark.slow
@usually
def test_a_peak_a_few_whole_numbers_wide_is_fitted_where_they_were(RE):
    devices, run = peak_of_levels(RE, top := [50.3, 49.6], 4, bounds=(35, 65))
    result = recover_hessian(run)
    np.testing.assert_allclose(result.matrix, np.eye(2) / 8, atol=0.015)
    np.testing.assert_allclose(result.optimum, top, atol=0.04)
    for plan in lock, reoptimise, scan_modes:
        with pytest.raises(ValueError, match="too few of them wide"):
            RE(plan(run, *devices))


@pytest.mark.slow
@usually
def test_a_scan_along_a_mode_goes_by_the_whole_numbers(RE, lab):
    devices, run = peak_of_levels(RE, [100.3, 99.6], 13, bounds=(50, 150))
    RE(scan_modes(run, *devices, repeats=8))
    np.testing.assert_allclose(lab.events["findings"][-1]["curvature"], 2 / 13**2, rtol=0.06)


def test_a_control_gets_no_number_that_its_type_would_wrap_round(RE):
    seen = sets(RE)
    with pytest.raises(ValueError, match="past what its type holds"):
        peak_of_levels(RE, [250, 3], 30, bounds=(0, 300))
    peak_of_levels(RE, [254, 2], 30, sigma0=20, goal="optimum")
    assert (np.min(seen["levels"]), np.max(seen["levels"])) == (0, 255)


def test_a_control_that_reads_text_is_refused_by_name(RE):
    with pytest.raises(ValueError, match="foil reads 'Cu'"):
        RE(focal([SynSignal(name="light")], [Signal(name="foil", value="Cu")], evaluations=9))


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
