"""An SLM and a photodiode over Channel Access, as ophyd devices."""

import asyncio
import threading
import weakref
from typing import Any

import numpy as np
from ophyd import EpicsSignal, EpicsSignalRO, FormattedComponent, get_cl

from focal_orch._extras import require
from focal_orch._ophyd import is_staged
from focal_orch.devices import _handshake as handshake
from focal_orch.devices._calibration import Calibration
from focal_orch.devices._photodiode import Photodiode
from focal_orch.devices._slm import Shaper


class _Channel:
    """A signal for the handshakes. Its calls block, so they belong on the device's worker."""

    def __init__(self, signal: EpicsSignal | EpicsSignalRO, timeout: float) -> None:
        self._signal, self._timeout, self.pv = signal, timeout, signal.pvname

    async def get(self) -> tuple[Any, float]:
        return self.get_blocking(), self._signal.timestamp

    def get_blocking(self) -> Any:
        wait = self._timeout
        return self._signal.get(use_monitor=False, timeout=wait, connection_timeout=wait)

    async def put(self, value: Any) -> None:
        processed, wait = threading.Event(), self._timeout
        self._signal.put(
            value, callback=lambda *_, **__: processed.set(), timeout=wait, connection_timeout=wait
        )
        if not processed.wait(wait):
            raise TimeoutError(f"{self.pv} did not complete a put within {wait:g} s")


def _prepare_client() -> None:
    if get_cl().name == "dummy":  # Neither pyepics nor caproto is there.
        require("caproto", "epics")
    handshake.search_loopback_by_default()


def _own_loop(device: object) -> asyncio.AbstractEventLoop:
    """One for the device's life. On Windows each loop takes TCP ports, which are slow to return."""
    loop = asyncio.SelectorEventLoop()
    weakref.finalize(device, loop.close).atexit = False  # A hung handshake may still be on it.
    return loop


def _pv(kind: type, index: int) -> FormattedComponent:
    return FormattedComponent(kind, f"{{_pv_names[{index}]}}", kind="omitted")


class EpicsSLM(Shaper):
    """An ophyd device of `n` phases, on an IOC that takes a waveform of radians for `pixels`.

    `suffixes` follow `prefix` in the names of the waveform, its readback, and the signal that is 1
    once the mask has settled. `settle_time` is a further wait after that. No wait for the IOC
    lasts longer than `timeout` seconds.
    """

    phase = _pv(EpicsSignal, 0)
    readback = _pv(EpicsSignalRO, 1)
    done = _pv(EpicsSignalRO, 2)

    def __init__(
        self,
        prefix: str,
        *,
        n: int = 80,
        pixels: int = 640,
        bits: int = 12,
        settle_time: float = 0.0,
        calibration: Calibration | None = None,
        suffixes: tuple[str, str, str] = handshake.SLM_SUFFIXES,
        timeout: float = 10.0,
        name: str = "slm",
    ) -> None:
        _prepare_client()
        mask = handshake.phase_mask(n, pixels, bits, calibration)
        self._pv_names = handshake.pv_names(prefix, suffixes)
        # The handshake times out by itself, and says which PV is at fault.
        super().__init__(mask, settle_time, None, name)
        self.prefix, self._wait = prefix, handshake.checked_timeout(timeout)
        self._channels = [_Channel(s, timeout) for s in (self.phase, self.readback, self.done)]
        self._loop = _own_loop(self)

    def stage(self) -> list[object]:
        self._follow_readback()
        return super().stage()

    def read(self) -> dict[str, Any]:
        if not is_staged(self):  # Between runs, another client may move the mask.
            self._follow_readback()
        return super().read()

    def _follow_readback(self) -> None:
        readback = self._channels[1]
        self._value = handshake.present(self._mask, readback, readback.get_blocking(), self._value)

    def _show(self, controls: np.ndarray) -> None:
        phase, readback, done = self._channels
        self._loop.run_until_complete(
            handshake.show(self._mask, controls, phase, readback, done, self._wait)
        )

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "pvs": " ".join(self._pv_names)}


class EpicsPhotodiode(Photodiode):
    """An ophyd detector that reads as the mean of `shots` acquisitions by an IOC.

    `suffixes` follow `prefix` in the names of the trigger, the value, and the signal that is 1
    once the value is complete. No wait for the IOC lasts longer than `timeout` seconds.
    """

    acquire = _pv(EpicsSignal, 0)
    value = _pv(EpicsSignalRO, 1)
    done = _pv(EpicsSignalRO, 2)

    def __init__(
        self,
        prefix: str,
        *,
        shots: int = 1,
        suffixes: tuple[str, str, str] = handshake.PHOTODIODE_SUFFIXES,
        timeout: float = 10.0,
        name: str = "photodiode",
    ) -> None:
        _prepare_client()
        self._pv_names = handshake.pv_names(prefix, suffixes)
        super().__init__(self._shoot, shots=shots, timeout=None, name=name)
        self.prefix, self._wait = prefix, handshake.checked_timeout(timeout)
        self._channels = [_Channel(s, timeout) for s in (self.acquire, self.value, self.done)]
        self._loop = _own_loop(self)

    def _shoot(self) -> float:
        trigger, value, done = self._channels
        return self._loop.run_until_complete(handshake.shoot(trigger, value, done, self._wait))

    def _settings(self) -> dict[str, Any]:
        return {"pvs": " ".join(self._pv_names)}
