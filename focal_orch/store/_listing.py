"""Listing and finding runs without opening their data, and for a folder without loading Tiled."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from focal_orch.store._folder import Folder
from focal_orch.store._journal import Document
from focal_orch.store._location import Location, server_at
from focal_orch.store._order import in_order

_MISSING = object()
_SURE_PREFIX = 5  # characters of a uid, as in a catalog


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
    """The runs that match, as they were taken. A key of `metadata` may be dotted: "sample.name"."""
    wanted = dict(metadata or {}) | ({} if plan_name is None else {"plan_name": plan_name})

    def matches(start: Document) -> bool:
        return (
            (since is None or start["time"] >= since)
            and (until is None or start["time"] < until)
            and all(_look_up(start, key) == value for key, value in wanted.items())
        )

    if (server := server_at(location)) is None:
        folder = Folder(location, create=False)
        starts = filter(matches, folder.starts(folder.uids()))
        return [RunEntry(start, folder.stop(start["uid"])) for start in starts]
    from focal_orch.store._store import open_store  # which needs this module to delete runs

    with open_store(location) as store:
        found = [run.metadata for run in store.catalog.values()]
    runs = {md["start"]["uid"]: md for md in found if "start" in md}
    listed = Folder(server.default_folder, create=False).listed()
    starts = filter(matches, in_order((dict(md["start"]) for md in runs.values()), listed))
    return [RunEntry(start, runs[start["uid"]].get("stop")) for start in starts]


def find_run(
    location: Location, name: str | int | None = None, suits: Callable[[Document], bool] = bool
) -> str:
    """The uid of the run named by uid, uid prefix, scan id or place from the end (-1: the latest).

    Digits are a scan id if any run has it, and otherwise the beginning of a uid. With no name,
    it is the latest run whose start document `suits`, if any does.
    """
    starts = [run.start for run in list_runs(location)]
    return pick(list(filter(suits, starts)) or starts, -1) if name is None else pick(starts, name)


def pick(starts: list[Document], name: str | int, *, beyond_doubt: bool = False) -> str:
    """As `find_run`. With `beyond_doubt`, a shared scan id or a short prefix is refused."""
    if not starts:
        raise LookupError("The store has no runs yet.")
    text = str(name).strip()
    if text.isascii() and text.removeprefix("-").isdigit():
        number = int(text)
        if -len(starts) <= number < 0:
            return starts[number]["uid"]
        numbered = [start["uid"] for start in starts if start.get("scan_id") == number]
        if numbered and str(number) == text:
            if beyond_doubt and len(numbered) > 1:
                choices = ", ".join(uid[:8] for uid in numbered)
                raise LookupError(f"Several runs have scan id {text}. Name one by uid: {choices}.")
            return numbered[-1]
        if len(text) < 4:  # A mistyped scan id must not find a uid by chance.
            raise LookupError(f"The store has no run {text}.")
    uids = [start["uid"] for start in starts if text and start["uid"].startswith(text)]
    if text in uids:
        return text
    if not uids:
        raise LookupError(f"The store has no run with the uid or scan id {text!r}.")
    if beyond_doubt and len(text) < _SURE_PREFIX:
        raise LookupError(f"Give a scan id, or {_SURE_PREFIX} characters of a uid, not {text!r}.")
    if len(uids) > 1:
        raise LookupError(f"{len(uids)} runs have a uid that begins {text!r}. Give more of it.")
    return uids[0]


def _look_up(start: Document, dotted_key: str) -> Any:
    value: Any = start
    for key in dotted_key.split("."):
        value = value.get(key, _MISSING) if isinstance(value, dict) else _MISSING
    return value.tolist() if isinstance(value, np.ndarray) else value
