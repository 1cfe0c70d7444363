"""A simulated bench, served over Channel Access."""

import asyncio
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from caproto import ChannelDouble, ChannelEnum
from caproto.asyncio.server import start_server

from focal_orch.devices._handshake import PHOTODIODE_SUFFIXES, SLM_SUFFIXES
from focal_orch.devices._mask import Mask, seconds
from focal_orch.devices._simulated import SimulatedBench


class _Requests:
    """A PV whose puts return at once and queue their work, as a simple IOC's do."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.queue: asyncio.Queue[Any] = asyncio.Queue()


class _Waveform(_Requests, ChannelDouble):
    async def verify_value(self, value: Any) -> Any:
        if np.shape(value) != (self.max_length,) or not np.isfinite(value).all():
            raise ValueError(f"the mask takes {self.max_length} finite phases")
        self.queue.put_nowait(np.array(value))
        return value


class _Trigger(_Requests, ChannelEnum):
    async def verify_value(self, value: Any) -> Any:
        if value in (1, self.enum_strings[1]):
            self.queue.put_nowait(None)
        return self.enum_strings[0]


async def _post(pv: ChannelDouble, value: Any) -> None:
    """With a new timestamp, which clients wait for. Windows' clock may tick only every 16 ms."""
    await pv.write(value, timestamp=max(time.time(), pv.timestamp + 1e-5))


class Ioc:
    """A mask that takes `settle_time` to act, and a detector that answers `lag` late."""

    def __init__(
        self, bench: SimulatedBench, prefix: str, bits: int, settle_time: float, lag: float
    ) -> None:
        self._bench = bench
        self._settle_time, self._lag = seconds("settle_time", settle_time), seconds("lag", lag)
        start = np.array(bench.slm.read()["slm"]["value"])
        pixels = bench.slm.read_configuration()["slm_pixels"]["value"]
        self._groups, self._pixels = (
            Mask(len(start), pixels, bits, None),
            Mask(pixels, pixels, bits, None),
        )
        shown = self._groups.phases(start)
        self._phase = _Waveform(value=shown, units="rad", precision=4)
        self._readback = ChannelDouble(value=shown, units="rad", precision=4)
        self._trigger = _Trigger(value="Idle", enum_strings=("Idle", "Trigger"))
        self._value = ChannelDouble(value=0.0, precision=4)
        self._settled = ChannelEnum(value="Done", enum_strings=("Busy", "Done"))
        self._acquired = ChannelEnum(value="Done", enum_strings=("Busy", "Done"))
        names = [f"{prefix}SLM:{suffix}" for suffix in SLM_SUFFIXES]
        names += [f"{prefix}PD:{suffix}" for suffix in PHOTODIODE_SUFFIXES]
        slm = self._phase, self._readback, self._settled
        self.pvs = dict(zip(names, (*slm, self._trigger, self._value, self._acquired), strict=True))

    def serve(self, interface: str, ready: Callable[[], None]) -> None:
        """Serve until interrupted."""
        if interface.startswith("127."):  # Beacons are broadcast by default.
            os.environ.update(
                EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO", EPICS_CAS_BEACON_ADDR_LIST=interface
            )

        async def work(_: object) -> None:
            ready()
            await asyncio.gather(self._move(), self._acquire())

        asyncio.run(start_server(self.pvs, interfaces=[interface], startup_hook=work))

    async def _move(self) -> None:
        while True:
            shown = self._pixels.phases(await self._phase.queue.get())
            await self._settled.write("Busy")
            await _post(self._readback, shown)
            await asyncio.sleep(self._settle_time)
            self._bench.slm.set(self._groups.controls(shown))
            if self._phase.queue.empty():
                await self._settled.write("Done")

    async def _acquire(self) -> None:
        while True:
            await self._trigger.queue.get()
            await self._acquired.write("Busy")
            self._bench.photodiode.trigger()
            await asyncio.sleep(self._lag)
            await _post(self._value, self._bench.photodiode.read()["photodiode"]["value"])
            if self._trigger.queue.empty():
                await self._acquired.write("Done")
