"""Tiled clients, mended where Bluesky's stock ones would surprise a user."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import xarray
from bluesky_tiled_plugins.clients.bluesky_event_stream import (
    DATAVALUES,
    TIMESTAMPS,
    BlueskyEventStreamV3,
)
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRun
from bluesky_tiled_plugins.clients.catalog_of_bluesky_runs import CatalogOfBlueskyRuns
from tiled.client import Context, from_context
from tiled.client.composite import CompositeClient
from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH
from tiled.client.utils import ClientError, client_for_item
from tiled.queries import Key

from focal_orch.store._metadata import restore

_READ_ATTEMPTS = 4
_COLUMNS_IN_URL = 50


class _Classes(dict[str, Any]):
    """Client classes by spec. Copies of Tiled's own table share state, so that one look at
    `run.v2`, which `Broker` takes, switches every later run to the old layout."""

    def set(self, spec: str, load: Callable[[], Any]) -> None:
        self[spec] = load()

    def __missing__(self, structure_family: str) -> Any:
        return DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"][structure_family]


class _Stream(BlueskyEventStreamV3):
    """A stream that can be read while it grows."""

    def read(self, variables: Iterable[Any] = (DATAVALUES,), dim0: str | None = None) -> Any:
        for attempt in range(1, _READ_ATTEMPTS):
            try:
                return self._read_whole_events(set(variables), dim0 or "time")
            except (KeyError, ClientError):  # The writer is replacing the stream.
                time.sleep(0.2 * attempt)
        return self._read_whole_events(set(variables), dim0 or "time")

    def _read_whole_events(self, variables: set[Any], dim0: str) -> xarray.Dataset:
        parts = {
            key: client_for_item(self.context, self.structure_clients, item)
            for key, item in self.get_contents().items()
        }
        data_keys = self.metadata.get("data_keys", {})
        if any(
            part.structure_family not in ("array", "table") or "external" in data_keys.get(key, {})
            for key, part in parts.items()
        ):
            return super().read(variables, dim0)  # Such parts need not have a row for each event.
        if "internal" not in parts and "internal_0" not in parts:
            return xarray.Dataset()  # The table is written last, so no event is whole yet.

        def wanted(name: str) -> bool:
            kind = TIMESTAMPS if name.startswith("ts_") and name not in data_keys else DATAVALUES
            return name in variables or (kind in variables and name != "seq_num")

        fields = {}
        for key, part in parts.items():
            if part.structure_family == "array":
                if wanted(key):
                    dims = part.dims or [f"{key}_dim{axis}" for axis in range(part.ndim)]
                    fields[key] = ((dim0, *dims[1:]), part.read())
            elif columns := [name for name in part.columns if wanted(name)]:
                # A table's columns are named in the URL, which has room for only so many.
                table = part.read(columns if len(columns) <= _COLUMNS_IN_URL else None)
                for name in columns:
                    values = table[name].to_numpy()
                    fields[name] = ((dim0,), values.astype(str) if values.dtype == "O" else values)
        # The parts were read at different moments. Each only grows, so keep what all of them have.
        rows = min((len(values) for _, values in fields.values()), default=0)
        return xarray.Dataset({key: (dims, data[:rows]) for key, (dims, data) in fields.items()})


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


def reader(context: Context, path: list[str]) -> Any:
    """The catalog as users get it."""
    classes = _Classes(
        BlueskyEventStream=_Stream, BlueskyRun=BlueskyRun, CatalogOfBlueskyRuns=_Catalog
    )
    context.http_client.event_hooks["request"].append(_ask_for_known_rows)
    context.http_client.event_hooks["response"].append(_restore_numbers)
    return from_context(context, classes, node_path_parts=path)


def writer(context: Context, path: list[str]) -> Any:
    """The catalog as plain containers, without Bluesky's conveniences."""
    return from_context(context, _Classes(composite=CompositeClient), node_path_parts=path)


def _ask_for_known_rows(request: Any) -> None:
    """Tiled answers a request for a whole array with error 500 if the array has just grown."""
    query = request.url.params
    rows = query.get("expected_shape", "").split(",")[0]
    if "/array/full/" in request.url.path and rows.isdigit() and "slice" not in query:
        request.url = request.url.copy_add_param("slice", f"0:{rows}")


def _restore_numbers(response: Any) -> None:
    decode = response.json

    def json() -> Any:
        content = decode()
        data = content.get("data") if isinstance(content, dict) else None
        for item in data if isinstance(data, list) else [data]:
            if isinstance(item, dict):
                restore(item.get("attributes", {}).get("metadata") or {})
        return content

    if "/metadata/" in response.request.url.path or "/search/" in response.request.url.path:
        response.json = json
