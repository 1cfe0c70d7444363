"""What a store needs of a Tiled catalog, embedded or on a server."""

import contextlib
from pathlib import Path
from typing import Any

from tiled.client import Context, from_context
from tiled.client.composite import CompositeClient

from focal_orch.store import _tiled
from focal_orch.store._journal import Document
from focal_orch.store._metadata import restore
from focal_orch.store._tiled_plugins import CLIENTS


class Catalog:
    """The defaults suit a server, which keeps its copy of a run and looks after its own disk."""

    name: str
    # Holds an empty file for each run that the catalog has in full.
    receipts: Path

    def reader(self) -> Any:
        """The client for users."""
        raise NotImplementedError

    def writing(self) -> contextlib.AbstractContextManager[Any]:
        """A plain client that may write, and that fails without retrying."""
        raise NotImplementedError

    def reserve(self, start: Document) -> bool:
        """List a run that has ended, if its shots may follow later. Returns whether they may."""
        return False  # A server's other clients would take a run with no shots for a whole one.

    def prune(self) -> None:
        """Remove the runs whose journals were deleted."""

    def sweep(self, uid: str) -> None:
        """Remove the files that a killed writer left of a run whose streams are now deleted."""

    def settle(self, uid: str) -> None:
        """Make a finished run safe against a power cut."""


def users_client(context: Context, path: list[str]) -> Any:
    """The catalog, mended where Bluesky's stock clients would surprise a user."""
    _tiled.read_growing_arrays(context)
    _tiled.on_metadata(context, restore)
    return from_context(context, _tiled.Classes(CLIENTS), node_path_parts=path)


def plain_client(context: Context, path: list[str]) -> Any:
    """The catalog as plain containers, without Bluesky's conveniences."""
    return from_context(context, _tiled.Classes(composite=CompositeClient), node_path_parts=path)
