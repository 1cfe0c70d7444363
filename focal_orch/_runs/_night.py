"""A lock's history, from the `track` of its chain of runs."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from focal_orch._runs._stored import StoredRun
from focal_orch._space import Array

TRACK = ("evaluations", "elapsed", "state", "signal", "noise", "dither", "loss", "moved")
_PAUSE = 30.0, 10  # the seconds, and the usual times between shots, that a pause outlasts


class Outage(NamedTuple):
    """A time in which the lock did not follow the peak, in seconds since 1970."""

    began: float
    ended: float
    cause: str  # "dark", "suspended", "paused", "killed", "stopped" or "failed"


def read_track(runs: list[StoredRun], more: Iterable[str] = ()) -> dict[str, Array]:
    """The columns of `TRACK`, the time, and which of the runs wrote each row. None if no rows."""
    parts = [
        part | {"run": np.full(len(part["time"]), index)}
        for index, run in enumerate(runs)
        if (part := run.read("track", ["time", *TRACK, *more]))
    ]
    names = ["time", "run", *TRACK, *more] if parts else []
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def dark_spells(times: Array, states: Array, end: float) -> list[Outage]:
    edges = np.flatnonzero(np.diff(states == "dark", prepend=False, append=False))
    spells = np.append(times, end)[edges].reshape(-1, 2).tolist()
    return [Outage(began, ended, "dark") for began, ended in spells]


def outages(runs: list[StoredRun], track: dict[str, Array]) -> list[Outage]:
    found = []
    for index, run in enumerate(runs):
        if track and (rows := track["run"] == index).any():
            end = run.stop["time"] if run.stop else track["time"][rows][-1]
            found += dark_spells(track["time"][rows], track["state"][rows], end)
        found += _halts(run)
    for run, sequel in pairwise(runs):
        stop = run.stop or {"interrupted": True}
        cause = "failed" if stop.get("exit_status") == "fail" else "stopped"
        last = (
            stop.get("time") or run.read("primary", ["time"]).get("time", [run.start["time"]])[-1]
        )
        killed = stop.get("interrupted")
        found.append(Outage(last, sequel.start["time"], "killed" if killed else cause))
    return sorted(found)


def _halts(run: StoredRun) -> list[Outage]:
    """Only the shots' times show these, and they are one number a shot."""
    if not len(times := run.read("primary", ["time"]).get("time", np.empty(0))):
        return []
    times = np.append(times, run.stop["time"] if run.stop else times[-1])
    gaps, (seconds, factor) = np.diff(times), _PAUSE
    long = np.flatnonzero(gaps > max(seconds, factor * np.median(gaps)))
    causes = dict.fromkeys(long.tolist(), "paused")
    if discarded := run.read("discarded", ["row", "time"]):
        after = np.searchsorted(times[:-1], discarded["time"], "right")
        # A camera's spare frame is discarded before its row is written.
        causes |= dict.fromkeys((after[discarded["row"] <= after] - 1).tolist(), "suspended")
    return [Outage(times[row], times[row + 1], cause) for row, cause in causes.items()]


def thinned(track: dict[str, Array], most: int) -> Array:
    """At most so many rows: even in time, and on both sides of each change if there is room."""
    times, states, runs = track["time"], track["state"], track["run"]
    if len(times) <= most:
        return np.arange(len(times))
    changes = np.flatnonzero((states[1:] != states[:-1]) | (runs[1:] != runs[:-1]))
    changes = changes[:: 1 + 5 * len(changes) // most]
    # With both ends of each slot kept, no hole grows as a live view thins its rows over and over.
    slots = np.linspace(times[0], times[-1], most // 2 - len(changes), endpoint=False)
    changes = np.append(changes, np.flatnonzero(np.diff(np.searchsorted(slots, times, "right"))))
    return np.unique(np.concatenate([[0, len(times) - 1], changes, changes + 1]))
