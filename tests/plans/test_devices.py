"""Other people's devices."""

import numpy as np
import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.simulators import summarize_plan
from ophyd import SoftPositioner
from ophyd.sim import NullStatus, SynAxis, SynSignal

from focal_orch import recover_hessian
from focal_orch.plans import focal
from seeds import SEED


@pytest.mark.slow
def test_scalar_motors_and_a_ratio_are_recovered_without_the_function(RE, lab, store):
    # The names of two of the plan's own fields, and common ones on an optical table.
    stage = SynAxis(name="stage")
    lens = SoftPositioner(name="objective", limits=(-1, 0.6), init_pos=0.0)
    rng = np.random.default_rng(SEED)
    reference = SynSignal(lambda: rng.uniform(1, 2), name="reference")

    def doubled():
        return reference.get() * np.exp(-((stage.position - 0.1) ** 2) - 2 * lens.position**2)

    signal = SynSignal(doubled, name="signal")
    with pytest.raises(ValueError, match=r"give objective=.*reference, signal"):
        RE(focal([reference, signal], [stage, lens], evaluations=10))
    ratio = {"objective": lambda readings: readings["signal"] / readings["reference"]}
    (uid,) = RE(focal([reference, signal], [stage, lens], evaluations=300, seed=SEED + 1, **ratio))
    settings = lab.start["focal"]["settings"]
    assert (settings["low"], settings["high"]) == ([None, -1], [None, 0.6])
    assert not any(lab.column("focal_fault"))
    result = recover_hessian(store.catalog[uid])
    np.testing.assert_allclose(result.eigenvalues, [4, 2], rtol=0.2)
    np.testing.assert_allclose([stage.position, lens.position], result.optimum, atol=1e-12)


def test_one_scalar_motor_needs_no_list(RE, lab):
    motor = SynAxis(name="motor")
    RE(focal(SynSignal(lambda: -(motor.position**2), name="peak"), motor, evaluations=10))
    assert [[position] for position in lab.column("motor_setpoint")] == lab.column("setpoint")


def test_ophyd_async_motors(RE, lab, capsys):
    sim = pytest.importorskip("ophyd_async.sim")
    motors = [sim.SimMotor(name=name, instant=True) for name in "xy"]
    for motor in motors:
        call_in_bluesky_event_loop(motor.connect())
    summarize_plan(focal([motors[0]], motors, evaluations=4, survey=0))
    assert capsys.readouterr().out.count("y ->") == 5

    def bowl(readings):
        return (readings["x"] - 0.2) ** 2 + 3 * (readings["y"] + 0.1) ** 2

    RE(focal([motors[0]], motors, objective=bowl, maximize=False, evaluations=200, seed=SEED + 1))
    assert [[e["x"], e["y"]] for e in lab.events["primary"]] == lab.column("setpoint")
    np.testing.assert_allclose(lab.column("eigenvalues", "result"), [[6, 2]], rtol=0.05)


def test_the_travel_of_an_ophyd_async_motor_is_the_default_bounds(RE, lab):
    core = pytest.importorskip("ophyd_async.core")
    from ophyd_async.epics.motor import Motor

    motor = Motor("NOWHERE:", name="arm")
    call_in_bluesky_event_loop(motor.connect(mock=True))
    for signal, value in (motor.low_limit_travel, -0.5), (motor.high_limit_travel, 3.0):
        core.set_mock_value(signal, value)
    RE(focal([motor], [motor], evaluations=5))
    settings = lab.start["focal"]["settings"]
    assert settings["low"] + settings["high"] == pytest.approx([-0.4965, 2.9965])  # just inside


def test_a_control_that_cannot_be_read_needs_a_start(RE, lab):
    class Blind:
        name, set = "blind", lab.knobs.set

    with pytest.raises(ValueError, match="give x0"):
        RE(focal([lab.diode], Blind(), evaluations=10))
    RE(focal([lab.diode], Blind(), evaluations=10, x0=[0.1, 0.2]))
    assert lab.column("objective") == pytest.approx(lab.diode.truth(lab.column("setpoint")))


def test_things_that_are_not_devices_are_refused(RE, lab):
    for detectors, controls, cause in [
        ([], lab.knobs, "at least one"),
        (["diode"], lab.knobs, "Readable"),
        ([lab.diode], lab.diode, "Movable"),
        ([lab.diode], [lab.knobs, lab.knobs], "same name twice"),
        ([lab.diode], [lab.knobs, SynAxis(name="motor")], "knobs has the shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            RE(focal(detectors, controls, evaluations=10))


def test_a_control_that_needs_a_trigger_gets_one(RE, lab):
    class Encoder(SoftPositioner):
        latched = 0.0

        def trigger(self):
            self.latched = self.position
            return NullStatus()

        def read(self):
            return {self.name: {"value": self.latched, "timestamp": 0.0}}

    RE(focal([lab.diode], Encoder(name="arm", init_pos=0.0), evaluations=5))
    assert [[position] for position in lab.column("arm")] == lab.column("setpoint")


def test_an_array_may_declare_a_pair_of_limits_for_each_entry(RE, lab):
    lab.knobs.value, lab.knobs.limits = np.zeros(3), [(-1, 1), (-2, 2), (0, 3)]
    RE(focal(SynSignal(lambda: 1.0, name="flat"), lab.knobs, evaluations=5))
    settings = lab.start["focal"]["settings"]
    assert (settings["low"], settings["high"]) == ([-1, -2, 0], [1, 2, 3])


def test_a_positioner_starts_where_it_is_whatever_its_fields_are_called(RE, lab):
    class Unhinted(SynAxis):
        hints = property(lambda self: {"fields": []})

    motor = Unhinted(name="motor", value=0.7)
    motor.readback.name = "encoder"
    RE(focal([lab.diode], motor, evaluations=5))
    assert lab.start["focal"]["settings"]["x0"] == [0.7]
