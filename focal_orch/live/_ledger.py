"""Which documents a watcher has had, so that it can tell a repeat from news, and see a gap."""

import math
from dataclasses import dataclass, field
from typing import Any

import msgpack
from event_model import DocumentNames, schema_validators

Document = tuple[str, dict[str, Any]]

_RUNS_REMEMBERED = 100
# Events come too fast for their schema, so only what every reader relies on is checked.
_EVENT: dict[str, Any] = {"descriptor": str, "seq_num": int, "time": (int, float), "data": dict}


def decode(message: bytes) -> Document:
    """The document in one of Bluesky's messages. Raises ValueError for anything else."""
    try:
        _, name, payload = message.split(b" ", 2)
        kind = DocumentNames[name.decode()]
        doc = msgpack.unpackb(payload, strict_map_key=False)
        if kind is DocumentNames.event:
            sound = all(isinstance(doc[key], types) for key, types in _EVENT.items())
        elif kind is DocumentNames.event_page:
            sound = _is_a_page(doc)
        else:
            sound = schema_validators[kind].is_valid(doc)
    except Exception:  # Anyone's bytes can fail in any way.
        sound = False
    if not sound:
        raise ValueError("not a Bluesky document in msgpack")
    return kind.name, doc


def _is_a_page(doc: dict[str, Any]) -> bool:
    columns = [doc["uid"], doc["time"], *doc["data"].values(), *doc["timestamps"].values()]
    rows = len(doc["seq_num"])
    whole = all(isinstance(column, list) and len(column) == rows > 0 for column in columns)
    typed = (isinstance(value, _EVENT[key]) for key in ("seq_num", "time") for value in doc[key])
    return whole and all(typed) and isinstance(doc["descriptor"], str)


@dataclass
class _Stream:
    count: float = 0
    time: float = -math.inf


@dataclass
class _Run:
    streams: dict[str, _Stream] = field(default_factory=dict)
    descriptors: dict[str, _Stream] = field(default_factory=dict)
    open: bool = True


class Ledger:
    def __init__(self) -> None:
        self._runs: dict[str, _Run] = {}
        self._others: set[str] = set()

    @property
    def open_runs(self) -> set[str]:
        return {uid for uid, run in self._runs.items() if run.open}

    def unknown_parent(self, name: str, doc: dict[str, Any]) -> str | None:
        """The uid of the start or descriptor that this document needs, if that never came."""
        if name in ("descriptor", "stop") and doc["run_start"] not in self._runs:
            return str(doc["run_start"])
        if name in ("event", "event_page") and self._stream(doc) is None:
            return str(doc["descriptor"])
        return None

    def gap(self, name: str, doc: dict[str, Any]) -> int:
        """How many events should have come before this document, and have not."""
        if name == "stop" and (run := self._runs[doc["run_start"]]).open:
            counts = doc.get("num_events", {}).items()
            return int(sum(max(0, n - run.streams.get(s, _Stream()).count) for s, n in counts))
        if name in ("event", "event_page") and (stream := self._stream(doc)):
            first = doc["seq_num"] if name == "event" else doc["seq_num"][0]
            return int(max(0, first - 1 - stream.count))
        return 0

    def admit(self, name: str, doc: dict[str, Any]) -> bool:
        """Enter a document whose parent is known. False if it was here before."""
        if name == "start":
            if doc["uid"] in self._runs:
                return False
            self._runs[doc["uid"]] = _Run()
            if len(self._runs) > _RUNS_REMEMBERED:
                del self._runs[next(iter(self._runs))]
                self._others.clear()
        elif name == "descriptor":
            run = self._runs[doc["run_start"]]
            if doc["uid"] in run.descriptors:
                return False
            run.descriptors[doc["uid"]] = run.streams.setdefault(doc.get("name", ""), _Stream())
        elif name == "stop":
            run = self._runs[doc["run_start"]]
            was_open, run.open = run.open, False
            return was_open
        elif name in ("event", "event_page") and (stream := self._stream(doc)):
            count, time = (doc[k] if name == "event" else doc[k][-1] for k in ("seq_num", "time"))
            # After a pause, Bluesky's own plans take a point again under its old number.
            if count <= stream.count and time <= stream.time:
                return False
            stream.count, stream.time = max(count, stream.count), max(time, stream.time)
        else:
            if (uid := str(doc.get("uid") or doc.get("datum_id"))) in self._others:
                return False
            self._others.add(uid)
            if name == "stream_datum" and (stream := self._stream(doc)):
                stream.count = max(stream.count, doc["seq_nums"]["stop"] - 1)
        return True

    def run_of(self, doc: dict[str, Any]) -> str:
        """The uid of the run that a later document than its start belongs to."""
        parent = str(doc.get("descriptor"))
        owners = (uid for uid, run in self._runs.items() if parent in run.descriptors)
        return next(owners, str(doc.get("run_start")))

    def _stream(self, doc: dict[str, Any]) -> _Stream | None:
        for run in reversed(self._runs.values()):
            if stream := run.descriptors.get(doc["descriptor"]):
                return stream
        return None
