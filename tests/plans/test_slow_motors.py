"""How motors are moved, and where a run leaves them."""

import contextlib

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import SynAxis, SynSignal

from focal_orch import recover_hessian
from focal_orch._runs import StoredRun, generations, read_history
from focal_orch.plans import focal, reoptimise, resume
from focal_orch.plans._resume import safety_of_today
from focal_orch.search._generation import signal_before
from seeds import always, usually

H = np.array([[6.0, 2, 0], [2, 5, -1.5], [0, -1.5, 6]])
START = np.array([0.35, 0.2, -0.3])  # two fifths of the peak


class Table:
    """Stock motors, which may have play, under a beam that may move or fade."""

    def __init__(self, RE, rng, play=0.0):
        self.RE, self.top, self.power, self.play = RE, np.zeros(3), 1.0, play
        self.motors = [SynAxis(name=n, value=x) for n, x in zip("xyz", START, strict=True)]
        self.load, self.moves, self.shots, self.documents = (
            START.copy(),
            [[x] for x in START],
            [],
            [],
        )

        def shoot():
            self.shots.append([len(moves) for moves in self.moves])
            return self.power * self.flux + rng.normal(0, 0.01)

        self.devices = [SynSignal(shoot, name="flux")], self.motors
        self.shots.clear()

    @property
    def flux(self):
        return np.exp(-(self.load - self.top) @ H @ (self.load - self.top) / 2)

    def watch(self, msg):
        if msg.command == "set":
            i, (to,) = self.motors.index(msg.obj), msg.args
            self.load[i] = np.clip(self.load[i], to - self.play, to + self.play)
            self.moves[i] += [to] * bool(to != self.moves[i][-1])

    def run(self, plan, *before, also=lambda *_: None, **keywords):
        self.RE.msg_hook = self.watch
        keywords = {"bounds": (-4, 4)} | keywords if plan is focal else keywords
        record = [lambda *pair: self.documents.append(pair), also]
        self.RE(plan(*before, *self.devices, **keywords), record)

    def stop_at(self, due, **keywords):
        """A search that fails on the first shot whose row is `due`."""

        def stop(name, doc):
            if "flux" in doc.get("data", ()) and due(doc["data"]):
                raise RuntimeError("enough")

        with pytest.raises(RuntimeError, match="enough"):
            self.run(focal, also=stop, **keywords)

    @property
    def result(self):
        return recover_hessian(self.documents)

    @property
    def codes(self):
        return {finding.code for finding in self.result.findings}


@usually
def test_max_move_holds_from_the_first_move_to_the_last_and_in_later_plans(RE, rng):
    table = Table(RE, rng)
    table.run(focal, evaluations=60, x0=-START, max_move={"x": 0.05, "y": 0.1})
    always(len(table.shots) == 60, "a step on the way is no shot")
    table.run(resume, list(table.documents), evaluations=90)
    table.run(reoptimise, table.result, sweeps=1)
    longest = [np.abs(np.diff(moves)).max() for moves in table.moves]
    always(longest[0] <= 0.05 and longest[1] <= 0.1 < longest[2], "no move is too long")
    assert table.flux > 0.98


def test_max_move_goes_from_where_a_motor_was_left_in_a_pause(RE, rng):
    table = Table(RE, rng)

    def pause(name, doc):
        if doc.get("data", {}).get("evaluation") == 12 and len(table.shots) == 12:
            RE.loop.create_task(RE._request_pause_coro(False))

    with contextlib.suppress(RunEngineInterrupted):
        table.run(focal, evaluations=20, max_move=0.1, also=pause)
    table.motors[0].set(3.0)
    table.moves[0] = [3.0]
    RE.resume()
    assert len(table.moves[0]) > 25 and np.abs(np.diff(table.moves[0])).max() <= 0.1


def test_a_start_that_no_short_move_reaches_is_refused_before_any(RE, rng):
    table = Table(RE, rng)
    with pytest.raises(ValueError, match="no steps within max_move"):
        table.run(focal, evaluations=20, x0=2, bounds=(1, 3), max_move=0.1)
    assert list(map(len, table.moves)) == [1, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("max_move", [None, 0.3])
@usually
def test_every_move_ends_from_its_side_within_the_bounds(RE, rng, max_move):
    table, run_ups = Table(RE, rng, play=0.1), np.array([0.25, -0.25, 0.25])
    table.run(focal, evaluations=80, bounds=(-0.7, 0.7), approach=run_ups, max_move=max_move)
    for moves, counts, run_up in zip(table.moves, np.transpose(table.shots), run_ups, strict=True):
        ends = np.array([*counts, len(moves)]) - 1
        always(np.abs(moves).max() <= 0.7, "a run-up keeps to the bounds")
        always(min(np.diff(moves)[ends - 1] / run_up) > 1 - 1e-9, "each move has its run-up")
    assert table.flux > 0.99 and table.result.trusted


@pytest.mark.slow
@usually
def test_the_last_move_allows_for_backlash_that_the_fit_found(RE, rng):
    table = Table(RE, rng, play=0.1)
    table.run(focal, evaluations=200)
    assert "backlash" in table.codes and table.flux > 0.99
    assert table.result.optimum == pytest.approx(table.load, abs=0.03)


@pytest.mark.slow
@usually
def test_the_slowest_motor_is_spared(RE, rng):
    travel = []
    for speeds in (1, 30, 30), (30, 1, 1):
        table = Table(RE, rng)
        for motor, speed in zip(table.motors, speeds, strict=True):
            motor.velocity.put(speed)
        table.run(focal, evaluations=120)
        travel.append(np.abs(np.diff(table.moves[0])).sum())
    assert travel[0] < 0.7 * travel[1]


@usually
def test_on_abort_best_goes_to_the_best_shot_even_if_that_one_stopped_the_run(RE, rng):
    table = Table(RE, rng)
    table.stop_at(lambda row: row["flux"] > 0.85, evaluations=100, on_abort="best")
    assert table.flux > 0.82


@pytest.mark.slow
@usually
def test_a_run_that_met_its_target_stays_there_and_can_be_extended(RE, rng):
    table = Table(RE, rng)
    table.run(focal, evaluations=100, target=0.8)
    always("target_met" in table.codes, "it says so")
    assert len(table.shots) < 40 and table.flux > 0.77
    table.run(resume, list(table.documents), evaluations=100)
    assert len(table.shots) == 100 and table.flux > 0.99 and table.result.trusted


@pytest.mark.slow
@pytest.mark.parametrize("first", [100, 500])
@pytest.mark.parametrize(("shift", "power"), [(0, 1), (0, 0.7), (0.4, 1), (1, 0.8)])
@usually
def test_a_resume_finds_an_optimum_that_has_moved_and_no_other(RE, rng, first, shift, power):
    table = Table(RE, rng)
    table.run(focal, evaluations=first)
    table.top, table.power = shift * START, power
    table.run(resume, list(table.documents), evaluations=first + 60)
    assert ("moved" in table.codes) == bool(shift) and table.flux > 0.98
    stored = [doc["data"] for _, doc in table.documents if "optimum" in doc.get("data", ())]
    always(stored[-1]["optimum"] == table.result.optimum.tolist(), "the shots alone give it")
    assert table.result.signal == pytest.approx(power, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 4, 9, 14])
@usually
def test_a_run_that_had_hardly_begun_goes_on_under_a_weaker_source(RE, rng, shots):
    table = Table(RE, rng)
    table.stop_at(lambda row: row["evaluation"] == shots, evaluations=80)
    table.power = 0.4
    table.run(resume, list(table.documents))
    assert table.flux > 0.95 and table.result.signal == pytest.approx(0.4, abs=0.04)


@pytest.mark.slow
@usually
def test_a_target_that_was_met_before_a_resume_is_not_met_now(RE, rng):
    table = Table(RE, rng)
    table.stop_at(lambda row: row["stage"] == "target", evaluations=100, target=0.8)
    table.top = -START
    table.run(resume, list(table.documents))
    assert table.flux > 0.77


@pytest.mark.slow
def test_a_resume_may_rule_out_the_old_start_but_not_the_room_for_a_run_up(RE, rng):
    table = Table(RE, rng)
    table.run(focal, evaluations=60, approach={"y": 0.3})
    with pytest.raises(ValueError, match="less than half the range of y"):
        table.run(resume, list(table.documents), evaluations=90, bounds={"y": (-0.2, 0.2)})
    before = len(table.moves[0])
    table.run(resume, list(table.documents), evaluations=90, allowed=lambda x: x[0] < 0.15)
    assert len(table.shots) == 90 and max(table.moves[0][before:]) < 0.15


@pytest.mark.slow
@usually
def test_a_resume_too_short_to_look_does_not_trust_an_optimum_that_now_reads_worse(RE, rng):
    table = Table(RE, rng)
    table.run(focal, evaluations=100)
    table.top = 0.5 * START
    table.run(resume, list(table.documents), evaluations=104)
    assert "moved" in table.codes and not table.result.trusted
    assert table.result.signal == pytest.approx(table.flux, abs=0.04)


@pytest.mark.slow
@usually
def test_the_gain_goes_by_todays_start_once_the_optimum_has_moved(RE, rng):
    table = Table(RE, rng)
    table.run(focal, evaluations=60)
    table.top, table.power = START, 3
    table.run(resume, list(table.documents), evaluations=90)
    rows = [doc["data"] for _, doc in table.documents if "flux" in doc.get("data", ())]
    then, now = np.array_split([row["flux"] for row in rows if row["stage"] == "start"], 2)
    before = signal_before(generations(read_history(table.documents)), "")[1]
    assert before == pytest.approx(now.mean(), abs=0.02) != then.mean()


def test_a_bench_with_another_approach_is_not_passed_over_in_silence(RE, rng, caplog):
    table = Table(RE, rng)
    table.run(focal, evaluations=20, approach={"y": 0.3})
    for approach, warned in ({"y": 0.3}, False), ({"y": -0.3}, True):
        caplog.clear()
        assert not safety_of_today({"approach": approach}, StoredRun(table.documents))
        assert ("keeps the run's own `approach`" in caplog.text) == warned


def test_an_idle_motor_with_no_bounds_gets_a_warning_and_goes_by_max_move(RE, rng, caplog):
    table = Table(RE, rng)
    table.devices = [SynSignal(lambda: 1 / (1 + table.load[0] ** 2), name="flux")], table.motors[:2]
    table.run(focal, evaluations=30, bounds={"x": (-4, 4)}, max_move={"y": 0.02})
    assert "may try y thousands of units away" in caplog.text
    assert 0.5 < np.abs(np.array(table.moves[1]) - START[1]).max() < 2.5
