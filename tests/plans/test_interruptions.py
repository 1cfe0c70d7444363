import asyncio
import contextlib
import itertools
import shutil

import numpy as np
import pytest
from bluesky import Msg, suspenders
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from ophyd.status import Status

from focal_orch import recover_hessian
from focal_orch._shots import ASIDES
from focal_orch.plans import focal, resume
from seeds import SEED

SHORT = {"evaluations": 6, "population": 4, "survey": 0, "seed": SEED + 1, "retake": 2}
WHOLE = {"evaluations": 150, "seed": SEED + 1}


class SuspendBoolLow(suspenders.SuspendBoolLow):
    def _SuspenderBase__make_event(self):
        """These tests trip it from the RunEngine's own thread, for which Bluesky 1.14 waits."""
        self._ev = self._ev or asyncio.Event()
        return self._ev


def finish(RE, lab, plan):
    """Run a plan to its end. In each pause, somebody turns the knobs."""
    token, go = RE.subscribe(lab), lambda: RE(plan)
    pauses = 0
    while True:
        with contextlib.suppress(RunEngineInterrupted):
            go()
        if RE.state == "idle":
            RE.unsubscribe(token)
            return pauses
        if lab.events["primary"] and not lab.events["result"]:
            lab.knobs.value = np.array([1.9, 1.9])
        go, pauses = RE.resume, pauses + 1


def at_message(RE, number, action):
    count = itertools.count()
    RE.msg_hook = lambda msg: next(count) == number and action()


def pause(RE, defer=False):
    RE.loop.create_task(RE._request_pause_coro(defer))


def drop_out(RE, lab):
    """The laser goes dark now, and a suspender says so."""
    lab.diode.lit = False

    async def wait_for_light():
        await asyncio.sleep(0)
        lab.diode.lit = True

    RE.request_suspend(wait_for_light)


def uninterrupted(RE, new_lab, keywords):
    messages = []
    RE.msg_hook = messages.append
    finish(RE, lab := new_lab(), focal(*lab.devices, **keywords))
    return lab, len(messages)


def assert_same(lab, clean):
    assert lab.stop["exit_status"] == "success"
    assert lab.told == clean.events["primary"]
    np.testing.assert_equal(lab.events["result"], clean.events["result"])
    np.testing.assert_array_equal(lab.knobs.value, clean.knobs.value)
    for numbers in lab.seq_nums.values():
        assert numbers == list(range(1, len(numbers) + 1))


def test_a_pause_at_every_message_changes_nothing(RE, new_lab):
    clean, messages = uninterrupted(RE, new_lab, SHORT)
    for number in range(messages - 1):
        at_message(RE, number, lambda: pause(RE))
        lab = new_lab()
        assert finish(RE, lab, focal(*lab.devices, **SHORT)) == 1
        assert_same(lab, clean)
        assert not lab.events["discarded"]


@pytest.mark.slow
def test_a_suspension_at_every_message_changes_nothing(RE, new_lab):
    clean, messages = uninterrupted(RE, new_lab, SHORT)
    for number in range(messages - 4):
        lab = new_lab()
        at_message(RE, number, lambda lab=lab: drop_out(RE, lab))
        finish(RE, lab, focal(*lab.devices, **SHORT))
        assert lab.diode.lit
        assert_same(lab, clean)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "stride"), [("pause", 53), ("suspension", 89), ("suspension", 131)]
)
def test_interruptions_all_through_a_whole_search_change_nothing(RE, new_lab, kind, stride):
    def hook(_):
        # A batch of checks that a suspension cuts short is closed, and not taken to its end.
        checking = kind == "suspension" and {e["stage"] for e in lab.events["primary"][-3:]} & {
            *ASIDES
        }
        if next(count) % stride == 0 and not (lab.events["result"] or checking):
            stages.update(lab.column("stage")[-1:])
            pause(RE) if kind == "pause" else drop_out(RE, lab)

    keywords = WHOLE | {"evaluations": 400, "retake": 2}  # long enough for a survey
    clean, _ = uninterrupted(RE, new_lab, keywords)
    lab, count, stages, RE.msg_hook = new_lab(), itertools.count(), set(), hook
    finish(RE, lab, focal(*lab.devices, **keywords))
    assert stages >= {"home", "survey"}
    assert bool(lab.events["discarded"]) == (kind == "suspension")
    assert_same(lab, clean)


def test_a_deferred_pause_repeats_no_shot(RE, new_lab):
    clean, messages = uninterrupted(RE, new_lab, SHORT)
    at_message(RE, messages // 2, lambda: pause(RE, defer=True))
    lab = new_lab()
    assert finish(RE, lab, focal(*lab.devices, **SHORT)) == 1
    assert_same(lab, clean)
    assert lab.diode.triggers == clean.diode.triggers


def late_suspender(RE, lab, dark, lag, **options):
    """A real suspender, which trips `lag` shots after the light goes at the shots `dark`."""
    laser, trigger = Signal(name="laser", value=1), lab.diode.trigger

    def back():
        lab.diode.lit = True
        laser.put(1)

    def watched_trigger():
        shot = lab.diode.triggers + 1
        lab.diode.lit &= shot not in dark
        if shot - lag in dark:
            laser.put(0)
            RE.loop.call_later(0.05, back)
        return trigger()

    lab.diode.trigger = watched_trigger
    RE.install_suspender(SuspendBoolLow(laser, **options))


@pytest.mark.slow
def test_shots_taken_before_a_late_trip_are_discarded(RE, new_lab, store, unbroken):
    midway = unbroken.column("stage").index("home") + 30
    late_suspender(RE, lab := new_lab(), dark=[midway - 4, 130], lag=6)
    finish(RE, lab, focal(*lab.devices, **WHOLE))
    assert lab.column("diode").count(-1) == 12
    assert_same(lab, unbroken)
    recovered = recover_hessian(store.catalog[lab.start["uid"]])
    np.testing.assert_array_equal(recovered.matrix, unbroken.events["result"][0]["matrix"])


@pytest.mark.parametrize(
    "more", [{"kernel": "sep"}, {"kernel": "iso"}, {"climb": "csa-then-focal"}, {"period": 4}]
)
def test_every_kind_of_climb_can_be_taken_back(RE, new_lab, more):
    keywords = SHORT | {"evaluations": 30, "retake": 7} | more
    clean, _ = uninterrupted(RE, new_lab, keywords)
    late_suspender(RE, lab := new_lab(), dark=[15], lag=5)
    finish(RE, lab, focal(*lab.devices, **keywords))
    assert lab.column("row", "discarded") == list(range(19, 12, -1))
    assert_same(lab, clean)


def test_readings_beyond_limits_in_the_dark_bar_no_place(RE, new_lab):
    keywords = SHORT | {"evaluations": 30, "retake": 7, "limits": {"diode": (0, None)}}
    clean, _ = uninterrupted(RE, new_lab, keywords)
    late_suspender(RE, lab := new_lab(), dark=[15], lag=5)
    finish(RE, lab, focal(*lab.devices, **keywords))
    assert sum(lab.column("beyond_limits")) == 5
    assert_same(lab, clean)


def test_a_shot_in_the_dark_does_not_show_a_setting_to_be_within_limits(RE, new_lab):
    keywords = SHORT | {"evaluations": 30, "retake": 3, "limits": {"diode": (None, 1)}}
    late_suspender(RE, lab := new_lab(), dark=[10], lag=3)
    lab.diode.faults = dict.fromkeys(range(14, 30), 9.0)
    with pytest.raises(RuntimeError, match="outside its limits"):
        finish(RE, lab, focal(*lab.devices, **keywords))
    assert lab.column("row", "discarded") == [12, 11, 10]
    assert lab.knobs.value.tolist() == lab.column("setpoint")[8]


def test_a_trigger_that_fails_during_a_suspension_does_not_end_it(RE, new_lab):
    clean, _ = uninterrupted(RE, new_lab, SHORT)
    lab, stalled, after = new_lab(), Status(), []
    lab.diode.faults[5] = stalled

    def pre_plan():
        RE.loop.call_later(0.01, stalled.set_exception, TimeoutError("no laser pulse"))
        yield Msg("null")

    def post_plan():
        after.append(lab.diode.lit)
        yield Msg("null")

    late_suspender(RE, lab, dark=[5], lag=0, pre_plan=pre_plan, post_plan=post_plan)
    finish(RE, lab, focal(*lab.devices, **SHORT))
    assert after == [True]
    assert_same(lab, clean)


@pytest.mark.slow
def test_an_abort_during_a_suspension_still_discards_the_dark_shots(RE, new_lab, store, unbroken):
    kept = unbroken.column("stage").index("home") + 20

    def give_up():
        pause(RE)
        yield Msg("null")

    def aborted_and_resumed(lab):
        with pytest.raises(RunEngineInterrupted):
            RE(focal(*lab.devices, **WHOLE))
        (uid,) = RE.abort()
        RE.clear_suspenders()
        finish(RE, later := new_lab(), resume(store.catalog[uid], *later.devices))
        return later

    late_suspender(RE, lab := new_lab(), dark=[kept + 5], lag=6, pre_plan=give_up)
    later = aborted_and_resumed(lab)
    assert later.told[0]["evaluation"] == kept + 1
    # The fit allows for a jump at a resume, so its like is a run that was broken at the same shot.
    lit = new_lab()
    RE.msg_hook = lambda msg: msg.command == "trigger" and lit.diode.triggers == kept and pause(RE)
    assert_same(later, aborted_and_resumed(lit))


class Laser:
    """Lights the diode, and tells a real suspender so only when asked to."""

    def __init__(self, RE, lab, **options):
        self.RE, self.diode, self.signal = RE, lab.diode, Signal(name="laser", value=1)
        RE.install_suspender(SuspendBoolLow(self.signal, **options))

    def switch(self, on):
        self.diode.lit = on
        self.signal.put(int(on))

    def return_soon(self, delay=0.05):
        self.RE.loop.call_soon_threadsafe(self.RE.loop.call_later, delay, self.switch, True)


def until_paused(RE, lab, plan, dark_from=None):
    """Pause during the fifth shot."""

    def hook(msg):
        if msg.command == "trigger":
            lab.diode.lit &= lab.diode.triggers + 1 != dark_from
            if lab.diode.triggers == 4:
                pause(RE)

    RE.msg_hook = hook
    with pytest.raises(RunEngineInterrupted):
        RE(plan, lab)


@pytest.mark.parametrize("back", ["before resuming", "later"])
def test_a_laser_that_drops_during_a_pause_is_a_suspension(RE, new_lab, back):
    clean, _ = uninterrupted(RE, new_lab, SHORT)
    lab, calls = new_lab(), []

    def note(what):
        calls.append((what, lab.diode.lit))
        if not lab.diode.lit:
            laser.return_soon()
        yield Msg("null")

    laser = Laser(RE, lab, pre_plan=lambda: note("pre"), post_plan=lambda: note("post"))
    until_paused(RE, lab, focal(*lab.devices, **SHORT), dark_from=3)
    laser.switch(False)
    if back != "later":
        laser.switch(True)
    RE.resume()
    assert calls == [("pre", back != "later"), ("post", True)]
    assert lab.column("row", "discarded") == [4, 3]
    assert_same(lab, clean)


def test_a_pause_does_not_cut_a_suspender_s_sleep_short(RE, new_lab):
    clean, _ = uninterrupted(RE, new_lab, SHORT)
    laser = Laser(RE, lab := new_lab(), sleep=0.1)
    until_paused(RE, lab, focal(*lab.devices, **SHORT))
    laser.switch(False)
    laser.return_soon(0.02)  # It warms up more slowly than its signal says.
    laser.signal.put(1)
    RE.resume()
    assert_same(lab, clean)


def test_a_pause_with_the_laser_on_discards_nothing(RE, new_lab):
    Laser(RE, lab := new_lab())
    until_paused(RE, lab, focal(*lab.devices, **SHORT))
    RE.resume()
    assert len(lab.events["primary"]) == 6 and not lab.events["discarded"]
    assert [suspender.RE for suspender in RE.suspenders] == [RE]


def test_removing_a_tripped_suspender_lets_the_run_go_on(RE, new_lab):
    laser = Laser(RE, lab := new_lab())
    until_paused(RE, lab, focal(*lab.devices, **SHORT))
    laser.signal.put(0)
    RE.clear_suspenders()
    RE.resume()
    assert len(lab.told) == 6


@pytest.mark.parametrize("cut_short_by", ["pause", "suspension"])
def test_a_suspension_that_is_cut_short_still_holds_the_shots(RE, new_lab, cut_short_by):
    clean, _ = uninterrupted(RE, new_lab, SHORT)
    laser = Laser(RE, lab := new_lab())
    cut = {"pause": lambda: pause(RE), "suspension": lambda: RE.request_suspend(released)}

    async def released():
        pass

    def hook(msg):
        if msg.command == "trigger" and lab.diode.triggers == 4:
            laser.switch(False)
            RE.loop.call_later(0.05, cut[cut_short_by])
            laser.return_soon(0.2)

    RE.msg_hook = hook
    finish(RE, lab, focal(*lab.devices, **SHORT))
    assert_same(lab, clean)


def test_the_dark_shots_are_listed_before_the_suspension_begins(RE, new_lab):
    def pre_plan():
        listed.append(lab.column("row", "discarded"))
        yield Msg("null")

    listed = []
    late_suspender(RE, lab := new_lab(), dark=[3, 9], lag=2, pre_plan=pre_plan)
    finish(RE, lab, focal(*lab.devices, **SHORT | {"evaluations": 10}))
    assert listed == [[4, 3], [4, 3, 9, 8]]


@pytest.mark.slow
def test_a_kill_during_a_suspension_leaves_the_dark_shots_out(RE, new_lab, tmp_path, open_store):
    def what_a_kill_leaves():
        keep = shutil.ignore_patterns("catalog", "locks")
        shutil.copytree(tmp_path / "live", tmp_path / "killed", ignore=keep)
        yield Msg("null")

    keywords = SHORT | {"evaluations": 30, "retake": 5}
    clean, _ = uninterrupted(RE, new_lab, keywords)
    late_suspender(RE, lab := new_lab(), dark=[15], lag=4, pre_plan=what_a_kill_leaves)
    with open_store(tmp_path / "live") as store:
        (uid,) = RE(focal(*lab.devices, **keywords), store)
    with open_store(tmp_path / "killed") as store:
        assert store.catalog[uid].stop["interrupted"]
        finish(RE, later := new_lab(), resume(store.catalog[uid], *later.devices))
    assert later.told == clean.events["primary"][13:]
