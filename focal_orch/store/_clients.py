"""Tiled clients, mended where Bluesky's stock ones would surprise a user."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import xarray
from bluesky_tiled_plugins.clients.bluesky_event_stream import DATAVALUES, BlueskyEventStreamV3
from bluesky_tiled_plugins.clients.catalog_of_bluesky_runs import CatalogOfBlueskyRuns
from tiled.client import Context, from_context
from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH, Container
from tiled.client.utils import ClientError

from focal_orch.store._metadata import restore

_READ_ATTEMPTS = 4


class _Classes(dict[str, Any]):
    """Client classes by spec. Copies of Tiled's own table share state, so that one look at
    `run.v2`, which `Broker` takes, switches every later run to the old layout."""

    def set(self, spec: str, load: Callable[[], Any]) -> None:
        self[spec] = load()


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
        contents = self.get_contents()
        if contents and "internal" not in contents and "stop" not in self.parent.metadata:
            return xarray.Dataset()  # The first batch is half written.
        try:
            return super().read(variables, dim0)
        except ValueError:
            if len(contents) < 2:
                raise
        # The parts were read at different lengths. Each only grows, so keep what all of them have.
        if DATAVALUES in variables:
            variables |= {key for key in self if not key.startswith("ts_") and key != "seq_num"}
        parts = []
        for key, item in self.get_contents().items():
            names = variables & set(item["attributes"]["structure"].get("columns", [key]))
            if names:
                parts.append(super().read(names, dim0))
        rows = min(part.sizes[dim0] for part in parts)
        return xarray.merge([part.isel({dim0: slice(rows)}) for part in parts])


def reader(context: Context, path: list[str]) -> Any:
    """The catalog as users get it."""
    Container.discover_clients_from_entrypoints()
    classes = _Classes(_stock("array", "table", "container", "ragged", "composite", "BlueskyRun"))
    classes.update(BlueskyEventStream=_Stream, CatalogOfBlueskyRuns=CatalogOfBlueskyRuns)
    _restore_numbers(context)
    return from_context(context, classes, node_path_parts=path)


def writer(context: Context, path: list[str]) -> Any:
    """The catalog as plain containers, without Bluesky's conveniences."""
    classes = _Classes(_stock("array", "table", "container", "ragged", "composite"))
    return from_context(context, classes, node_path_parts=path)


def _stock(*specs: str) -> dict[str, Any]:
    return {spec: DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"][spec] for spec in specs}


def _restore_numbers(context: Context) -> None:
    def hook(response: Any) -> None:
        decode = response.json

        def json() -> Any:
            content = decode()
            data = content.get("data") if isinstance(content, dict) else None
            for item in data if isinstance(data, list) else [data]:
                if isinstance(item, dict):
                    restore(item.get("attributes", {}).get("metadata") or {})
            return content

        if response.request.method == "GET" and "msgpack" in response.headers.get(
            "content-type", ""
        ):
            response.json = json

    context.http_client.event_hooks["response"].append(hook)
