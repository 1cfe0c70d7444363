"""Copying one run from its journal into a Tiled catalog."""

import itertools
from pathlib import Path
from typing import Any

from tiled.structures.core import Spec

from focal_orch.store._journal import Document, logger, read
from focal_orch.store._metadata import to_catalog
from focal_orch.store._stream import Stream
from focal_orch.store._tiled_plugins import external_data

_BATCH_BYTES = 8 << 20


class Publication:
    """Follows a journal. Whatever an earlier attempt left in the catalog is replaced.

    After any error, drop it and make another: what the catalog holds is then unknown.
    """

    def __init__(self, catalog: Any, journal: Path, start: Document) -> None:
        self._journal = journal
        self._start = start
        self._offset = 0
        self._streams: dict[str, Stream] = {}
        self._by_descriptor: dict[str, Stream] = {}
        self._has_external_data = False
        self._tags = start.get("tiled_access_tags")
        # The run's own node stays, and with it the run's place in the catalog's order.
        self._node = run_node(catalog, start)
        if streams := list(self._node):
            self._node.delete_contents(streams, recursive=True, external_only=False)
        self._replaced = bool(streams)

    def has(self, end: int, *, all_streams: bool) -> bool:
        """Whether the catalog has the journal's first `end` bytes: all, or the primary stream's."""
        behind = any(stream.is_behind for stream in self._streams.values())
        return self._offset >= end and not (all_streams and behind)

    def advance(self, end: int, *, all_streams: bool) -> None:
        """Write one more batch of the journal's first `end` bytes."""
        limit = self._offset + _BATCH_BYTES
        for name, doc, offset in read(self._journal, self._offset, end):
            self._take(name, doc)
            if offset >= limit:
                self._offset = offset
                break
        else:
            self._offset = end
        all_streams = all_streams or self._offset < end  # A backlog must not pile up in memory.
        written = [
            s.write() for name, s in self._streams.items() if all_streams or name == "primary"
        ]
        if not all(written):
            self._offset = 0
            for stream in self._streams.values():
                stream.rewind()

    def finish(self, stop: Document) -> None:
        """Add the stop document, which tells readers that all the data is there."""
        # A request that timed out in an earlier attempt may have been carried out since.
        if self._replaced and any(s.stored_rows() != s.rows for s in self._streams.values()):
            raise RuntimeError("the catalog's rows do not match the journal's")
        if self._has_external_data:
            try:
                self._link_external_data(stop)
            except ConnectionError:
                raise
            except Exception as error:  # Whatever the cause, the other data should be there.
                logger.warning(
                    "The catalog cannot link the detector files of run %s: %s. "
                    "The journal keeps their names.",
                    self._start["uid"],
                    error,
                )
        metadata = {**self._node.metadata, "start": self._start, "stop": stop}
        self._node.replace_metadata(to_catalog(metadata), drop_revision=True)

    def _take(self, name: str, doc: Document) -> None:
        if name == "descriptor" and doc["uid"] not in self._by_descriptor:
            stream_name = doc.get("name", "primary")
            if stream_name in self._streams:
                self._streams[stream_name].reconfigure(doc)
            else:
                self._streams[stream_name] = Stream(self._node, doc, self._tags)
            self._by_descriptor[doc["uid"]] = self._streams[stream_name]
        elif name in ("event", "event_page") and doc["descriptor"] in self._by_descriptor:
            stream = self._by_descriptor[doc["descriptor"]]
            (stream.add if name == "event" else stream.add_page)(doc)
        elif name in ("resource", "stream_resource"):
            self._has_external_data = True

    def _link_external_data(self, stop: Document) -> None:
        """Register the files that detectors, such as cameras, wrote by themselves."""
        documents = ((name, doc) for name, doc, _ in read(self._journal) if name != "stop")
        sources = external_data(itertools.chain(documents, [("stop", stop)]))
        for (stream, key), source in sources.items():
            self._streams[stream].link(key, source)


def run_node(catalog: Any, start: Document, **more: Document) -> Any:
    """A run's node. If it has none, one is made with these documents as its metadata."""
    try:
        return catalog[start["uid"]]
    except KeyError:
        return catalog.create_container(
            start["uid"],
            metadata=to_catalog({"start": start, **more}),
            specs=[*map(_spec, start.get("tiled_specs") or ()), Spec("BlueskyRun", version="3.0")],
            access_tags=start.get("tiled_access_tags"),
        )


def _spec(given: str | dict[str, str]) -> Spec:
    return Spec(given) if isinstance(given, str) else Spec(**given)
