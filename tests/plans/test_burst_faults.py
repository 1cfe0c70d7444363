"""Bursts that are interrupted, fail, or meet a limit."""

import asyncio
import contextlib
import itertools
import threading

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from ophyd.sim import SynSignal

from bursts import SEARCH, SHORT, START, Table, bare, finish, peak
from focal_orch.plans import focal, resume
from focal_orch.plans._actions import Fault
from seeds import fresh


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
