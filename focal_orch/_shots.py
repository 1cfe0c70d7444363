"""Shots: what is asked for, what comes back, and the log of both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from focal_orch._keywords import MAX_BURST
from focal_orch._space import Array

SURVEY_STAGES = "survey", "reference", "check"
HOME, WARM, GLANCE = "home", "warm", "glance"
# Shots that belong to no stage: on the start, on the way, after a resume, and on the last setting.
START, TRANSIT, REPEAT, TARGET, FINAL = ASIDES = "start", "transit", "repeat", "target", "final"
# The roles. An UP and a DOWN of one `pair` mirror each other in their batch's CENTRE.
STEP, CENTRE, UP, DOWN, HELD_OUT = "step", "centre", "up", "down", "held out"

_LOOK_BACK = 2000  # shots
_QUICK = 0.1  # seconds a shot, below which the clock shows only the computer's own jitter
_LEAST_WAIT, _WAITED = 2.0, 20  # seconds, and usual intervals


@dataclass(frozen=True, eq=False)
class Request:
    """A shot to take. Those of a batch may be taken in any order."""

    point: Array
    stage: str
    role: str = STEP
    id: int = 0  # within its batch
    pair: int = -1
    labels: Mapping[str, Any] = field(default_factory=dict)  # more fields for its row
    move: bool = True  # False if the controls are there already
    after: float = 0.0  # the least seconds from their arrival to the trigger


@dataclass(frozen=True, eq=False)
class Outcome:
    id: int  # of its request
    value: float  # NaN for a bad reading
    time: float = np.nan  # in seconds, where there is a clock
    readback: Array | None = None
    beyond: bool = False  # whether a reading broke its limits


@dataclass(frozen=True, eq=False)
class Shots:
    """Requests and their outcomes in the order taken, one row each."""

    points: Array
    values: Array
    stages: Array  # as docs/format.md lists them
    roles: Array
    ids: Array  # -1 where they were not stored: those shots went in the order asked
    pairs: Array
    generations: Array  # the batches, which never overlap
    runs: Array  # counts up at each resume
    times: Array
    readbacks: Array  # no columns if the controls do not say where they are
    beyond: Array

    @property
    def surveyed(self) -> Array:
        return np.isin(self.stages, SURVEY_STAGES)

    @property
    def about_top(self) -> Array:
        """Those that were placed for a fit."""
        return np.isin(self.stages, [*SURVEY_STAGES, HOME])

    def batches(self, size: Array | int = MAX_BURST) -> list[Array]:
        """The rows of each generation; or where a burst joined several, of each `size` ids."""
        keys = self.generations * (MAX_BURST + 1) + self.ids.clip(0) // size
        order = np.argsort(keys, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(self) else []

    def by_pair(self, role: str, count: int) -> Shots:
        """A batch's last try at this side of each of its pairs."""
        found, side = Shots.blank(count, self.points.shape[1]), self[self.roles == role]
        found.points[side.pairs], found.values[side.pairs] = side.points, side.values
        return found

    def at_centre(self) -> Array:
        """The good readings there."""
        return self.values[(self.roles == CENTRE) & np.isfinite(self.values)]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Shots:
        return Shots(*(column[rows] for column in vars(self).values()))

    def write(self, shots: Shots) -> None:
        """Fill in the first rows."""
        for name, column in vars(shots).items():
            getattr(self, name)[: len(shots)] = column

    @staticmethod
    def join(parts: list[Shots]) -> Shots:
        columns = ([getattr(part, each.name) for part in parts] for each in fields(Shots))
        return Shots(*(np.concatenate(column) for column in columns))

    @staticmethod
    def blank(count: int, controls: int, readbacks: bool = False) -> Shots:
        """Rows to be filled in."""
        values, times = np.full((2, count), np.nan)
        stages, roles = np.zeros((2, count), "U9")
        ids, pairs = np.full((2, count), -1)
        generations, runs = np.zeros((2, count), int)
        points, places = np.zeros((count, controls)), np.zeros((count, controls * readbacks))
        beyond = np.zeros(count, bool)
        return Shots(
            points, values, stages, roles, ids, pairs, generations, runs, times, places, beyond
        )


def planned(points: Array, stage: Any, role: Any = STEP, pair: Any = -1) -> Shots:
    """A batch that has no outcomes yet. Each label is one for all points, or one for each."""
    batch = replace(Shots.blank(len(points), 0), points=points)
    batch.stages[:], batch.roles[:], batch.pairs[:] = stage, role, pair
    return batch


def repeated(point: Array, count: int, stage: str) -> Shots:
    """A batch of shots on one centre."""
    return planned(np.tile(point, (count, 1)), stage, CENTRE)


def scatter_of_repeats(shots: Shots) -> float:
    """The noise, from the latest shots that share their point; 0 if none do."""
    shots = shots[-_LOOK_BACK:]
    shots = shots[np.lexsort(shots.points.T)]
    same = [(shots.points[lag:] == shots.points[:-lag]).all(axis=1) for lag in (1, 2, 3)]
    values = shots.values
    gaps = np.abs(np.hstack([(values[k:] - values[:-k])[s] for k, s in enumerate(same, 1)]))
    if not len(gaps := gaps[np.isfinite(gaps)]):
        return 0.0
    # Of four readings, one may be a misfire. Counts, such as 0 and 1, are often alike.
    typical = np.quantile(gaps, 0.4) or np.inf
    return float(np.mean(gaps[gaps <= 6 * typical]) * np.sqrt(np.pi) / 2)


def timeline(times: Array, runs: Array | None = None) -> tuple[Array, Array]:
    """When each shot was taken, as drift sees it, and how many long waits came before it.

    A pause or a resume is cut out, as a night would squeeze all shots into two moments. The source
    may jump there instead. Shots with no clock, or too quick for it, are taken to be evenly spaced.
    """
    intervals = np.diff(times)
    usual = np.median(intervals) if len(intervals) else np.nan
    waits = (intervals > max(_LEAST_WAIT, _WAITED * usual)) | (intervals < 0)
    waits |= runs is not None and np.diff(runs) != 0
    steady = np.where(waits, usual, intervals) if usual > _QUICK else np.ones(len(intervals))
    return np.append(0, np.cumsum(steady)), np.append(0, np.cumsum(waits))
