"""From a chain of stored runs to what the search was told."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from focal_orch._runs._objective import Objective, evaluated
from focal_orch._runs._schema import BEYOND, COEFFICIENTS, result_from, state_from, wavelengths
from focal_orch._runs._stored import StoredRun
from focal_orch._shots import CENTRE, DOWN, HELD_OUT, STEP, UP, Shots
from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.search._estimate import of_run
from focal_orch.search._settings import Settings


@dataclass(frozen=True, eq=False)
class History:
    """A run and those that it goes on from, oldest first, and all their told shots."""

    runs: list[StoredRun]
    shots: Shots

    @property
    def settings(self) -> Settings:
        return self.runs[-1].settings

    @property
    def configuration(self) -> dict[str, dict[str, Any]]:
        """The devices' settings, from the last run that took a shot."""
        return next((run.configuration for run in self.runs[::-1] if run.configuration), {})

    @property
    def readbacks(self) -> list[str | None]:
        return self.runs[0].readbacks

    @property
    def wavelengths(self) -> Array | None:
        controls = self.runs[-1].entry["controls"]
        nm = wavelengths(self.configuration, controls, len(self.settings.x0))
        return None if self.settings.basis else nm


def read_history(run: Any, objective: Objective = None) -> History:
    """That of a catalog's run, a Header or a `StoredRun`; perhaps with another `objective`."""
    runs = StoredRun.of(run).chain()
    if "lock" in runs[-1].entry:
        raise ValueError(f"run {runs[-1].uid[:8]} is a lock, which measures no Hessian")
    parts = []
    for index, link in enumerate(runs):
        part = _shots(link, index, runs[0].readbacks, objective)
        # A run that was resumed while it was still alive has shots that its sequel never saw.
        if index + 1 < len(runs):
            part = part[: runs[index + 1].entry["earlier"] - link.entry["earlier"]]
            if link.entry["earlier"] + len(part) < runs[index + 1].entry["earlier"]:
                raise ValueError(f"run {link.uid[:8]} lacks shots that a later run went on from")
        parts.append(part)
    _fill_in_roles(shots := Shots.join(parts), int(runs[0].settings.free.sum()))
    return History(runs, shots)


def checkpoint(history: History) -> tuple[Settings, dict[str, Any] | None]:
    """The last state that rests on told shots alone, and the settings that it was made under.

    The states of other stages than ours are passed over.
    """
    for run in history.runs[::-1]:
        if not run.has_our_stages:
            return run.settings, None
        columns = run.read("checkpoints")
        if not columns:
            continue
        sound = ~_discarded(run, columns["rows"]) & (columns["evaluations"] <= len(history.shots))
        for row in np.flatnonzero(sound)[-1:]:
            return run.settings, state_from({name: column[row] for name, column in columns.items()})
    return history.runs[0].settings, None


def generations(history: History) -> dict[str, Array]:
    """The columns of the chain's `generations`. One that was taken again counts once."""
    parts = [part for run in history.runs if (part := run.read("generations"))]
    if not parts:
        return {}
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[-1]}
    from_end = np.unique(columns["generation"][::-1], return_index=True)[1]
    rows = len(columns["generation"]) - 1 - from_end
    rows = rows[columns["evaluations"][rows] <= len(history.shots)]
    return {name: column[rows] for name, column in columns.items()}


def stored_result(run: StoredRun) -> HessianResult | None:
    """The result as it was computed at the end of the run, if the run got there."""
    if not (columns := run.read("result")):
        return None
    result = result_from({name: column[-1] for name, column in columns.items()})
    return of_run(result, run.settings, run.entry | {"uid": run.uid})


def final_result(run: Any) -> HessianResult:
    """That of a finished search, for a later plan. A lock stands for the search that it used."""
    stored = StoredRun.of(run).latest()
    if lock := stored.entry.get("lock"):
        if lock["prior"] is None:
            raise ValueError(f"run {stored.uid[:8]} is a lock. Give the search that it went by.")
        stored = stored.earlier(lock["prior"])
    if (result := stored_result(stored)) is None:
        raise ValueError(
            f"run {stored.uid[:8]} did not finish. Resume it, or give recover_hessian(run) instead."
        )
    return result


def _shots(run: StoredRun, index: int, readbacks: list[str | None], objective: Objective) -> Shots:
    prefix = run.entry["prefix"]
    own = {"points": COEFFICIENTS if run.settings.basis else "setpoint", "values": "objective"}
    own |= {"stages": "stage", "generations": "generation"}
    if run.entry["format"] > 2:
        own |= {"roles": "role", "ids": "request", "pairs": "pair"}
    if run.entry["handling"].get("limits"):
        own["beyond"] = BEYOND
    names = {name: prefix + field for name, field in own.items()}
    names["times"] = f"ts_{prefix}objective"
    counter = prefix + "evaluation"
    columns = run.read("primary", [*names.values(), *filter(None, readbacks), counter, "seq_num"])
    shots = Shots.blank(len(columns.get(counter, ())), len(run.settings.x0), bool(readbacks))
    if not columns:
        return shots
    for name, field in names.items():
        if field in columns:
            getattr(shots, name)[:] = columns[field].reshape(getattr(shots, name).shape)
    shots.runs[:], shots.readbacks[:] = index, np.nan
    for i, place in enumerate(columns.get(field or "") for field in readbacks):
        if place is not None and place.ndim == 1 and place.dtype.kind in "fiu":
            shots.readbacks[:, i] = place
        elif place is not None and len(readbacks) == 1 and place.shape == shots.readbacks.shape:
            shots.readbacks[:] = place  # one array of whole numbers
    told = ~(_discarded(run, columns["seq_num"]) | _taken_again(columns[counter]))
    if objective is not None:  # A bad shot stays bad, as its readings may be blanks.
        rows = np.flatnonzero(told & np.isfinite(shots.values))
        shots.values[rows] = evaluated(objective, run.source, rows)
    shots.readbacks[np.isnan(shots.values)] = np.nan
    return shots[told]


def _fill_in_roles(shots: Shots, free: int) -> None:
    """For formats 1 and 2, whose shots went in the order asked. A retry is a plain step."""
    old, rows = shots.roles == "", np.arange(len(shots))
    place = rows - np.searchsorted(shots.generations, shots.generations)
    shots.roles[old] = np.where(shots.stages == "reference", CENTRE, STEP)[old]
    hidden = (shots.stages == "check") | ((shots.stages == "survey") & (rows % 10 == 7))
    shots.roles[old & hidden] = HELD_OUT
    for stage, first, pairs in ("scale", 2, free), ("sweep", 0, 10):  # Two more are the centre.
        mine = old & (shots.stages == stage) & (place < 2 * pairs + 2)
        side, pair = np.divmod(place - first, pairs)
        shots.roles[mine] = np.select([side == 0, side == 1], [UP, DOWN], CENTRE)[mine]
        shots.pairs[mine] = np.where(shots.roles == CENTRE, -1, pair)[mine]


def _taken_again(evaluations: Array) -> Array:
    """A writer that batches each stream, if killed, keeps the shots and loses `discarded`."""
    lowest_later = np.minimum.accumulate(evaluations[:0:-1])[::-1]
    return np.append(evaluations[:-1] >= lowest_later, False)


def _discarded(run: StoredRun, seq_nums: Array) -> Array:
    return np.isin(seq_nums, run.read("discarded").get("row", []))
