"""Many shots from one table, stored as one page of rows or not at all."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, repeat
from typing import Any

import numpy as np
from bluesky.protocols import Configurable, Movable
from bluesky.utils import Msg, MsgGenerator

from focal_orch._bluesky import collect_from
from focal_orch._shots import Request
from focal_orch._space import Array
from focal_orch.plans._actions import Fault
from focal_orch.plans._declared import values
from focal_orch.plans._engine import Engine
from focal_orch.plans._flyers import Flyers, Reply
from focal_orch.plans._guard import Guard
from focal_orch.plans._limits import breach
from focal_orch.plans._records import Record, StandIn
from focal_orch.plans._rig import Rig
from focal_orch.plans._shot import Shooter, Taken, Verdict, logged

# A reading after a burst does not show which rows broke the limits. So a table may then hold only
# this share of the rows since.
_REGROWTH = 0.05


class BurstShooter(Shooter):
    """The rows hold the devices' replies beside the plan's own fields, as single shots' do."""

    def __init__(self, engine: Engine, rig: Rig, guard: Guard, capacity: int) -> None:
        super().__init__(engine, rig, guard)
        self._capacity, self._flyers = capacity, Flyers(engine, rig, self._actor)
        self._page = _Page(self._record.name, {}, self._record.hints["fields"], engine.tabled)
        self._stand_ins = [_Described(device, rig.keys_of[device.name]) for device in rig.devices]
        self._declared = self._broken_off = False
        self._alarm = -math.inf  # the last row after which an ordinary detector broke its limits

    def park(self, best: Array) -> MsgGenerator[None]:
        with logged("The burst was not stopped."):
            yield from self._flyers.stop()
        yield from super().park(best)

    def _take(self, requests: Iterable[Request], evaluation: int) -> MsgGenerator[list[Taken]]:
        """A table that fails counts as one bad shot, which is its first."""
        room = min(self._capacity, max(1, _REGROWTH * (self.rows - self._alarm)))
        asked = list(islice(requests, int(room)))
        settings = self._guard.setting(np.array([request.point for request in asked]))
        reply, verdicts = yield from self._measure_all(settings)
        own = [
            self._fields(self._labelled(asked[k], settings[k], evaluation + k), verdict)
            for k, verdict in enumerate(verdicts)
        ]
        yield from self._declare(own[0])
        self._note(settings, verdicts)
        self.rows += len(verdicts)
        yield from self._store(reply, own)
        return self._taken(list(zip(asked, verdicts, reply.times, repeat(None))))

    def _measure_all(self, settings: Array) -> MsgGenerator[tuple[Reply, list[Verdict]]]:
        try:
            table, shots = yield from self._table(settings)
            reply = yield from self._play(table)
            reply = reply.of(shots) if shots else reply
            # A detector that does not follow the table is read once, for all its rows.
            yield from self._actor.act("trigger", [(device,) for device in self._rig.triggered])
            others = yield from self._actor.read(self._rig.readables)
        except Fault as fault:
            blanks = {k: v for stand_in in self._stand_ins for k, v in stand_in.read().items()}
            return Reply({}, {}, [time.time()]).beside(blanks), [Verdict(fault=str(fault))]
        reply = reply.beside(others)
        limits = {
            field: ends for field, ends in (self._policy.limits or {}).items() if field in others
        }
        problem, beyond = breach(limits, values(others))
        if beyond:
            self._alarm = self.rows + len(reply.times)
            suspects = [Verdict(fault=f"{problem} after this burst")] * (len(reply.times) - 1)
            return reply, [*suspects, Verdict(fault=problem, beyond=True)]
        rows = zip(*reply.data.values(), strict=True)
        return reply, [self._judged(dict(zip(reply.data, row, strict=True))) for row in rows]

    def _table(self, settings: Array) -> MsgGenerator[tuple[Array, list[int] | None]]:
        """With any steps that `max_move` and `approach` need, and then the shots' places in it.

        Those count from the end, as the way to the first may take several tables.
        """
        if not self._guard.walks:
            return settings, None
        yield from self._flyers.abandon()
        here, afresh = yield from self._whereabouts()
        steps: list[Array] = []
        shots: list[int] = []
        for setting in settings:
            try:
                way = self._guard.route(here, setting, afresh and not shots)
            except Fault:
                if not shots:
                    raise
                break
            if shots and len(steps) + len(way) > self._capacity:
                break
            steps, here = steps + way, setting
            shots.append(len(steps) - 1)
        return np.array(steps), [row - len(steps) for row in shots]

    def _play(self, table: Array) -> MsgGenerator[Reply]:
        """Returns the reply to its last rows, which are all of them unless it is too long."""
        table, self._settled = self._guard.checked(table), None
        first = len(table) % self._capacity or self._capacity
        for part in np.split(table, range(first, len(table), self._capacity)):
            self._left = time.perf_counter()
            yield from self._flyers.load(part)
            self.discards.make_room(len(part))
            self._target, self._arrived = part[-1], time.perf_counter()
            self._triggered = self._arrived
            self._broken_off = True
            yield from self._flyers.fire()
            self._broken_off = False
            reply = yield from self._flyers.reply(len(part))
        self._settled = self._engine.interruptions
        return reply

    def _whereabouts(self) -> MsgGenerator[tuple[Array | None, bool]]:
        here, afresh = yield from super()._whereabouts()
        if here is None and self._broken_off and self._guard.walks:
            raise RuntimeError(
                f"{self._rig.control_names} broke off a table at an unknown row, so no move is "
                "sure to keep to max_move or approach. Set it to a known place, then resume."
            )
        return self._target if here is None else here, afresh

    def _set(self, point: Array) -> MsgGenerator[None]:
        """To show a setting takes a shot, so that is spared if the device says that it is there."""
        yield from self._flyers.abandon()
        here = yield from self._rig.locate(self._engine)
        if here is not None and np.array_equal(here, point):
            return
        if isinstance(self._rig.player, Movable):
            self._unsure = True  # It may not hold a table's last row.
            yield from super()._set(point)
        else:
            yield from self._play((yield from self._table(point[None]))[0])

    def _declare(self, fields: Mapping[str, Any]) -> MsgGenerator[None]:
        if not self._declared:
            self._page.values = fields
            yield from self._engine.declare(*self._stand_ins, self._page, stream="primary")
            if not self._engine.dry:
                collect_from(self._engine.run, self._page, "primary", lambda: self._page.times)
            self._declared = True
        self._actor.check()

    def _store(self, reply: Reply, own: list[dict[str, Any]]) -> MsgGenerator[None]:
        data: dict[str, Any] = reply.data | {field: [row[field] for row in own] for field in own[0]}
        data |= {field: np.array(data[field]) for field, value in own[0].items() if np.ndim(value)}
        stamps = dict.fromkeys(data, reply.times) | reply.timestamps
        self._page.pages, self._page.times = [{"data": data, "timestamps": stamps}], reply.times
        yield from self._engine.ask(Msg("collect", self._page, name="primary"))


class _Page(Record):
    """Gives each page once, however often it is collected."""

    pages: list[dict[str, Any]]
    times: list[float]

    def describe_collect(self) -> dict[str, Any]:
        return self.describe()

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        while self.pages:
            yield self.pages.pop()


class _Described(StandIn):
    """A device as the stream's descriptor has it: the fields of its rows, and its settings."""

    def __init__(self, device: Any, keys: dict[str, Any]) -> None:
        super().__init__(device)
        self.keys = keys
        self.hints = {
            "fields": [f for f in getattr(device, "hints", {}).get("fields", ()) if f in keys]
        }
        if isinstance(device, Configurable):
            self.read_configuration = device.read_configuration
            self.describe_configuration = device.describe_configuration
