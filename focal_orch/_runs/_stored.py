"""One stored FOCAL run, and the runs that it is chained to."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from focal_orch._runs._schema import FORMAT, KEY, entry_of
from focal_orch._space import Array
from focal_orch.search._settings import Settings


class StoredRun:
    """Wraps a run from a Tiled catalog, in either layout, or a databroker Header."""

    def __init__(self, run: Any, catalog: Any = None) -> None:
        if not (hasattr(run, "start") and hasattr(run, "v2")):
            raise TypeError(
                f"expected a run from a catalog, such as store.catalog[uid], not {run!r:.60}"
            )
        self._node = (run if hasattr(run, "v3") else run.v2).v3
        self._catalog = self._node.parent if catalog is None else catalog
        self.start: dict[str, Any] = dict(self._node.start)
        self.stop: dict[str, Any] | None = self._node.metadata.get("stop")
        self.uid: str = self.start["uid"]
        if not (entry := entry_of(self.start)):
            raise ValueError(
                f"run {self.uid[:8]} is a {self.start.get('plan_name') or 'nameless'} run, "
                "not a FOCAL search or survey"
            )
        if entry["format"] > FORMAT:
            raise ValueError(
                f"run {self.uid[:8]} has format {entry['format']}, from a newer release, and this "
                f"one reads up to format {FORMAT}. Upgrade focal-orch."
            )
        self.entry: dict[str, Any] = entry

    @cached_property
    def settings(self) -> Settings:
        return Settings.from_json(self.entry["settings"])

    @cached_property
    def configuration(self) -> dict[str, dict[str, Any]]:
        """Each device's settings at the first shot, by its name. Empty if there was no shot."""
        if "primary" not in self._streams:
            return {}
        devices = self._streams["primary"].metadata["configuration"]
        return {name: dict(device["data"]) for name, device in devices.items()}

    def read(self, stream: str, fields: Iterable[str] | None = None) -> dict[str, Array]:
        """A stream's columns; none if it has no events."""
        if (node := self._streams.get(stream)) is None:
            return {}
        # Each request takes tens of milliseconds, so ask only if the stop document cannot tell.
        if not ((self.stop or {}).get("num_events", {}).get(stream) or len(node)):
            return {}
        data = node.read() if fields is None else node.read(variables=list(fields))
        return {str(name): np.asarray(column) for name, column in data.data_vars.items()}

    def chain(self) -> list[StoredRun]:
        """The runs that this one goes on from, oldest first, and then itself."""
        runs = [self]
        while (uid := runs[-1].entry.get("resumes")) is not None:
            try:
                earlier = self._catalog[uid]
            except (KeyError, TypeError):
                raise LookupError(
                    f"run {runs[-1].uid[:8]} goes on from run {uid}, which is not in its catalog"
                ) from None
            runs.append(StoredRun(earlier, self._catalog))
        return runs[::-1]

    def resumable(self, force: bool) -> StoredRun:
        """The latest run of the chain, if it has ended."""
        run = self.latest()
        if run.stop is None and run._catalog is not None:  # It may have ended since it was fetched.
            run = StoredRun(run._catalog[run.uid], run._catalog)
        if run.stop is None and not force:
            raise ValueError(
                f"run {run.uid[:8]} is still going on. If its writer is gone, `force` goes on."
            )
        return run

    def latest(self) -> StoredRun:
        """The last run that goes on from this one, or else itself."""
        from tiled.queries import Key

        run = self
        while self._catalog is not None:
            later = self._catalog.search(Key(f"start.{KEY}.resumes") == run.uid).values()
            if not (runs := [StoredRun(node, self._catalog) for node in later]):
                break
            run = max(runs, key=lambda run: run.start["time"])
        return run

    @cached_property
    def _streams(self) -> dict[str, Any]:
        return {node.item["id"]: node for node in self._node.base.values()}
