"""One run's append-only journal, the record from which everything else can be rebuilt."""

import itertools
import logging
import os
import struct
import uuid
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from focal_orch._wire import pack, unpack

Document = dict[str, Any]

_MAGIC = b"FOJ1"
_HEADER = struct.Struct("<4sII")  # magic, length, CRC-32
_FOOTER = struct.Struct("<I")  # the length again, to find the last record from the end
_FRAMING = _HEADER.size + _FOOTER.size
_SEARCH_BLOCK = 1 << 20
MAX_DOCUMENT_BYTES = 1 << 30

logger = logging.getLogger("focal_orch.store")


class Pages:
    """A stream's event pages. After a pause, Bluesky collects again under the same `seq_num`s."""

    def __init__(self) -> None:
        self.count = 0
        self._standing: list[tuple[int, int, int]] = []  # each one's place, first row, and length

    @property
    def rows(self) -> int:
        return sum(length for _, _, length in self._standing)

    def add(self, page: Document) -> list[int]:
        """Returns the places, from 1, of the earlier pages that this one stands in for."""
        self.count, numbers, replaced = self.count + 1, page["seq_num"], []
        if len(numbers):
            while self._standing and self._standing[-1][1] >= numbers[0]:
                replaced.append(self._standing.pop()[0])
            self._standing.append((self.count, numbers[0], len(numbers)))
        return replaced


def frame(name: str, doc: Document) -> bytes:
    """A document as one journal record."""
    payload = pack(name, doc)
    if len(payload) > MAX_DOCUMENT_BYTES:
        raise ValueError("a value is larger than the limit of 1 GiB")
    header = _HEADER.pack(_MAGIC, len(payload), zlib.crc32(payload))
    return header + payload + _FOOTER.pack(len(payload))


def append(file: BinaryIO, record: bytes) -> None:
    """Hand a whole record to the operating system, where it outlives this process."""
    written = file.write(record)
    while written < len(record):
        written += file.write(record[written:])


def read(
    path: Path, offset: int = 0, end: int | None = None
) -> Iterator[tuple[str, Document, int]]:
    """Each whole document, with the offset after it. Torn and damaged records are passed over."""
    with path.open("rb") as file:
        end = os.fstat(file.fileno()).st_size if end is None else end
        while offset < end:
            payload = _payload(file, offset, end)
            if payload is None:
                offset = _next_magic(file, offset + 1, end)
                continue
            offset += len(payload) + _FRAMING
            try:
                name, doc = unpack(payload)
            except ValueError as error:
                logger.warning("A document in %s is left out, as a %s.", path, error)
            else:
                yield name, doc, offset


def start_of(path: Path) -> Document | None:
    """The start document, or None if the writer died before it was whole."""
    with path.open("rb") as file:
        magic = file.read(len(_MAGIC))
        if magic[:-1] == _MAGIC[:-1] and magic > _MAGIC:
            raise ValueError(f"{path} was written by a newer focal-orch. Upgrade to read it.")
        payload = _payload(file, 0, os.fstat(file.fileno()).st_size)
    if payload is not None:
        return unpack(payload)[1]
    if any(name != "start" for name, _, _ in itertools.islice(read(path), 1)):
        logger.warning("%s has lost its start document, so its run is left out.", path)
    return None


def stop_of(path: Path) -> Document | None:
    """The stop document, found without reading the events."""
    with path.open("rb") as file:
        end = os.fstat(file.fileno()).st_size
        if end < _FRAMING:
            return None
        file.seek(end - _FOOTER.size)
        (length,) = _FOOTER.unpack(file.read(_FOOTER.size))
        payload = _payload(file, max(end - length - _FRAMING, 0), end)
    if payload is None:
        return None
    name, doc = unpack(payload)
    return doc if name == "stop" else None


def seal(path: Path) -> Document:
    """The stop document of a run that nobody writes, added as an interruption if it is missing."""
    if (stop := stop_of(path)) is not None:
        return stop
    streams: dict[str, str] = {}
    events: Counter[str] = Counter()
    pages: dict[str, Pages] = defaultdict(Pages)
    time = 0.0
    for name, doc, _ in read(path):
        if name == "stop":
            return doc
        if name == "descriptor":
            streams[doc["uid"]] = doc.get("name", "primary")
        elif name == "event" and doc["descriptor"] in streams:
            events[streams[doc["descriptor"]]] += 1
        elif name == "event_page" and doc["descriptor"] in streams:
            pages[streams[doc["descriptor"]]].add(doc)
        times = doc.get("time", ()) if name == "event_page" else [doc.get("time")]
        time = max([time, *(each for each in times if isinstance(each, float | int))])
    stop = {
        "uid": str(uuid.uuid5(uuid.NAMESPACE_OID, path.stem)),
        "run_start": path.stem,
        "time": time,
        "exit_status": "abort",
        "reason": "interrupted: the run's writer ended before the run did",
        "interrupted": True,
        "num_events": {stream: events[stream] + pages[stream].rows for stream in streams.values()},
    }
    try:
        with path.open("ab", buffering=0) as file:
            append(file, frame("stop", stop))
            os.fsync(file.fileno())
    except OSError as error:  # The next reader works out the same document.
        logger.debug("Could not mark %s as interrupted: %s", path, error)
    return stop


def _payload(file: BinaryIO, offset: int, end: int) -> bytes | None:
    if end - offset < _FRAMING:
        return None
    file.seek(offset)
    magic, length, checksum = _HEADER.unpack(file.read(_HEADER.size))
    if magic != _MAGIC or not 0 < length <= end - offset - _FRAMING:
        return None
    payload = file.read(length)
    whole = file.read(_FOOTER.size) == _FOOTER.pack(length) and zlib.crc32(payload) == checksum
    return payload if whole else None


def _next_magic(file: BinaryIO, offset: int, end: int) -> int:
    for block in range(offset, end, _SEARCH_BLOCK):
        file.seek(block)
        found = file.read(_SEARCH_BLOCK + len(_MAGIC)).find(_MAGIC)
        if found >= 0:
            return block + found
    return end
