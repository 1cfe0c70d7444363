"""The Channel Access handshakes, shared by the ophyd and the ophyd-async devices.

A done signal alone proves nothing: just after a put, it may still be high from the last one. So
each handshake first waits for evidence of its own request, and only then believes the signal.
Every look is a fresh get, because monitors of different PVs can arrive out of order.
"""

import asyncio
import math
import os
import time
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

import numpy as np

from focal_orch._keywords import real_number
from focal_orch.devices._calibration import Calibration
from focal_orch.devices._mask import Mask, checked_controls

SLM_SUFFIXES = ("Phase", "Phase_RBV", "Done")
PHOTODIODE_SUFFIXES = ("Trigger", "Value", "Done")

_POLL_SECONDS = 0.001
_COARSEST_READBACK = 0.8  # rad: one level of a 3-bit mask


class Channel(Protocol):
    pv: str

    async def get(self) -> tuple[Any, float]:
        """The value and the IOC's timestamp."""

    async def put(self, value: Any) -> None:
        """Write, and wait for the IOC to process it."""


def search_loopback_by_default() -> None:
    """Keep Channel Access from broadcasting, unless the user has said where to search."""
    if not {"EPICS_CA_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST"} & os.environ.keys():
        os.environ.update(EPICS_CA_ADDR_LIST="127.0.0.1", EPICS_CA_AUTO_ADDR_LIST="NO")


def checked_timeout(seconds: float) -> float:
    if seconds is None:  # Other devices take that for no limit.
        raise TypeError("timeout must be a number of seconds, as an IOC may never answer")
    return float(real_number("timeout", seconds, 0, math.inf))


def pv_names(prefix: str, suffixes: tuple[str, str, str]) -> list[str]:
    if isinstance(suffixes, str) or len(suffixes) != 3:
        raise ValueError(f"suffixes must be three names, not {suffixes!r}")
    return [prefix + suffix for suffix in suffixes]


def phase_mask(n: int, pixels: int, bits: int, calibration: Calibration | None) -> Mask:
    mask = Mask(n, pixels, bits, calibration)
    if mask.table:
        raise ValueError("an EPICS SLM is sent radians, so its drive table belongs in the IOC")
    return mask


def present(mask: Mask, readback: Channel, value: Any, last_set: np.ndarray) -> np.ndarray:
    """The controls as last set, unless the readback's value shows others."""
    shown = _pixels(mask, readback, value)
    if _distance(shown, mask.phases(last_set)) <= mask.step / 2:
        return last_set
    return checked_controls(readback.pv, mask.controls(shown), mask.n)


async def show(
    mask: Mask, controls: np.ndarray, phase: Channel, readback: Channel, done: Channel, wait: float
) -> None:
    """Send a mask, and return once it has settled."""
    sent = mask.phases(controls)
    value, before = await readback.get()
    _pixels(mask, readback, value)

    async def arrived() -> bool:
        value, stamp = await readback.get()
        miss = _distance(_pixels(mask, readback, value), sent)
        # The IOC may round more coarsely than we were told, and need not post an unchanged mask.
        return miss <= (mask.step / 2 if stamp == before else _COARSEST_READBACK)

    await phase.put(sent)
    await _until(arrived, wait, f"{readback.pv} did not follow {phase.pv}")
    await _finished(done, wait)


async def shoot(trigger: Channel, value: Channel, done: Channel, wait: float) -> float:
    """Take a shot that begins after this call."""
    await _finished(done, wait)  # A shot abandoned earlier saw another mask.
    _, before = await value.get()

    async def updated() -> bool:
        return (await value.get())[1] != before

    await trigger.put(1)
    await _until(updated, wait, f"{value.pv} was not updated after {trigger.pv}")
    await _finished(done, wait)
    return float((await value.get())[0])


async def pause(seconds: float) -> None:
    """Wait at least this long. On Windows, asyncio's sleep may end 16 ms early."""
    deadline = time.perf_counter() + seconds
    while (left := deadline - time.perf_counter()) > 0:
        await asyncio.sleep(left)


def _pixels(mask: Mask, readback: Channel, value: Any) -> np.ndarray:
    shown = np.atleast_1d(np.asarray(value, dtype=float))
    if not shown.size:  # A waveform is empty until it is first written.
        return np.zeros(mask.pixels)
    if shown.size != mask.pixels:
        raise ValueError(f"{readback.pv} has {shown.size} pixels, but pixels={mask.pixels}")
    return shown


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.abs((a - b + np.pi) % (2 * np.pi) - np.pi).max())


async def _finished(done: Channel, wait: float) -> None:
    async def high() -> bool:
        return bool((await done.get())[0])

    await _until(high, wait, f"{done.pv} did not return to 1")


async def _until(condition: Callable[[], Awaitable[bool]], wait: float, problem: str) -> None:
    deadline = time.monotonic() + wait
    while not await condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{problem} within {wait:g} s")
        await asyncio.sleep(_POLL_SECONDS)
