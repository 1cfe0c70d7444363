"""Any plan's run, from a catalog or from its documents, behind one interface."""

from __future__ import annotations

import atexit
import contextlib
import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from functools import cache, cached_property, reduce
from operator import getitem
from typing import Any

import numpy as np

from focal_orch._runs._events import column, whole_events
from focal_orch._space import Array

Document = Mapping[str, Any]

_ORDER = ("seq_num", "time")
_NAMES = {"start", "descriptor", "event", "event_page", "stop"}
_NAMES |= {"resource", "datum", "datum_page", "stream_resource", "stream_datum"}


class Source(ABC):
    """One run, and the way to those that are kept with it."""

    start: dict[str, Any]
    stop: dict[str, Any] | None

    @property
    def keys(self) -> dict[str, Any]:
        """The data keys of its shots."""
        return self.descriptor("primary").get("data_keys", {})

    @abstractmethod
    def descriptor(self, stream: str) -> Document:
        """A stream's first descriptor; empty if there is no such stream."""

    @abstractmethod
    def read(self, stream: str, fields: Collection[str] | None = None) -> dict[str, Array]:
        """A stream's columns; none if it has no events. Its order and times come only by name."""

    @abstractmethod
    def fetch(self, uid: str) -> Source:
        """Another run, or this one as it is by now. Raises KeyError if it is not there."""

    @abstractmethod
    def find(self, key: str, value: str) -> list[Source]:
        """The runs whose start document has this value under a dotted key, as they were taken."""


def sources(given: Any) -> list[Source]:
    """The runs in a catalog's run, a Header, or `(name, document)` pairs, oldest first."""
    if isinstance(given, str):  # A server such as blueapi can pass only a uid.
        given = _from_server(given)
    if hasattr(given, "catalog_object"):  # databroker 1
        given = given.catalog_object.v1[given.metadata["start"]["uid"]]
    if hasattr(given, "start") and hasattr(given, "documents"):
        with contextlib.suppress(AttributeError, NotImplementedError):
            # A mere look at `v2` would switch a stock catalog to that layout.
            return [_CatalogRun((given if hasattr(given, "v3") else given.v2).v3)]
        older = given.db if hasattr(given, "db") else getattr(given, "parent", None)  # a MongoDB
        return _sorted_into_runs(given.documents(), older)
    if hasattr(given, "structure_family") and "start" in given.metadata:  # Tiled's bare client
        return [_CatalogRun(given)]
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping):
        raise _not_a_run(given)
    return _sorted_into_runs(given)


def is_document(item: Any) -> bool:
    """Whether this is a `(name, document)` pair."""
    match item:
        case [str(name), Mapping()]:
            return name in _NAMES
    return False


class _CatalogRun(Source):
    def __init__(self, node: Any, catalog: Any = None) -> None:
        self._node = node = getattr(node, "v3", node)
        self._catalog = node.parent if catalog is None else catalog
        self.start = dict(node.metadata["start"])
        self.stop = node.metadata.get("stop")

    def descriptor(self, stream: str) -> Document:
        return self._streams[stream].metadata if stream in self._streams else {}

    def read(self, stream: str, fields: Collection[str] | None = None) -> dict[str, Array]:
        if (node := self._streams.get(stream)) is None:
            return {}
        names = set(node.metadata["data_keys"] if fields is None else fields)
        if (found := whole_events(node, names.__contains__, "time")) is None:
            found = {k: ((), v) for k, v in node.read(variables=names).variables.items()}
        return {name: np.asarray(values) for name, (_, values) in found.items() if len(values)}

    def fetch(self, uid: str) -> Source:
        return _CatalogRun(self._catalog[uid], self._catalog)

    def find(self, key: str, value: str) -> list[Source]:
        return [_CatalogRun(node, self._catalog) for node in _found(self._catalog, key, value)]

    @cached_property
    def _streams(self) -> dict[str, Any]:
        streams = getattr(self._node, "base", self._node)
        return {name: node for name, node in streams.items()}  # noqa: C416


class _DocumentRun(Source):
    def __init__(self, start: Document, runs: Mapping[str, _DocumentRun], catalog: Any) -> None:
        self._runs, self._catalog = runs, catalog
        self._descriptors: dict[str, Document] = {}
        self._events: dict[str, dict[int, Document]] = {}
        self.start = dict(start)
        self.stop: dict[str, Any] | None = None

    def open_stream(self, descriptor: Document) -> dict[int, Document]:
        """Where that stream's events go, by `seq_num`: one that a rewind repeats counts once."""
        name = descriptor.get("name", "primary")
        self._descriptors.setdefault(name, descriptor)
        return self._events.setdefault(name, {})

    def descriptor(self, stream: str) -> Document:
        return self._descriptors.get(stream, {})

    def read(self, stream: str, fields: Collection[str] | None = None) -> dict[str, Array]:
        if not (events := [event for _, event in sorted(self._events.get(stream, {}).items())]):
            return {}
        # A field that bears the name of one of the event's own is renamed, as in a catalog.
        keys = {f"{key}_" if key in _ORDER else key: key for key in events[0]["data"]}
        places = {f"ts_{name}": ("timestamps", key) for name, key in keys.items()}
        places |= {name: ("data", key) for name, key in keys.items()}
        return {
            name: column([reduce(getitem, places.get(name, [name]), event) for event in events])
            for name in (keys if fields is None else fields)
            if name in _ORDER or name in places
        }

    def fetch(self, uid: str) -> Source:
        return self._runs[uid] if self._catalog is None else sources(self._catalog[uid])[0]

    def find(self, key: str, value: str) -> list[Source]:
        def step(holder: Any, name: str) -> Any:
            return holder.get(name) if isinstance(holder, Mapping) else None

        if self._catalog is not None:
            return [sources(run)[0] for run in _found(self._catalog, key, value)]
        return [r for r in self._runs.values() if reduce(step, key.split("."), r.start) == value]


@cache
def _server(address: str) -> Any:
    from tiled.client import from_uri

    client = from_uri(address)
    atexit.register(client.context.close)
    return client


def _from_server(uid: str) -> Any:
    if not (address := os.environ.get("FOCAL_STORE", "")).startswith(("http://", "https://")):
        raise TypeError(f"{_not_a_run(uid)}. A uid will do only if $FOCAL_STORE is a Tiled server.")
    try:
        return _server(address)[uid]
    except KeyError:
        raise LookupError(f"the server at $FOCAL_STORE has no run {uid!r:.60}") from None


def _found(catalog: Any, key: str, value: str) -> Iterable[Any]:
    if not hasattr(catalog, "search"):  # a Broker
        return sorted(catalog(**{key: value}), key=lambda run: run.start["time"])
    from tiled.queries import Key

    return catalog.search(Key(f"start.{key}") == value).values()


def _sorted_into_runs(documents: Iterable[Any], catalog: Any = None) -> list[Source]:
    from event_model import unpack_event_page

    runs: dict[str, _DocumentRun] = {}
    streams: dict[str, dict[int, Document]] = {}
    for item in documents:
        if not is_document(item):
            raise _not_a_run(item)
        name, doc = item
        if name == "start":
            runs.setdefault(doc["uid"], _DocumentRun(doc, runs, catalog))
        elif name == "descriptor" and doc["run_start"] in runs:
            streams[doc["uid"]] = runs[doc["run_start"]].open_stream(doc)
        elif name in ("event", "event_page") and doc["descriptor"] in streams:
            events = [doc] if name == "event" else unpack_event_page(doc)
            streams[doc["descriptor"]].update((event["seq_num"], event) for event in events)
        elif name == "stop" and doc["run_start"] in runs:
            runs[doc["run_start"]].stop = dict(doc)
    if not runs:
        raise ValueError("these documents hold no start document, and so no run")
    return sorted(runs.values(), key=lambda run: run.start["time"])


def _not_a_run(given: Any) -> TypeError:
    return TypeError(
        "expected a run from a catalog, such as store.catalog[uid], or its (name, document) "
        f"pairs, not {given!r:.60}"
    )
