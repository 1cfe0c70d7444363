"""One stored FOCAL run, and the runs that it is chained to."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from focal_orch._runs._schema import FORMAT, KEY, entry_of
from focal_orch._runs._sources import Source, sources
from focal_orch._space import Array
from focal_orch.search._settings import Settings
from focal_orch.search._stages import STRATEGY

_CLAMPED_INFINITY = 1.7976e308  # as Bluesky's TiledWriter stores it


class StoredRun:
    """Wraps a run from a Tiled catalog, a databroker Header, or `(name, document)` pairs.

    Documents may hold a whole chain, and other plans' runs too. They stand for the chain's last.
    """

    def __init__(self, run: Any) -> None:
        self.source = run if isinstance(run, Source) else the_search(sources(run))
        self.start: dict[str, Any] = self.source.start
        self.stop: dict[str, Any] | None = self.source.stop
        self.uid: str = self.start["uid"]
        if not (entry := entry_of(self.start)):
            raise ValueError(
                f"run {self.uid[:8]} is a {self.start.get('plan_name') or 'nameless'} run, "
                "not a FOCAL search or survey. To fit it, give recover_hessian its controls and "
                "objective"
            )
        if entry["format"] > FORMAT:
            raise ValueError(
                f"run {self.uid[:8]} has format {entry['format']}, from a newer release, and this "
                f"one reads up to format {FORMAT}. Upgrade focal-orch."
            )
        self.entry: dict[str, Any] = entry

    @staticmethod
    def of(run: Any) -> StoredRun:
        return run if isinstance(run, StoredRun) else StoredRun(run)

    @cached_property
    def settings(self) -> Settings:
        plain, names = self.entry["settings"], self.entry["controls"]
        if "units" in plain:
            return Settings.from_json(plain)
        # Format 1 has the devices' names alone, and their units in its descriptor.
        units = [self.unit(self._field_of(name) or "") for name in names]
        units *= len(plain["x0"]) // len(names)
        known = {"names": self._scalars, "units": units if any(units) else None}
        return Settings.from_json(known | plain)

    @property
    def has_our_stages(self) -> bool:
        return bool(self.entry.get("strategy", self.entry["format"]) == STRATEGY)

    @cached_property
    def readbacks(self) -> list[str | None]:
        """For scalar controls, the field of the shots in which each says where it is."""
        if "readbacks" in self.entry:
            return list(self.entry["readbacks"])
        found = [self._field_of(name) for name in self._scalars]
        return found if any(found) else []

    @cached_property
    def configuration(self) -> dict[str, dict[str, Any]]:
        """Each device's settings at the first shot, by its name. Empty if there was no shot."""
        devices = self.source.descriptor("primary").get("configuration", {})
        return {
            name: {
                field: _as_read(value, device.get("data_keys", {}).get(field, {}).get("dtype"))
                for field, value in device["data"].items()
            }
            for name, device in devices.items()
        }

    def unit(self, field: str) -> str:
        """The unit of one of the shots' fields, if its device gave one."""
        return str(self.source.keys.get(field, {}).get("units") or "")

    def read(self, stream: str, fields: Collection[str] | None = None) -> dict[str, Array]:
        """A stream's columns; none if it has no events. Its order and times come only by name."""
        return self.source.read(stream, fields)

    def chain(self) -> list[StoredRun]:
        """The runs that this one goes on from, oldest first, and then itself."""
        runs = [self]
        while (uid := runs[-1].entry.get("resumes")) is not None:
            runs.append(runs[-1].earlier(uid))
        return runs[::-1]

    def earlier(self, uid: str) -> StoredRun:
        try:
            return StoredRun(self.source.fetch(uid))
        except KeyError:
            raise LookupError(
                f"run {self.uid[:8]} goes on from run {uid}, which is not in its catalog or among "
                "its documents"
            ) from None

    def resumable(self, force: bool) -> StoredRun:
        """The latest run of the chain, if it has ended."""
        run = self.latest()
        if run.stop is None:  # It may have ended since it was fetched.
            run = StoredRun(self.source.fetch(run.uid))
        if run.stop is None and not force:
            raise ValueError(
                f"run {run.uid[:8]} is still going on. If its writer is gone, `force` goes on."
            )
        return run

    def latest(self) -> StoredRun:
        """The last run that goes on from this one, or else itself."""
        run = self
        while later := self.source.find(f"{KEY}.resumes", run.uid):
            run = StoredRun(later[-1])  # by its place, as the clock may have been set back
        return run

    @property
    def _scalars(self) -> list[str]:
        """The controls' names, where each is a device of its own."""
        names = self.entry["controls"]
        return names if len(names) == len(self.entry["settings"]["x0"]) else []

    def _field_of(self, control: str) -> str | None:
        keys = self.source.keys
        return next((field for field in (control, f"{control}_readback") if field in keys), None)


def the_search(runs: list[Source]) -> Source:
    """The end of the one chain among these runs. With none, the last run, to be refused."""
    searches = [run for run in runs if entry_of(run.start)]
    resumed = {entry_of(run.start).get("resumes") for run in searches}
    ends = [run for run in searches if run.start["uid"] not in resumed]
    if len(ends) > 1:
        raise ValueError(
            f"these documents hold {len(ends)} FOCAL searches "
            f"({', '.join(run.start['uid'][:8] for run in ends)}). Give those of one, or to pool "
            "them, a list with the documents of each."
        )
    return (ends or runs)[-1]


def _as_read(value: Any, dtype: str | None) -> Any:
    """A setting with the NaN and infinities that Bluesky's own writers take out."""
    if isinstance(value, list):
        return [_as_read(item, dtype) for item in value]
    if value is None and dtype in ("number", "array"):
        return np.nan
    clamped = isinstance(value, float) and abs(value) == _CLAMPED_INFINITY
    return value * np.inf if clamped else value
