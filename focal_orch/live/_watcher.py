"""A broadcast's documents, for a user's own asyncio code."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Any

from focal_orch.live import _network
from focal_orch.live._follower import PAUSE, Follower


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
        self._follower = Follower(address, keys=keys, catch_up=catch_up)
        self.missed, self.malformed, self.incomplete = 0, 0, self._follower.incomplete

    async def __aiter__(self) -> AsyncIterator[tuple[str, dict[str, Any]]]:
        # Polling, because ZMQ's asyncio sockets do not work on Windows's default event loop.
        with contextlib.closing(self._follower.poll()) as documents:
            for document in documents:
                self.missed, self.malformed = self._follower.missed, self._follower.malformed
                await asyncio.sleep(0 if document else PAUSE)
                if document:
                    yield document
