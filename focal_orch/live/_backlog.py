"""The messages sent so far, for watchers that join late or fall behind."""

import contextlib
import logging
import os
import struct
import tempfile
import threading
from collections.abc import Mapping
from typing import Any

logger = logging.getLogger("focal_orch")

PLACE = struct.Struct("<16sQ")  # which backlog, and how many of its bytes a watcher has had
_LENGTH = struct.Struct("<Q")
_LIMIT = 2**30  # bytes; later events are still sent, and no longer kept
_CARRY_OVER = 2**27  # bytes of finished runs that a slow watcher can still have
_BATCH = 2**18


class Backlog:
    """Keeps messages in a temporary file, so that a long run takes no memory."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        self._name = os.urandom(16)
        self._first = self._latest_run = self._end = 0
        self._open: set[str] = set()
        self._warned = False

    def add(self, name: str, doc: Mapping[str, Any], payload: bytes) -> None:
        with self._lock:
            if name == "start":
                if not self._open:
                    self._begin_run()
                self._open.add(doc["uid"])
            elif name == "stop":
                self._open.discard(doc["run_start"])
            if self._end - self._first < _LIMIT or name in ("start", "descriptor", "stop"):
                self._write(b" ".join([b"", name.encode(), payload]))

    def answer(self, place: bytes) -> list[bytes]:
        """The next place, and the messages before it. A newcomer begins with the latest run."""
        name, offset = PLACE.unpack(place) if len(place) == PLACE.size else (b"", 0)
        with self._lock:
            start = offset = max(offset, self._first) if name == self._name else self._latest_run
            messages = []
            while offset + _LENGTH.size < self._end and offset - start < _BATCH:
                self._file.seek(offset - self._first)
                (size,) = _LENGTH.unpack(self._file.read(_LENGTH.size))
                if offset + _LENGTH.size + size > self._end:  # not a place that we gave out
                    break
                messages.append(self._file.read(size))
                offset += _LENGTH.size + size
        return [PLACE.pack(self._name, offset), *messages]

    def close(self) -> None:
        self._file.close()

    def _begin_run(self) -> None:
        self._latest_run = self._end
        if self._end - self._first > _CARRY_OVER:
            self._first = self._end
            with contextlib.suppress(OSError):
                self._file.truncate(0)

    def _write(self, message: bytes) -> None:
        record = _LENGTH.pack(len(message)) + message
        try:
            self._file.seek(self._end - self._first)
            if self._file.write(record) == len(record):
                self._end += len(record)
        except OSError as error:
            if not self._warned:
                logger.warning("Late watchers will not be able to catch up: %s", error)
            self._warned = True
