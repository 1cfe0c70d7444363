"""All that we use of bluesky-tiled-plugins beyond its documented interface.

tests/store/test_internals.py checks each assumption, and names the one that an upgrade breaks.
"""

import math
from collections.abc import Iterable
from typing import Any

import xarray
from bluesky_tiled_plugins.clients.bluesky_event_stream import (
    DATAVALUES,
    TIMESTAMPS,
    BlueskyEventStreamV3,
)
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRun
from bluesky_tiled_plugins.clients.catalog_of_bluesky_runs import CatalogOfBlueskyRuns
from bluesky_tiled_plugins.writing.consolidators import consolidator_factory
from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer
from tiled.queries import Key

from focal_orch._runs._events import whole_events

# Where a stream's metadata keeps its later descriptors.
CONFIGURATION_UPDATES = "_config_updates"


class _Stream(BlueskyEventStreamV3):
    """A stream that can be read while it grows."""

    def read(self, variables: Iterable[Any] = (DATAVALUES,), dim0: str | None = None) -> Any:
        asked, data_keys = set(variables), self.metadata.get("data_keys", {})

        def wanted(name: str) -> bool:
            kind = TIMESTAMPS if name.startswith("ts_") and name not in data_keys else DATAVALUES
            return name in asked or (kind in asked and name != "seq_num")

        found = whole_events(self, wanted, dim0 or "time")
        return super().read(asked, dim0) if found is None else xarray.Dataset(found)


class _Catalog(CatalogOfBlueskyRuns):
    """A catalog in which a dictionary is a query. In the stock one, it silently finds nothing."""

    def search(self, query: Any) -> Any:
        if not isinstance(query, dict):
            return super().search(query)
        found = self
        for key, value in query.items():
            if key.startswith("$") or isinstance(value, dict):
                raise ValueError(
                    f"A dictionary can only ask for equal values. For {key!r}, use "
                    "databroker.queries.Key, with dots for nested keys."
                )
            found = found.search(Key(key) == value)
        return found


CLIENTS = {
    "BlueskyEventStream": _Stream,
    "BlueskyRun": BlueskyRun,
    "CatalogOfBlueskyRuns": _Catalog,
}


def external_data(documents: Iterable[tuple[str, Any]]) -> dict[tuple[str, str], Any]:
    """By stream and field, Tiled's data source for the files that a detector wrote by itself."""
    descriptors: dict[str, Any] = {}
    resources: dict[str, Any] = {}
    used: set[str] = set()
    sources: dict[tuple[str, str], Any] = {}

    def consume(name: str, doc: Any) -> None:
        if name == "stream_resource":
            resources[doc["uid"]] = doc
        elif name == "stream_datum":
            descriptor, resource = descriptors[doc["descriptor"]], resources[doc["stream_resource"]]
            key = (descriptor["name"], resource["data_key"])
            if key not in sources:
                sources[key] = consolidator_factory(resource, descriptor)
            elif resource["uid"] not in used:
                sources[key].update_from_stream_resource(resource)
            used.add(resource["uid"])
            sources[key].consume_stream_datum(doc)
        elif name == "descriptor":
            descriptors[doc["uid"]] = doc

    normalizer = RunNormalizer()
    normalizer.subscribe(consume)
    cut_short = False
    for name, doc in documents:
        normalizer(name, doc)
        cut_short = name == "stop" and doc.get("exit_status") != "success"
    found = {key: consolidator.get_data_source() for key, consolidator in sources.items()}
    for source in found.values():
        if cut_short and source.mimetype == "application/x-hdf5" and len(source.assets) == 1:
            # The file may end with a frame that never got its row, and would then not be read.
            source.parameters.setdefault("slice", f":{math.prod(source.structure.shape[:2])}")
    return found
