"""The handshakes against IOCs that behave worse than `focal ioc` does."""

import asyncio
import time

import numpy as np
import pytest

from focal_orch.devices import _handshake as handshake
from focal_orch.devices._mask import Mask

MASK, X = Mask(2, 2, 12, None), np.array([0.1, 0.2])


class Scripted:
    """A PV that gives these readings in turn, and then keeps to the last."""

    def __init__(self, pv, *readings):
        self.pv, self.readings, self.puts = pv, list(readings), []

    async def get(self):
        return self.readings.pop(0) if len(self.readings) > 1 else self.readings[0]

    async def put(self, value):
        self.puts.append(value)


def show(readback, done, wait=0.05):
    asyncio.run(handshake.show(MASK, X, Scripted("Phase"), readback, done, wait))


def test_a_pause_outlasts_a_sleep_that_ends_early(monkeypatch):
    sleep = asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: sleep(seconds / 4))
    began = time.perf_counter()
    asyncio.run(handshake.pause(0.04))
    assert time.perf_counter() - began >= 0.04


def test_the_demo_ioc_stamps_each_value_anew_on_a_coarse_clock(monkeypatch):
    pv = pytest.importorskip("caproto").ChannelDouble(value=0.0)
    from focal_orch.devices._ioc import _post

    stamps = [pv.timestamp]
    monkeypatch.setattr(time, "time", lambda: stamps[0])
    for _ in range(3):
        asyncio.run(_post(pv, 1.0))
        stamps.append(pv.timestamp)
    assert (np.diff(stamps) > 0).all()


def test_a_done_left_from_the_last_mask_is_not_believed():
    with pytest.raises(TimeoutError, match="RBV did not follow Phase"):
        show(Scripted("RBV", ([0.1, 0.1], 1)), Scripted("Done", (1, 0)))


def test_a_readback_alone_is_not_believed():
    with pytest.raises(TimeoutError, match="Done did not return"):
        show(Scripted("RBV", ([0, 0], 1), (X, 2)), Scripted("Done", (0, 0)))


def test_another_clients_mask_is_not_taken_for_ours():
    with pytest.raises(TimeoutError, match="did not follow"):
        show(Scripted("RBV", ([0, 0], 1), ([3, 3], 2)), Scripted("Done", (1, 0)))


@pytest.mark.parametrize("readings", [[(X, 1)], [([], 1), ([0, 2 * np.pi], 2)]])
def test_an_unchanged_or_coarse_readback_goes_on_to_wait_for_done(readings):
    done = Scripted("Done", (0, 0), (0, 0), (1, 0), "never read")
    show(Scripted("RBV", *readings), done, wait=60)
    assert done.readings == ["never read"]


def test_a_shot_waits_for_its_own_complete_value():
    value = Scripted("Value", (5, 1), (5, 1), (5, 1), (0.3, 2), (7, 3))
    done = Scripted("Done", (1, 0), (0, 0), (1, 0))
    assert asyncio.run(handshake.shoot(Scripted("Trigger"), value, done, 60)) == 7


def test_a_busy_detector_is_not_triggered():
    trigger = Scripted("Trigger")
    with pytest.raises(TimeoutError, match="Done did not return"):
        asyncio.run(handshake.shoot(trigger, Scripted("V", (5, 1)), Scripted("Done", (0, 0)), 0.05))
    assert not trigger.puts


def test_searches_stay_on_loopback_unless_the_user_says_otherwise(monkeypatch):
    for before, after in [({}, "127.0.0.1"), ({"EPICS_CA_ADDR_LIST": "127.0.0.2"}, "127.0.0.2")]:
        with monkeypatch.context() as patch:
            patch.setattr(handshake.os, "environ", environment := dict(before))
            handshake.search_loopback_by_default()
        assert environment["EPICS_CA_ADDR_LIST"] == after
        assert environment.get("EPICS_CA_AUTO_ADDR_LIST") == (None if before else "NO")


@pytest.mark.parametrize("suffixes", [("Phase", "Done"), "abc"])
def test_a_device_needs_three_suffixes(suffixes):
    with pytest.raises(ValueError, match="suffixes must be three"):
        handshake.pv_names("SLM:", suffixes)
