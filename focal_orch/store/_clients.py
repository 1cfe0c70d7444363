"""Tiled clients, mended where Bluesky's stock ones would surprise a user."""

from typing import Any

from tiled.client import Context, from_context
from tiled.client.composite import CompositeClient

from focal_orch.store import _tiled
from focal_orch.store._metadata import restore
from focal_orch.store._tiled_plugins import CLIENTS


def reader(context: Context, path: list[str]) -> Any:
    """The catalog as users get it."""
    _tiled.read_growing_arrays(context)
    _tiled.on_metadata(context, restore)
    return from_context(context, _tiled.Classes(CLIENTS), node_path_parts=path)


def writer(context: Context, path: list[str]) -> Any:
    """The catalog as plain containers, without Bluesky's conveniences."""
    return from_context(context, _tiled.Classes(composite=CompositeClient), node_path_parts=path)
