"""Following a broadcast from another process."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Generator, Iterator
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from focal_orch.live import _network
from focal_orch.live._backlog import PLACE
from focal_orch.live._ledger import Document, Ledger, decode

logger = logging.getLogger("focal_orch")

PAUSE = 0.01  # seconds to sleep when there is nothing to read
_QUIET = 0.5  # seconds of silence, after which we ask whether something went by
_PATIENCE = 10.0  # seconds for an answer from the backlog
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_HANG_UPS = 5  # in a row, before any handshake: how a server treats the wrong key


class Watcher:
    """A broadcast's documents in order, once each: ``async for name, doc in Watcher(): ...``

    It waits for a broadcast to appear, begins at the start of the latest run, and fetches what it
    drops when it falls behind. What it cannot get back, it counts and logs as a warning.

    Parameters
    ----------
    address
        That of a `Broadcast`, or the outgoing one of any Bluesky proxy that carries msgpack.
    keys
        For CURVE, a folder with ``server.key`` and ``watcher.key_secret``. Iterating raises
        ConnectionError if they are refused.
    catch_up
        False for a plain Bluesky proxy, which keeps nothing to catch up from.
    """

    missed: int
    """How many events are known to be lost."""
    malformed: int
    """How many messages were skipped because they were not documents."""
    incomplete: set[str]
    """The uids of the runs whose broadcast went away before they stopped, and has not come back."""

    def __init__(
        self,
        address: str | int = _network.ADDRESS,
        *,
        keys: _network.Folder | None = None,
        catch_up: bool = True,
    ) -> None:
        self.host, self.port = _network.split(address)
        self._options = _network.watcher_options(keys)
        self._catches_up = catch_up
        self.missed, self.malformed, self.incomplete = 0, 0, set()
        self._ledger, self._place = Ledger(), PLACE.pack(b"", 0)
        self._orphans: set[str] = set()
        self._backlog: _Line | None = None
        self._followed: set[str] = set()  # the runs that were open when we last caught up
        self._next_warning = 0.0

    async def __aiter__(self) -> AsyncIterator[Document]:
        # Polling, because ZMQ's asyncio sockets do not work on Windows's default event loop.
        with contextlib.closing(self.poll()) as documents:
            for document in documents:
                await asyncio.sleep(0 if document else PAUSE)
                if document:
                    yield document

    # For `focal watch`, and no part of the public interface.
    def poll(self) -> Generator[Document | None, None, None]:
        """Never blocks: gives None when there is nothing to read yet."""
        with zmq.Context() as context, contextlib.ExitStack() as stack:

            def open_line(kind: int, port: int, options: dict[Any, Any]) -> _Line:
                socket = _network.socket(context, kind, self._options | options)
                return _Line(stack.enter_context(socket), f"{self.host}:{port}", stack)

            live = open_line(zmq.SUB, self.port, {zmq.SUBSCRIBE: b""})
            if self._catches_up:
                retrying = {zmq.REQ_RELAXED: 1, zmq.REQ_CORRELATE: 1}
                self._backlog = open_line(zmq.REQ, self.port + 1, retrying)
            heard = rested = time.monotonic() - _QUIET
            while True:
                if live.socket.poll(0):
                    yield from self._hear(live.socket.recv())
                    heard = time.monotonic()
                    if heard < rested + _QUIET / 5:
                        continue
                elif time.monotonic() - heard > _QUIET:
                    if live.is_up():
                        yield from self._catch_up()
                    elif not live.socket.poll(0):
                        self._lose(self._ledger.open_runs)
                    heard = time.monotonic()
                rested = time.monotonic()
                yield None  # now and then in a flood too, in which nothing may be news

    def _hear(self, message: bytes) -> Iterator[Document | None]:
        try:
            name, doc = decode(message)
        except ValueError as error:
            self.malformed += 1
            if self.malformed == 1:
                logger.warning("Skipped a message that is %s. More will only be counted.", error)
            return
        parent = self._ledger.unknown_parent(name, doc)
        behind = parent not in self._orphans if parent else self._ledger.gap(name, doc)
        if behind:
            yield from self._catch_up()
        yield from self._admit(name, doc)

    def _admit(self, name: str, doc: dict[str, Any]) -> Iterator[Document]:
        if parent := self._ledger.unknown_parent(name, doc):
            self.missed += name in ("event", "event_page")
            if not self._orphans:
                logger.warning("Missed the beginning of a run, so its events are skipped.")
            self._orphans.add(parent)
            return
        if gap := self._ledger.gap(name, doc):
            self.missed += gap
            if time.monotonic() > self._next_warning:
                logger.warning("Missed %s events so far.", f"{self.missed:,}")
                self._next_warning = time.monotonic() + 1
        if self._ledger.admit(name, doc):
            if name == "start":
                self._orphans.clear()
            elif name == "stop":
                self.incomplete.discard(doc["run_start"])
            yield name, doc

    def _catch_up(self) -> Iterator[Document | None]:
        while (line := self._backlog) is not None:
            asked, sent = time.monotonic(), False
            while not (sent and line.socket.poll(0)):
                up = line.is_up()
                if time.monotonic() - asked > (_PATIENCE if up else _QUIET):
                    return
                if up and not sent:
                    with contextlib.suppress(zmq.Again):
                        line.socket.send(self._place, zmq.NOBLOCK)
                        sent = True
                if not (sent and line.socket.poll(2)):
                    yield None
            try:
                place, *messages = line.socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:  # It was the answer to a request that we had given up on.
                continue
            if len(place) != PLACE.size:
                return
            if self._place[:16] not in (place[:16], bytes(16)):
                self._lose(self._followed & self._ledger.open_runs)  # another process by now
            for message in messages:
                try:
                    document = decode(message)
                except ValueError:
                    continue
                if self.incomplete:  # A backlog that has more of a run was only out of reach.
                    self.incomplete.discard(self._ledger.run_of(document[1]))
                yield from self._admit(*document)
            self._place, self._followed = place, self._ledger.open_runs
            if not messages:
                return

    def _lose(self, runs: set[str]) -> None:
        for uid in runs - self.incomplete:
            self.incomplete.add(uid)
            logger.warning("The broadcast went away before run %s had stopped.", uid[:8])


class _Line:
    """A socket, and whether anyone is at its other end."""

    def __init__(self, socket: zmq.Socket, address: str, cleanup: contextlib.ExitStack) -> None:
        self.socket, self._address = socket, address
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSALS
        self._monitor = socket.get_monitor_socket(events)
        cleanup.callback(self._monitor.close, 0)
        cleanup.callback(socket.disable_monitor)
        self._up, self._hang_ups = False, 0
        try:
            self.socket.connect(f"tcp://{address}")
        except zmq.ZMQError:
            raise ValueError(f"{address!r} is not an address to connect to") from None

    def is_up(self) -> bool:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            self._up = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self._hang_ups = 0 if self._up else self._hang_ups + 1
            if event & _REFUSALS or self._hang_ups > _HANG_UPS:
                raise ConnectionError(
                    f"{self._address} refused the connection. Either both ends have keys from "
                    "the same set, or neither has any."
                )
        return self._up
