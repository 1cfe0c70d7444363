"""Hardware that plays a table."""

import asyncio
import contextlib
import itertools
import re
import threading
import time

import numpy as np
import pytest
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.simulators import summarize_plan
from bluesky.utils import RunEngineInterrupted
from event_model import DocumentNames, schema_validators
from ophyd import Signal
from ophyd.sim import NullStatus, SynSignal

from designs import miss
from focal_orch import Basis, learn_hessian, recover_hessian
from focal_orch.devices import Sequencer, simulated_bench
from focal_orch.plans import characterise, focal, lock, reoptimise, resume, scan_modes
from focal_orch.plans._actions import Fault
from focal_orch.views import export, write_report
from seeds import SEED, always, first_that, fresh, usually

START = [0.5, -0.5]
SEARCH = {"x0": START, "bounds": (-2, 2), "evaluations": 200, "seed": SEED + 1}
SHORT = SEARCH | {"evaluations": 12, "population": 6, "survey": 0, "retake": 2}


def peak(points):
    return np.exp(-(np.square(points) @ [1.0, 3.0]))


class Table:
    """The function behind a Sequencer. `replies` maps a table's number to what it does instead."""

    def __init__(self, capacity=20, noise=0.0):
        self.played, self.replies, self.shift, self.noise = [], {}, np.zeros(2), noise
        self.rng = np.random.default_rng(fresh())
        self.shaper = Sequencer(self, n=2, capacity=capacity)
        self.devices = [self.shaper], self.shaper

    def __call__(self, table):
        self.played.append(table)
        readings = peak(table - self.shift) + self.noise * self.rng.standard_normal(len(table))
        return self.replies.get(len(self.played), lambda same: same)(readings)

    @property
    def rows(self):
        return np.vstack(self.played)


class BarePlayer:
    """It can only play a table, and says nothing of itself."""

    name = "player"

    def __init__(self):
        self.table, self.played, self.on_play = None, [], lambda table: None

    def prepare(self, table):
        self.table = table
        return NullStatus()

    def kickoff(self):
        self.played.append(self.table)
        self.on_play(self.table)
        return NullStatus()

    def complete(self):
        return NullStatus()


class BareDigitiser:
    """An older flyer of asyncio: single events, a named stream, no clock, and a growing buffer."""

    name = "digitiser"

    def __init__(self, player):
        self.buffer, self.armed, player.on_play = [], False, self.see

    def see(self, table):
        self.buffer += peak(table).tolist() * self.armed
        self.armed = False

    def kickoff(self):
        self.armed = True
        return NullStatus()

    def complete(self):
        return NullStatus()

    async def describe_collect(self):
        return {"fly": {"volts": {"source": "test", "dtype": "number", "shape": []}}}

    async def collect(self):
        while self.buffer:
            yield {"data": {"volts": self.buffer.pop(0)}, "timestamps": {"volts": 0.0}, "time": 0}


def bare():
    player = BarePlayer()
    return [BareDigitiser(player)], player


def finish(RE, plan, lab):
    go, token = lambda: RE(plan), RE.subscribe(lab)
    while True:
        with contextlib.suppress(RunEngineInterrupted):
            go()
        if RE.state == "idle":
            return RE.unsubscribe(token)
        go = RE.resume


def test_every_shot_is_a_row_with_its_own_time(RE, lab, store):
    table, commands = Table(capacity=10), set()
    RE.msg_hook = lambda msg: commands.add(msg.command)
    (uid,) = RE(focal(*table.devices, **SEARCH))

    assert {"prepare", "kickoff", "complete", "collect"} <= commands
    assert max(map(len, table.played)) == 10 and len(table.played) < 35
    for page in lab.pages:
        schema_validators[DocumentNames.event_page].validate(page)
    assert len({uid for page in lab.pages for uid in page["uid"]}) == 200
    rows = store.catalog[uid]["primary"].read()
    assert rows["evaluation"].values.tolist() == list(range(1, 201))
    np.testing.assert_array_equal(rows["setpoint"], table.rows[:200])
    np.testing.assert_array_equal(rows["shaper_signal"], rows["objective"])
    np.testing.assert_allclose(rows["objective"], peak(table.rows[:200]))
    assert np.all(np.diff(rows["time"]) > 0)
    (stored,) = lab.events["result"]
    np.testing.assert_array_equal(table.rows[-1], stored["optimum"])
    np.testing.assert_allclose(recover_hessian(store.catalog[uid]).matrix, stored["matrix"])


@pytest.mark.slow
@usually
def test_devices_need_only_the_protocols(RE, new_lab):
    detectors, player = bare()
    finish(RE, focal(detectors, player, burst=9, **SEARCH | {"seed": fresh()}), lab := new_lab())
    (result,) = lab.events["result"]
    always(max(map(len, player.played)) == 9, "burst is the most rows")
    always(np.array_equal(player.played[-1][-1], result["optimum"]), "it ends on the optimum")
    times = np.concatenate([page["time"] for page in lab.pages])
    always(np.all(np.diff(times) > 0) and times[0] > lab.start["time"], "the times are ours")
    assert result["trusted"] and miss(result["matrix"], np.diag([2, 6])) < 0.05


def test_a_motor_that_flies_is_still_moved_shot_by_shot(RE, lab):
    lab.knobs.prepare = lab.knobs.kickoff = lab.knobs.complete = pytest.fail
    lab.diode.kickoff = lab.diode.complete = lab.diode.collect = pytest.fail
    lab.diode.describe_collect = pytest.fail
    RE(focal(*lab.devices, evaluations=10))
    assert lab.diode.triggers == 10


@pytest.mark.parametrize("interruption", ["pause", "suspension"])
@pytest.mark.parametrize("devices", [lambda: Table(4).devices, bare], ids=["sequencer", "bare"])
@pytest.mark.slow
def test_an_interruption_at_any_message_costs_one_burst_at_most(RE, new_lab, devices, interruption):
    def interrupt():
        if interruption == "pause":
            RE.loop.create_task(RE._request_pause_coro(False))
        else:
            RE.request_suspend(lambda: asyncio.sleep(0))

    messages = []
    RE.msg_hook = messages.append
    finish(RE, focal(*devices(), burst=4, **SHORT), clean := new_lab())
    commands = [msg.command for msg in messages]
    for number in range(commands.index("prepare") - 1, commands.index("collect") + 30):
        count, sent = itertools.count(), []

        def hook(msg, number=number, count=count, sent=sent, loaded=[]):  # noqa: B006
            if msg.command == "prepare":
                loaded[:] = msg.args[0]
            elif msg.command == "kickoff" and hasattr(msg.obj, "prepare"):
                sent.extend(loaded)
            return next(count) == number and interrupt()

        RE.msg_hook = hook
        finish(RE, focal(*devices(), burst=4, **SHORT), lab := new_lab())
        np.testing.assert_array_equal([e["setpoint"] for e in lab.told], clean.column("setpoint"))
        assert [event["objective"] for event in lab.told] == clean.column("objective")
        assert lab.seq_nums["primary"] == list(range(1, len(lab.events["primary"]) + 1))
        assert len(sent) <= 12 + 4 + 1  # The last may only show the optimum.


def test_a_pause_does_not_wait_for_the_burst(RE, lab):
    table, release = Table(), threading.Event()

    def stalled(readings):
        RE.request_pause()
        assert release.wait(60)
        return 0 * readings  # Somebody blocked the beam meanwhile.

    table.replies[3] = stalled
    with pytest.raises(RunEngineInterrupted):
        RE(focal(*table.devices, **SEARCH))
    release.set()
    RE.resume()
    np.testing.assert_allclose(lab.column("objective"), peak(lab.column("setpoint")))
    np.testing.assert_array_equal(table.played[2], table.played[3])


@pytest.mark.slow
def test_a_suspender_that_trips_just_after_a_dark_burst_takes_it_back_whole(RE, lab):
    table, loads = Table(), itertools.count(1)
    table.replies[8] = lambda readings: 0 * readings
    RE.msg_hook = lambda msg: (
        msg.command == "prepare"
        and next(loads) == 9
        and RE.request_suspend(lambda: asyncio.sleep(0))
    )
    RE(focal(*table.devices, retake=1, **SEARCH))
    assert len(lab.events["discarded"]) == len(table.played[7]) > 1 and len(lab.told) == 200
    assert min(event["objective"] for event in lab.told) > 0


def test_an_abort_stops_the_burst_and_parks(RE, lab):
    table, stopped = Table(), threading.Event()
    table.shaper.stop = lambda success=False: stopped.set()
    table.replies[3] = lambda readings: (RE.request_pause(), stopped.wait(60), readings)[-1]
    with pytest.raises(RunEngineInterrupted):
        RE(focal(*table.devices, on_abort=[1, 1], **SEARCH))
    RE.abort()
    assert stopped.is_set() and table.played[-1].tolist() == [[1, 1]]
    assert len(lab.events["primary"]) == len(table.played[0]) + len(table.played[1])


def test_a_nan_is_one_bad_shot_and_a_failed_burst_is_one_too(RE, lab):
    table = Table()
    table.replies[4] = lambda readings: np.where(np.arange(len(readings)) == 1, np.nan, readings)
    table.replies[7] = lambda readings: 1 / 0
    RE(focal(*table.devices, **SEARCH))
    missed, failed = (fault for fault in lab.column("fault") if fault)
    assert "was nan" in missed and failed.startswith("shaper: ZeroDivisionError")
    assert len(lab.events["primary"]) == 200 and np.isnan(lab.column("objective")).sum() == 2


@pytest.mark.slow
def test_dark_bursts_stop_the_run_which_then_resumes(RE, lab):
    table, documents = Table(), []
    table.replies = dict.fromkeys(range(4, 14), lambda readings: readings * np.nan)
    RE.subscribe(lambda *pair: documents.append(pair))
    with pytest.raises(RuntimeError, match="bad readings in a row"):
        RE(focal(*table.devices, **SEARCH))
    smaller = Table(capacity=7)
    RE(resume(list(documents), *smaller.devices))
    assert lab.column("evaluation") == list(range(1, 201)) and max(map(len, smaller.played)) == 7


@pytest.mark.parametrize("reply", [lambda r: r[1:], lambda r: [*r, 0], lambda r: None, np.mean])
def test_a_reply_of_the_wrong_length_is_an_error(RE, lab, reply):
    table = Table()
    table.replies[3] = reply
    with pytest.raises(ValueError, match=r"shaper: fire returned .* for a table of \d+ rows"):
        RE(focal(*table.devices, **SEARCH))
    assert len(table.played) == 3 and len(lab.pages) == 2


def test_so_is_any_other_device_s(RE, lab):
    (digitiser,), player = bare()
    digitiser.buffer = [0.5]
    with pytest.raises(ValueError, match="digitiser gave 3 readings of volts for a table of 2"):
        RE(focal([digitiser], player, **SEARCH))
    assert not lab.pages


def test_a_table_is_checked_whole_before_it_is_loaded(RE):
    RE(focal(*(table := Table()).devices, **SHORT))
    last, table, seen = table.played[0][-1], Table(), itertools.count()

    def fickle(point):  # It changes its mind about a table's last row, once that is chosen.
        return not (np.array_equal(point, last) and next(seen))

    with pytest.raises(ValueError, match="is not allowed"):
        RE(focal(*table.devices, allowed=fickle, **SHORT))
    assert not table.played


@pytest.mark.parametrize("capacity", [3, 50])
def test_no_row_breaks_a_rule_of_moving(RE, lab, capacity):
    table, rules = Table(capacity), {"max_move": 0.2, "allowed": lambda x: x[0] - x[1] > -0.1}
    RE(focal(*table.devices, **SEARCH | {"evaluations": 60, "bounds": (-0.8, 0.8)} | rules))
    assert np.abs(np.diff(table.rows, axis=0, prepend=[START])).max() <= 0.2
    assert np.abs(table.rows).max() <= 0.8 and (table.rows @ [1, -1]).min() > -0.1
    np.testing.assert_allclose(lab.column("objective"), peak(lab.column("setpoint")))
    assert len(lab.events["primary"]) == 60


@pytest.mark.slow
def test_limits_act_after_each_burst(RE, lab):
    table, heat = Table(), Signal(name="heat", value=0.0)
    table.replies[5] = lambda readings: (heat.put(9.0), readings)[1]
    table.replies[6] = lambda readings: (heat.put(0.0), readings)[1]
    RE(focal([table.shaper, heat], table.shaper, limits={"heat": (None, 5)}, **SEARCH))
    hot, after = lab.pages[4]["data"], [len(page["time"]) for page in lab.pages[5:]]
    assert np.isnan(hot["objective"]).all() and hot["beyond_limits"][-1] and len(hot["heat"]) > 1
    assert sum(lab.column("beyond_limits")) == 1 and after[:20] == [1] * 20 and max(after) > 3
    assert lab.column("heat") == [9.0 * bool(fault) for fault in lab.column("fault")]


@pytest.mark.slow
@pytest.mark.parametrize("trial", range(4))
def test_a_peak_beyond_an_ordinary_detector_s_limit_is_not_where_it_ends(RE, lab, trial):
    table = Table(capacity=100, noise=0.005)
    heat = SynSignal(lambda: table.played[-1][-1, 0] if table.played else 1.0, name="heat")
    keywords = SEARCH | {
        "evaluations": 400,
        "seed": fresh() + trial,
        "limits": {"heat": (0.1, None)},
    }
    with contextlib.suppress(Fault):
        RE(focal([table.shaper, heat], table.shaper, **keywords))
    assert table.played[-1][-1, 0] >= 0.1


@pytest.mark.slow
def test_a_table_that_timed_out_in_the_queue_is_never_played(RE):
    table, release = Table(), threading.Event()
    table.replies[2] = lambda readings: (release.wait(60), readings)[1]
    with pytest.raises(Fault, match="timed out"):
        RE(focal(*table.devices, timeout=0.2, max_failures=2, **SEARCH))
    played = len(table.played)
    release.set()
    table.shaper.set([0, 0]).wait(60)
    assert len(table.played) == played + 1


@pytest.mark.slow
def test_max_move_needs_to_know_where_the_last_table_ended(RE, caplog):
    table, documents = Table(), []
    table.replies[3] = lambda readings: 1 / 0
    RE.subscribe(lambda *pair: documents.append(pair))
    with pytest.raises(RuntimeError, match="broke off a table at an unknown row"):
        RE(focal(*table.devices, max_move=0.2, on_abort="start", **SEARCH))
    assert len(table.played) == 3 and "taken to be at the start" in caplog.text
    with pytest.raises(ValueError, match="Set it to a known place"):
        RE(resume(list(documents), *Table().devices))
    table.shaper.set([1, 1]).wait()
    RE(resume(list(documents), *table.devices))
    assert np.abs(np.diff(np.vstack(table.played[3:]), axis=0)).max() <= 0.2


def test_a_control_that_does_not_hold_its_last_row_is_set_at_the_end(RE, lab):
    detectors, player = bare()
    lab.knobs.capacity, lab.knobs.prepare = 20, player.prepare
    lab.knobs.kickoff, lab.knobs.complete = player.kickoff, player.complete
    RE(focal(detectors, lab.knobs, evaluations=60, goal="optimum"))
    np.testing.assert_array_equal(lab.knobs.value, lab.events["result"][0]["optimum"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"burst": 21}, "burst is 21, and shaper holds 20 rows"),
        ({"burst": 0}, "burst must be"),
        ({"objective": "slow"}, "not one of the devices' scalar fields: shaper_signal"),
        ({"x0": [0, 0, 0]}, "x0 has 3 controls"),
    ],
)
def test_mistakes_are_refused_before_anything_is_loaded(RE, keywords, message):
    table = Table()
    with pytest.raises(ValueError, match=message):
        RE(focal([table.shaper, SynSignal(name="slow")], table.shaper, **SEARCH | keywords))
    assert not table.played


def test_burst_needs_hardware_for_it(RE, lab):
    with pytest.raises(ValueError, match="knobs takes one setting at a time"):
        RE(focal(*lab.devices, evaluations=10, burst=5))
    with pytest.raises(TypeError, match="a detector must collect"):
        RE(focal([lab.diode], BarePlayer(), evaluations=10))


def test_the_best_effort_table_lists_each_shot(RE, capsys):
    (callback := BestEffortCallback()).disable_plots()
    RE(focal(*Table().devices, **SHORT), callback)
    assert len(re.findall(r"^\| +\d+ \|", capsys.readouterr().out, re.MULTILINE)) == 12


def test_a_dry_run_fires_nothing(capsys):
    table = Table()
    summarize_plan(focal(*table.devices, **SHORT))
    assert "Close Run" in capsys.readouterr().out and not table.played


@pytest.fixture(scope="module")
def known():
    table = Table(noise=0.002)
    return first_that(
        lambda result: result.trusted,
        lambda: learn_hessian(lambda x: table(x[None])[0], START, bounds=(-2, 2), evaluations=300),
    )


@usually
def test_a_lock_holds_with_a_pair_in_each_table(RE, known):
    table = Table(noise=0.002)
    table.replies = dict.fromkeys(range(400), lambda r: (table.shift.__iadd__(0.002), r)[1])
    table.replies[30] = lambda readings: readings * [np.nan, *np.ones(len(readings) - 1)]
    RE(lock(known, *table.devices, evaluations=301))
    always(301 <= len(table.rows) <= 302 and len(table.played) < 160, "it keeps to its budget")
    assert peak(table.rows[-1] - table.shift) > 0.98 and peak(table.shift) < 0.85


@usually
def test_the_plans_along_the_modes_fill_their_tables(RE, new_lab, known):
    table = Table(capacity=100, noise=0.002)
    table.replies[1] = lambda readings: np.append(np.nan, readings[1:])
    finish(RE, scan_modes(known, *table.devices), scans := new_lab())
    always([*map(len, table.played)] == [60, 1, 60, 1], "one table a mode, and the bad shot again")
    table.shift, table.played = np.array([0.2, 0.1]), [None]
    finish(RE, reoptimise(known, *table.devices), new_lab())
    always(len(table.played) <= 9, "two tables a sweep")
    assert all(scans.events["findings"][0]["agrees"])
    assert peak(table.played[-1][-1] - table.shift) > 0.99


def test_characterise_times_the_loading_and_the_rows(RE, lab):
    bench = simulated_bench(
        "shg", 8, 1e-4, SEED, burst=100, rate=2000, settle_time=0.02, unsettled=0.5
    )
    RE(characterise(bench.detectors, bench.controls, step=1.0, evaluations=1000))
    (found,) = lab.events["characterisation"]
    assert found["move_time"] >= 0.02 and found["read_time"] >= 5e-4 and len(lab.pages) == 4
    assert 5e-4 < found["settle_time"] < np.inf
    shot = found["read_time"] + found["settle_time"]
    assert found["duration"] == pytest.approx(10 * found["move_time"] + 1000 * shot)


@pytest.mark.slow
@usually
def test_a_basis_a_prior_and_the_report(RE, store, tmp_path):
    bench = simulated_bench("shg", n=64, seed=fresh(), dispersion=300, burst=200)
    basis = Basis.dispersion(bench.slm.read_configuration()["slm_wavelengths"]["value"])
    (uid,) = RE(focal(bench.detectors, bench.controls, evaluations=1000, x0=0, basis=basis))
    result = recover_hessian(store.catalog[uid])
    always(write_report(store.catalog[uid], tmp_path / f"{uid}.html").exists(), "it has a page")
    export(store.catalog[uid], tmp_path / f"{uid}.nc")
    assert result.trusted and bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.99
    RE(focal(bench.detectors, bench.controls, evaluations=100, prior=result, goal="optimum"))
    assert bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.99


@pytest.mark.slow
def test_the_shots_do_not_depend_on_how_fast_they_come(RE, new_lab):
    labs = []
    for wait in 0, 0.05:
        table = Table(capacity=100)
        table.replies = dict.fromkeys(range(99), lambda r, wait=wait: time.sleep(wait) or r)
        finish(RE, focal(*table.devices, **SEARCH | {"evaluations": 3000}), lab := new_lab())
        labs.append(lab)
    np.testing.assert_array_equal(*(lab.column("setpoint") for lab in labs))
