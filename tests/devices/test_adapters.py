import asyncio
import gc
import threading
import time

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.utils import FailedStatus
from hypothesis import given, settings
from hypothesis import strategies as st
from ophyd.utils import StatusTimeoutError, WaitTimeoutError

from focal_orch.devices import SLM, Photodiode


@settings(max_examples=40)
@given(n=st.integers(1, 640), bits=st.integers(1, 16), seed=st.integers(0, 99))
def test_groups_are_even_and_levels_are_the_nearest(n, bits, seed):
    written = []
    x = np.random.default_rng(seed).normal(0, 30, n)
    slm = SLM(written.append, n=n, bits=bits)
    slm.set(x).wait(5)
    slm.set(slm.read()["slm"]["value"]).wait(5)
    levels, again = written
    assert np.array_equal(levels, again)
    assert levels.min() >= 0 and levels.max() < 2**bits
    turns = levels / 2**bits - x[np.arange(640) * n // 640] / (2 * np.pi)
    assert np.abs(turns - np.rint(turns)).max() <= 0.5 / 2**bits + 1e-12


def test_a_reading_is_not_changed_by_reusing_the_array():
    slm, x = SLM(lambda levels: None, n=2), np.array([1.0, 2.0])
    slm.set(x).wait(5)
    x[:] = 0
    assert list(slm.read()["slm"]["value"]) == [1, 2]


def test_settling_starts_when_write_returns():
    returned = []

    def write(levels):
        time.sleep(0.05)
        returned.append(time.perf_counter())

    SLM(write, settle_time=0.1).set(np.zeros(80)).wait(5)
    assert time.perf_counter() - returned[0] >= 0.09


def test_drivers_leave_the_event_loop_free_and_keep_to_one_thread(engine):
    threads = []

    def driver(*_):
        threads.append(threading.current_thread())
        # This can only return if the loop is running meanwhile.
        return asyncio.run_coroutine_threadsafe(asyncio.sleep(0, 1.0), engine.loop).result(5)

    def plan(slm, photodiode):
        yield from bps.mv(slm, np.zeros(80))
        yield from bps.trigger(photodiode, wait=True)
        yield from bps.mv(slm, np.ones(80))

    engine(plan(SLM(driver), Photodiode(driver, shots=2)))
    assert threads[0] is threads[3] and threads[1] is threads[2]


def test_a_trigger_averages_its_shots_and_a_failure_leaves_no_old_reading(engine):
    photodiode = Photodiode(iter([1, 2, 6, 5, "overload"]).__next__, shots=3)
    engine(bps.trigger(photodiode, wait=True))
    assert photodiode.read()["photodiode"]["value"] == 3
    with pytest.raises(FailedStatus) as failure:
        engine(bps.trigger(photodiode, wait=True))
    assert "overload" in str(failure.value.__cause__)
    assert np.isnan(photodiode.read()["photodiode"]["value"])


def test_a_hung_driver_times_out_and_moves_that_expired_behind_it_are_dropped():
    begun, release, written = threading.Event(), threading.Event(), []

    def write(levels):
        begun.set()
        release.wait(60)
        written.append(levels[0])

    slm = SLM(write, n=1, bits=2, timeout=0.05)
    # On a busy machine, a move can expire before its write begins.
    while not begun.is_set():
        with pytest.raises(StatusTimeoutError, match="slm"):
            slm.set([0]).wait(30)
    with pytest.raises(StatusTimeoutError, match="slm"):
        slm.set([np.pi / 2]).wait(30)
    release.set()
    slm._timeout = 30
    slm.set([np.pi]).wait(30)
    assert written == [0, 2]


@pytest.mark.parametrize("error", [WaitTimeoutError, StatusTimeoutError, SystemExit])
def test_any_failure_of_a_driver_fails_that_shot_alone(error):
    failures = [error("no answer")]

    def read():
        if failures:
            raise failures.pop()
        return 2

    photodiode = Photodiode(read)
    assert "no answer" in str(photodiode.trigger().exception(5))
    photodiode.trigger().wait(5)
    assert photodiode.read()["photodiode"]["value"] == 2


def test_the_thread_ends_with_its_device():
    threads = []
    SLM(lambda _: threads.append(threading.current_thread())).set(np.zeros(80)).wait(5)
    for _ in range(50):
        gc.collect()
        threads[0].join(0.1)
        if not threads[0].is_alive():
            return
    pytest.fail("the worker outlived its device")


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="function"):
        Photodiode(0.5)
    with pytest.raises(ValueError, match="pixels must be"):
        SLM(print, pixels=10**7)
    with pytest.raises(ValueError, match="timeout must be"):
        SLM(print, timeout=0)
    with pytest.raises(TypeError, match="must be a Calibration"):
        SLM(print, calibration="drive.csv")
