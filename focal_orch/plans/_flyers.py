"""Hardware that plays a table: loading and firing it, and what it replies."""

import asyncio
import contextlib
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bluesky.protocols import Preparable, Stoppable
from bluesky.utils import Msg, MsgGenerator

from focal_orch._bluesky import collected_pages, forget_kickoffs
from focal_orch._space import Array
from focal_orch.plans._actions import PATIENCE, Actor, Fault, Started, sentence
from focal_orch.plans._engine import Engine
from focal_orch.plans._rig import Rig

_LONGEST_BURST = 120.0  # seconds to wait for an interrupted one to end, unless given a timeout
_FOLLOWING = 1.0  # seconds more for the detectors
_CLOCKS_AGREE = 1.0  # seconds, within which a device's timestamps pass for this computer's
_TICK = 1e-6  # seconds


@dataclass(frozen=True, eq=False)
class Reply:
    """By field, a value and a timestamp for each row of a table."""

    data: dict[str, list[Any]]
    timestamps: dict[str, list[Any]]  # of the fields that have their own
    times: list[float]  # of the rows, by this computer's clock

    def of(self, rows: Sequence[int]) -> "Reply":
        def pick(columns: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
            return {field: [column[row] for row in rows] for field, column in columns.items()}

        return Reply(pick(self.data), pick(self.timestamps), [self.times[row] for row in rows])

    def beside(self, readings: Mapping[str, Any]) -> "Reply":
        """With these in every row."""
        data, stamps = (
            {field: [reading[part]] * len(self.times) for field, reading in readings.items()}
            for part in ("value", "timestamp")
        )
        return Reply(self.data | data, self.timestamps | stamps, self.times)


class Flyers:
    """The control that plays a table, and the detectors that follow it."""

    def __init__(self, engine: Engine, rig: Rig, actor: Actor) -> None:
        self._engine, self._rig, self._actor = engine, rig, actor
        self._started: Started | None = None  # of a burst whose reply has not been fetched
        self._completing, self._patience = False, PATIENCE
        self._began = self._latest = -math.inf

    def load(self, table: Array) -> MsgGenerator[None]:
        yield from self.abandon()
        flyers = [device for device in self._rig.flyers if isinstance(device, Preparable)]
        yield from self._actor.act("prepare", [(device, table.copy()) for device in flyers])

    def fire(self) -> MsgGenerator[None]:
        """The detectors go first, so that they miss no shot."""
        act, orders = self._actor.act, [(device,) for device in self._rig.flyers]
        self._started, self._completing, self._patience = [], False, _LONGEST_BURST
        try:
            yield from act("kickoff", orders[:-1], self._started)
            self._began = time.time()
            yield from act("kickoff", orders[-1:], self._started)
            self._completing = True
            yield from act("complete", orders, self._started)
        except Fault:
            self._patience = PATIENCE
            raise
        finally:
            if not self._engine.dry:
                forget_kickoffs(self._engine.run, self._rig.flyers)

    def reply(self, count: int) -> MsgGenerator[Reply]:
        """Raises ValueError if it does not fit the table, as no row can then be matched."""
        ended, data, timestamps = time.time(), {}, {}
        for device in self._rig.collectors:
            pages = yield from self._pages(device)
            for field in self._rig.keys_of[device.name]:
                values = _column(pages, "data", field) if not self._engine.dry else [0.0] * count
                if len(values) != count:
                    raise ValueError(
                        f"{device.name} gave {len(values):,} readings of {field} for a table of "
                        f"{count:,} rows. It must give one for each, with NaN for a missed shot."
                    )
                data[field] = values
                if len(stamps := _column(pages, "timestamps", field)) == count:
                    timestamps[field] = stamps
        self._started = None
        return Reply(data, timestamps, self._times(timestamps, count, ended))

    def stop(self) -> MsgGenerator[None]:
        """A burst that is under way, as far as the devices can."""
        for device in self._rig.flyers if self._started is not None else ():
            if isinstance(device, Stoppable):
                yield from self._engine.send(Msg("stop", device))

    def abandon(self) -> MsgGenerator[None]:
        """Let an interrupted burst end, and empty the devices of it."""
        if self._started is None:
            return
        for device in () if self._completing else self._rig.flyers:
            with contextlib.suppress(Exception):  # It may never have been kicked off.
                self._started.append((device, device.complete()))
        self._completing = True
        yield from self.stop()
        own = [status for device, status in self._started if device is self._rig.player]
        yield from self._actor.outwait(own, self._patience)
        # A detector may wait for ever for the rest of a table that was stopped.
        yield from self._actor.outwait([status for _, status in self._started], _FOLLOWING)
        for device in self._rig.collectors:
            with contextlib.suppress(Fault, ValueError):
                yield from self._pages(device)
        self._started = None

    def _pages(self, device: Any) -> MsgGenerator[list[Mapping[str, Any]]]:
        if self._engine.dry:
            return []
        task = asyncio.ensure_future(collected_pages(device))
        yield from self._engine.wait_for(task)
        self._actor.check()
        if (error := task.exception()) is None or isinstance(error, ValueError):
            return task.result()
        raise Fault(f"{device.name}: {sentence(error)}") from error

    def _times(self, timestamps: Mapping[str, Any], count: int, ended: float) -> list[float]:
        """A device's own, if its clock is right. Otherwise they are spread over the burst."""
        began = max(self._began, self._latest + _TICK)
        times = np.linspace(began, max(ended, began + count * _TICK), count)
        for stamps in timestamps.values():
            own = np.array(stamps, float)
            near = np.all((began - _CLOCKS_AGREE < own) & (own < ended + _CLOCKS_AGREE))
            if near and np.all(np.diff(own, prepend=self._latest) > 0):
                times = own
                break
        self._latest = float(times[-1])
        return list(times.tolist())


def _column(pages: list[Mapping[str, Any]], part: str, field: str) -> list[Any]:
    columns = (page.get(part, {}).get(field, ()) for page in pages)
    flat = (c.tolist() if isinstance(c, np.ndarray) and c.ndim == 1 else c for c in columns)
    return [value for column in flat for value in column]
