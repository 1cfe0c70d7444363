"""An SLM and a photodiode over Channel Access, as ophyd-async devices."""

import asyncio
from math import nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd_async.core import AsyncStatus, Device, soft_signal_rw
from ophyd_async.epics.core import epics_signal_r, epics_signal_rw

from focal_orch._keywords import whole_number
from focal_orch.devices import _handshake as handshake
from focal_orch.devices._calibration import Calibration
from focal_orch.devices._device import data_keys, prefixed, readings
from focal_orch.devices._drive import TURN
from focal_orch.devices._mask import checked_controls, seconds
from focal_orch.devices._photodiode import MAX_SHOTS

_AS_SERVED: Any = None  # Single or double precision, whichever the IOC has.


class _Channel:
    def __init__(self, signal: Any, timeout: float) -> None:
        self._signal, self._timeout = signal, timeout
        self.pv = signal.source.removeprefix("ca://")

    async def get(self) -> tuple[Any, float]:
        (reading,) = (await self._in_time(self._signal.read(cached=False))).values()
        return reading["value"], reading["timestamp"]

    async def put(self, value: Any) -> None:
        await self._in_time(self._signal.set(value, timeout=self._timeout))

    async def _in_time(self, request: Any) -> Any:
        try:
            return await asyncio.wait_for(request, self._timeout)
        except TimeoutError as error:
            raise TimeoutError(f"{self.pv} did not answer within {self._timeout:g} s") from error


class _OneField(Device):
    """Reads as one field named as the device, as the ophyd devices do."""

    _value: Any

    def __init__(self, signals: tuple[Any, ...], setting: Any, timeout: float, name: str) -> None:
        self._wait = handshake.checked_timeout(timeout)
        self._channels = [_Channel(signal, timeout) for signal in signals]
        self._configured = [setting]  # In a list, or the signal would be a child twice.
        self._busy = asyncio.Lock()  # A pause abandons a request, which must still end first.
        super().__init__(name=name)
        self.set_name(name, child_name_separator="_")

    def _settings(self) -> dict[str, Any]:
        return {"pvs": " ".join(channel.pv for channel in self._channels)}

    async def read(self) -> dict[str, Any]:
        return readings({self.name: self._value})

    async def describe(self) -> dict[str, Any]:
        return data_keys({self.name: self._value})

    async def read_configuration(self) -> dict[str, Any]:
        return await self._configured[0].read() | readings(prefixed(self.name, self._settings()))

    async def describe_configuration(self) -> dict[str, Any]:
        fixed = data_keys(prefixed(self.name, self._settings()))
        return await self._configured[0].describe() | fixed


class AsyncEpicsSLM(_OneField):
    """`EpicsSLM` as an ophyd-async device, with the same arguments."""

    period = TURN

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
        handshake.search_loopback_by_default()
        self._mask = handshake.phase_mask(n, pixels, bits, calibration)
        self._value, self._staged = np.zeros(n), False
        phase, readback, done = handshake.pv_names(prefix, suffixes)
        self.phase = epics_signal_rw(_AS_SERVED, phase)
        self.readback = epics_signal_r(_AS_SERVED, readback)
        self.done = epics_signal_r(bool, done)
        self.settle_time = soft_signal_rw(float, seconds("settle_time", settle_time))
        super().__init__((self.phase, self.readback, self.done), self.settle_time, timeout, name)

    def set(self, value: ArrayLike) -> AsyncStatus:
        """Show these controls. The status finishes when they have settled."""
        controls = checked_controls(self.name, value, self._mask.n)
        return AsyncStatus(self._move(controls), name=self.name)

    async def _move(self, controls: np.ndarray) -> None:
        phase, readback, done = self._channels
        async with self._busy:
            await handshake.show(self._mask, controls, phase, readback, done, self._wait)
            self._value = controls
            await handshake.pause(await self.settle_time.get_value())

    @AsyncStatus.wrap
    async def stage(self) -> None:
        await self._follow_readback()
        self._staged = True

    @AsyncStatus.wrap
    async def unstage(self) -> None:
        self._staged = False

    async def read(self) -> dict[str, Any]:
        if not self._staged:  # Between runs, another client may move the mask.
            await self._follow_readback()
        return await super().read()

    async def _follow_readback(self) -> None:
        readback = self._channels[1]
        shown, _ = await readback.get()
        self._value = handshake.present(self._mask, readback, shown, self._value)

    def _settings(self) -> dict[str, Any]:
        return self._mask.settings() | super()._settings()


class AsyncEpicsPhotodiode(_OneField):
    """`EpicsPhotodiode` as an ophyd-async device, with the same arguments."""

    def __init__(
        self,
        prefix: str,
        *,
        shots: int = 1,
        suffixes: tuple[str, str, str] = handshake.PHOTODIODE_SUFFIXES,
        timeout: float = 10.0,
        name: str = "photodiode",
    ) -> None:
        handshake.search_loopback_by_default()
        self._value = nan
        acquire, value, done = handshake.pv_names(prefix, suffixes)
        self.acquire = epics_signal_rw(bool, acquire)
        self.value = epics_signal_r(_AS_SERVED, value)
        self.done = epics_signal_r(bool, done)
        self.shots = soft_signal_rw(int, whole_number("shots", shots, 1, MAX_SHOTS))
        super().__init__((self.acquire, self.value, self.done), self.shots, timeout, name)

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [self.name]}

    @AsyncStatus.wrap
    async def trigger(self) -> None:
        """Take `shots` shots. The status finishes when their mean can be read."""
        shots = whole_number("shots", await self.shots.get_value(), 1, MAX_SHOTS)
        trigger, value, done = self._channels
        async with self._busy:
            self._value = nan
            taken = [await handshake.shoot(trigger, value, done, self._wait) for _ in range(shots)]
            self._value = sum(taken) / shots
