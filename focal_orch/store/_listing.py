"""Listing and finding runs without opening their data, and for a folder without loading Tiled."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from focal_orch.store._folder import Folder, start_order
from focal_orch.store._journal import Document
from focal_orch.store._location import Location, server_at
from focal_orch.store._store import open_store

_MISSING = object()


class RunEntry(NamedTuple):
    """A run's first and last documents. `stop` is None while the run goes on."""

    start: Document
    stop: Document | None


def list_runs(
    location: Location,
    *,
    since: float | None = None,
    until: float | None = None,
    plan_name: str | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> list[RunEntry]:
    """The runs that match, oldest first. A key of `metadata` may be dotted, as "sample.name"."""
    wanted = dict(metadata or {}) | ({} if plan_name is None else {"plan_name": plan_name})

    def matches(start: Document) -> bool:
        return (
            (since is None or start["time"] >= since)
            and (until is None or start["time"] < until)
            and all(_look_up(start, key) == value for key, value in wanted.items())
        )

    if server_at(location) is None:
        folder = Folder(location, create=False)
        starts = filter(matches, folder.starts(folder.uids()))
        return [RunEntry(start, folder.stop(start["uid"])) for start in starts]
    with open_store(location) as store:
        found = [run.metadata for run in store.catalog.values()]
    runs = [RunEntry(dict(md["start"]), md.get("stop")) for md in found if "start" in md]
    return sorted(
        (run for run in runs if matches(run.start)), key=lambda run: start_order(run.start)
    )


def find_run(location: Location, name: str | int | None = None) -> str:
    """The uid of the run named by uid, uid prefix, scan id or place from the end (-1: the latest).

    Digits are a scan id if any run has it, and otherwise the beginning of a uid.
    """
    starts = [run.start for run in list_runs(location)]
    if not starts:
        raise LookupError("The store has no runs yet.")
    text = "-1" if name is None else str(name).strip()
    if text.isascii() and text.removeprefix("-").isdigit():
        number = int(text)
        if -len(starts) <= number < 0:
            return starts[number]["uid"]
        numbered = [start["uid"] for start in starts if start.get("scan_id") == number]
        if numbered and str(number) == text:
            return numbered[-1]
        if len(text) < 4:  # A mistyped scan id must not find a uid by chance.
            raise LookupError(f"The store has no run {text}.")
    uids = [start["uid"] for start in starts if text and start["uid"].startswith(text)]
    if text in uids:
        return text
    if not uids:
        raise LookupError(f"The store has no run with the uid or scan id {text!r}.")
    if len(uids) > 1:
        raise LookupError(f"{len(uids)} runs have a uid that begins {text!r}. Give more of it.")
    return uids[0]


def _look_up(start: Document, dotted_key: str) -> Any:
    value: Any = start
    for key in dotted_key.split("."):
        value = value.get(key, _MISSING) if isinstance(value, dict) else _MISSING
    return value.tolist() if isinstance(value, np.ndarray) else value
