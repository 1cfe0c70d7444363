"""Copying the shots of runs that a catalog only lists: when one is read, and in idle time."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable

from focal_orch.store._journal import logger

_IDLE_SECONDS = 1.0
_TURN_SECONDS = 0.1  # Those who wait for the catalog's lock try it twice in this time.
_REPORT_SECONDS = 30.0


class Rebuild:
    """`copy` gives a run its shots. Nothing is done unasked while `busy()`."""

    def __init__(self, copy: Callable[[str], None], busy: Callable[[], bool]) -> None:
        self._copy, self._busy = copy, busy
        self.waiting: list[str] = []
        self._failed: set[str] = set()
        self._total = 0
        self._reported = 0, time.monotonic()  # tenths done, and when
        self._copying = threading.Lock()  # A read-only folder has no locks to keep threads apart.
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="focal-rebuild", daemon=True)
        self._thread.start()

    def add(self, uid: str) -> None:
        self._total = self._total + 1 if self.waiting else 1
        self.waiting.append(uid)
        if self._total == 2:
            self._say("runs can be taken and read meanwhile")

    def fill(self, uid: str) -> None:
        """Copy this run now, if it is waiting."""
        if uid not in self.waiting:
            return
        with self._copying:
            if uid in self.waiting:  # Another thread may have been first.
                self._copy(uid)
                self.waiting.remove(uid)
                self._report()

    def finish(self) -> None:
        while not self._closing.is_set() and self._fill_latest():
            time.sleep(_TURN_SECONDS)

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        self._thread.join()
        if self.waiting:
            self._say(f"{len(self.waiting):,} of {self._total:,} runs are left for another time")

    def _work(self) -> None:
        pause = _IDLE_SECONDS
        while not self._closing.wait(pause):
            pause = _TURN_SECONDS if not self._busy() and self._fill_latest() else _IDLE_SECONDS

    def _fill_latest(self) -> bool:
        """Returns whether there was a run to try."""
        if not (untried := [uid for uid in list(self.waiting) if uid not in self._failed]):
            return False
        try:
            self.fill(uid := untried[-1])
        except Exception as error:  # The journal has the data, so nothing here is fatal.
            self._failed.add(uid)
            logger.warning("Run %s is safe, but cannot be put into the catalog: %s", uid, error)
        return True

    def _report(self) -> None:
        done = self._total - len(self.waiting)
        tenths, now = 10 * done // self._total, time.monotonic()
        if tenths != self._reported[0] or now > self._reported[1] + _REPORT_SECONDS:
            self._reported = tenths, now
            self._say(f"{done:,} of {self._total:,} runs")

    def _say(self, text: str) -> None:
        if self._total > 1:
            with contextlib.suppress(OSError, ValueError):  # Nobody is listening any more.
                print(f"Rebuilding the catalog: {text}.", file=sys.stderr, flush=True)
