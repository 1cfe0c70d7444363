import pickle

import numpy as np
import pytest
from bluesky.plan_stubs import mv
from bluesky.preprocessors import relative_set_wrapper, reset_positions_wrapper
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.utils import Msg
from ophyd import Signal, SoftPositioner
from ophyd.sim import SynSignal

from designs import Design
from focal_orch import recover_hessian
from focal_orch._runs import StoredRun, read_history, stored_result
from focal_orch.plans import characterise, focal, reoptimise, resume, scan_modes
from seeds import SEED

RUN = {"evaluations": 160, "seed": SEED + 1}


class Stage(SoftPositioner):
    def read(self):
        return {self.name: {"value": self.position, "timestamp": 0.0}}

    def describe(self):
        return {self.name: {"source": "test", "dtype": "number", "shape": []}}


class Monitor(Signal):
    """Reads the first knob, and from its trigger `trips_at` on, too much wherever that is."""

    def __init__(self, knobs):
        super().__init__(name="loss", value=0.0)
        self.knobs, self.triggers, self.trips_at = knobs, 0, np.inf

    def trigger(self):
        self.triggers += 1
        self.put(9.0 if self.triggers >= self.trips_at else float(-self.knobs.value[0]))
        return super().trigger()


@pytest.fixture
def documents(RE):
    RE.subscribe(lambda *pair: kept.append(pair))
    kept = []
    return kept


@pytest.fixture
def settings(RE):
    """Every value that is sent to a device."""

    def note(msg: Msg):
        sent.extend(msg.args[:1] * (msg.command == "set"))

    sent, RE.msg_hook = [], note
    return sent


def right_of(edge):
    return lambda x: x[0] > edge


def test_motors_give_their_names_and_units_and_one_is_held_by_name(RE, lab, documents):
    motors = [
        Stage(name=name, egu=unit, init_pos=0.2, limits=(-1, 1))
        for name, unit in (("delay", "fs"), ("tilt", "°"), ("gap", ""))
    ]
    delay, tilt, gap = motors
    light = SynSignal(lambda: np.exp(-(delay.position**2) - 3 * gap.position**2), name="light")
    RE(focal([light], motors, x0={"gap": -0.1}, bounds={tilt: (0.5, 0.5)}, **RUN))
    assert lab.start["focal"]["settings"]["x0"] == [0.2, 0.5, -0.1]
    assert set(lab.column("tilt")) == {0.5}
    assert np.shape(lab.column("setpoint")) == (160, 3)

    RE(resume(list(documents), [light], motors, evaluations=200))
    for result in stored_result(StoredRun(documents)), recover_hessian(documents):
        assert (result.names, result.units) == (("delay", "tilt", "gap"), ("fs", "°", ""))
        np.testing.assert_allclose(result.matrix, np.diag([2, 0, 6]), atol=0.2)
    RE(scan_modes(list(documents), [light], motors, points=7, repeats=2))
    assert lab.events["findings"][0]["mode"] == [1, 2]
    assert set(lab.column("tilt")) == {0.5}


def test_on_abort_by_name_moves_those_controls_alone(RE, lab):
    lab.diode.faults = dict.fromkeys(range(20, 40), np.nan)
    with pytest.raises(RuntimeError, match="bad readings"):
        RE(focal(*lab.devices, names=["a", "b"], on_abort={"b": 2}, **RUN))
    assert lab.knobs.value.tolist() == [lab.column("setpoint")[-1][0], 2]


def test_no_plan_sends_a_forbidden_setting(RE, lab, documents, settings):
    allowed = right_of(0.1)
    lab.diode.faults = dict.fromkeys(range(60, 70), np.nan)
    with pytest.raises(RuntimeError, match="bad readings"):
        RE(focal(*lab.devices, allowed=allowed, on_abort="best", **RUN))
    with pytest.raises(ValueError, match="Give it again"):
        RE(resume(list(documents), *lab.devices))
    RE(resume(list(documents), *lab.devices, allowed=allowed))
    assert lab.diode.triggers == 160
    np.testing.assert_allclose(lab.knobs.value, [0.1, 0], atol=0.03)
    assert "allowed region" in lab.events["result"][0]["warnings"]

    run = list(documents)
    for plan, keywords in (scan_modes, {"modes": [2], "repeats": 2}), (reoptimise, {}):
        with pytest.raises(ValueError, match="Give it again"):
            RE(plan(run, *lab.devices))
        RE(plan(run, *lab.devices, allowed=allowed, **keywords))
    RE(characterise(*lab.devices, shots=10, max_wait=0.01, allowed=allowed, step=1))
    assert {tuple(point) for point in lab.column("setpoint")} <= set(map(tuple, settings))
    assert all(map(allowed, settings))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"allowed": right_of(1)}, "start.*is not allowed"),
        ({"allowed": right_of(0), "on_abort": [-1, 0]}, "on_abort.*is not allowed"),
        ({"allowed": right_of(1), "x0": [1.5, 0], "on_abort": "start"}, "on_abort.*not allowed"),
        ({"names": ["a", "b"], "on_abort": {"c": 0}}, "on_abort names 'c'"),
        ({"limits": {"los": (0, 1)}}, "'los'.*fields: diode, knobs"),
        ({"limits": {"diode": 5}}, r"\(low, high\)"),
        ({"limits": {"diode": (2, 1)}}, r"\(low, high\)"),
    ],
)
def test_unsafe_arguments_are_refused_before_anything_moves(RE, lab, keywords, message):
    with pytest.raises(ValueError, match=message):
        RE(focal(*lab.devices, **keywords, **RUN))
    assert (lab.knobs.moves, lab.start) == (0, None)


def test_shots_beyond_limits_are_marked_and_a_streak_stops_safely_and_resumes(RE, lab, documents):
    monitor = Monitor(lab.knobs)
    devices, monitor.trips_at = ([lab.diode, monitor], lab.knobs), 120
    limits = {"loss": (None, 0.2)}
    with pytest.raises(RuntimeError, match=r"loss: 9 is outside its limits.*resume"):
        RE(focal(*devices, objective="diode", limits=limits, evaluations=260, seed=SEED + 1))
    good = [shot for shot in lab.told if not shot["fault"]]
    assert lab.knobs.value.tolist() == good[-1]["setpoint"]

    monitor.trips_at = np.inf
    RE(resume(list(documents), *devices))
    beyond = np.array(lab.column("loss")) > 0.2
    assert lab.column("beyond_limits") == beyond.tolist()
    assert read_history(documents).shots.beyond.tolist() == beyond.tolist()
    assert np.isnan(lab.column("objective")).tolist() == beyond.tolist()
    result = recover_hessian(documents)
    assert result.trusted
    np.testing.assert_allclose(result.matrix, np.diag([2, 6]), atol=0.2)

    before = len(lab.told)
    RE(scan_modes(list(documents), *devices, modes=[2], loss=0.3, repeats=2))
    assert 0 < sum(lab.column("beyond_limits")[before:]) < 4
    assert lab.events["findings"][0]["curvature"][0] == pytest.approx(2, rel=0.05)


def test_a_monitor_that_gives_no_number_is_not_taken_to_be_within_its_limits(RE, lab):
    monitor = Signal(name="loss", value=np.nan)
    with pytest.raises(RuntimeError, match="loss: it gave no number"):
        RE(
            focal(
                [lab.diode, monitor], lab.knobs, objective="diode", limits={monitor: (0, 1)}, **RUN
            )
        )
    assert not any(lab.column("beyond_limits"))


def moves_of(motor):
    motor.subscribe(lambda value, **_: seen.append(value), run=False)
    seen = []
    return seen


@pytest.mark.parametrize("plan", [scan_modes, reoptimise])
def test_a_result_remembers_its_bounds_and_held_controls_and_asks_for_its_function(RE, lab, plan):
    design, allowed = Design(300, n=1, width=0.1), right_of(-0.15)
    design.centre, design.points = np.array([0, 0.5]), np.insert(design.points, 1, 0.5, axis=1)
    values = lab.diode.truth(design.points) + 0.001 * design.noise
    result = design.fit(values, bounds=[(-1, 0.2), (0.5, 0.5)], allowed=allowed)
    with pytest.raises(ValueError, match="Give it again"):
        RE(plan(result, *lab.devices))
    RE(plan(pickle.loads(pickle.dumps(result)), *lab.devices, allowed=allowed, loss=1))
    low, high = np.quantile(lab.column("setpoint"), [0, 1], axis=0)
    assert -0.15 < low[0] < -0.13 and high[0] == pytest.approx(0.2)
    assert low[1] == high[1] == 0.5


def test_a_result_is_not_sent_to_its_motors_in_another_order(RE):
    design = Design(300, n=2)
    result = design.fit(np.exp(-np.square(design.points) @ [1, 2]), names=["x", "y"])
    motors = [Stage(name=name, init_pos=0) for name in "yx"]
    with pytest.raises(ValueError, match="in the order x, y"):
        RE(scan_modes(result, [SynSignal(lambda: 1, name="light")], motors))


@pytest.mark.parametrize("only", [False, True])
def test_a_wrapper_that_makes_moves_relative_is_refused_before_they_are_made(RE, only):
    x = Stage(name="x", init_pos=10.0)
    seen, light = moves_of(x), SynSignal(lambda: -((x.position - 10.2) ** 2), name="light")
    plan = focal([light], [x], evaluations=60, bounds=(9, 11), on_abort="start")
    with pytest.raises(ValueError, match="relative_set_wrapper, changes the moves of x"):
        RE(relative_set_wrapper(plan, [x] if only else None))
    assert not seen
    RE(reset_positions_wrapper(focal([light], [x], evaluations=60, bounds=(9, 11))))
    assert seen[-2] == pytest.approx(10.2, abs=0.01) and x.position == 10
    RE(relative_set_wrapper(mv(x, 1)))
    assert x.position == 11


def test_on_abort_does_not_go_back_to_a_start_that_is_out_of_bounds(RE, lab, caplog):
    lab.diode.faults = dict.fromkeys(range(5, 20), np.nan)
    with pytest.raises(RuntimeError, match="bad readings"):
        RE(focal(*lab.devices, x0=0, bounds=(-1, 0.25), on_abort="start", **RUN))
    assert lab.knobs.value.tolist() == [0.25, -0.5]
    assert "on_abort stops at the bounds" in caplog.text


def test_no_shot_strands_an_ophyd_async_motor_on_its_soft_limit(RE, lab, rng):
    core = pytest.importorskip("ophyd_async.core")
    from ophyd_async.epics.motor import Motor

    motor, sent = Motor("NOWHERE:", name="arm"), [1.0]
    call_in_bluesky_event_loop(motor.connect(mock=True))
    for signal in motor.high_limit_travel, motor.dial_high_limit_travel, motor.user_readback:
        core.set_mock_value(signal, 1)
    core.set_mock_value(motor.deadband, 0.01)

    def arrive(value):
        sent.append(value)
        core.set_mock_value(motor.user_readback, value + rng.uniform(-0.009, 0.009))

    core.callback_on_mock_put(motor.user_setpoint, arrive)
    light = SynSignal(lambda: np.exp(-((sent[-1] - 1.05) ** 2)), name="light")
    RE(focal([light], [motor], evaluations=150, bounds=(0, 1), on_abort=[1]))  # from its limit
    assert not any(lab.column("fault"))
    assert min(sent) >= 0.01 and max(sent[1:]) == 0.99
    assert lab.start["focal"]["handling"]["on_abort"] == [0.99]
    RE(mv(motor, 0.5))


@pytest.mark.slow
def test_a_resume_narrows_the_bounds_for_good_and_never_widens_them(RE, lab, documents, settings):
    RE(focal(*lab.devices, bounds=(-1, 1), **RUN))
    with pytest.raises(ValueError, match="control 1 no room"):
        RE(resume(list(documents), *lab.devices, evaluations=300, bounds=[(-1, 1), (0.0, 0.0)]))
    settings.clear()
    RE(resume(list(documents), *lab.devices, evaluations=300, bounds=[(0.1, 2), (-2, 2)]))
    RE(resume(list(documents), *lab.devices, evaluations=340))
    stored = lab.start["focal"]["settings"]
    assert (stored["low"], stored["high"]) == ([0.1, -1], [1, 1])
    assert {*map(tuple, lab.column("setpoint")[-180:])} <= {*map(tuple, settings)}
    assert np.min(settings, axis=0)[0] >= 0.1
    assert not recover_hessian(documents).trusted


def test_a_resume_has_todays_run_engine_metadata_and_the_runs_own(RE, lab, documents):
    RE.md.update(shift="day", tiled_access_tags=["one"], sample="none", gone="kept")
    given = {"sample": "BBO", "data_session": "one"}
    RE(focal(*lab.devices, evaluations=10, md=given))
    del RE.md["gone"]
    for evaluations, today in (20, "two"), (30, "three"):
        RE.md.update(shift=today, tiled_access_tags=[today], data_session=today)
        RE(resume(list(documents), *lab.devices, evaluations=evaluations))
        keys = "shift", "tiled_access_tags", "data_session", "sample", "gone"
        assert [lab.start[key] for key in keys] == [today, [today], today, "BBO", "kept"]
