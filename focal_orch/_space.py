"""The region that the controls may take, and the shots taken in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Allowed = Callable[[Array], bool]  # of one point

SURVEY_STAGES = ("survey", "reference", "check")


def shortest_arc(steps: Array, period: Array) -> Array:
    """Steps taken the short way round each periodic control; a period of 0 means none."""
    if not period.any():
        return steps
    return steps - period * np.round(steps / np.where(period > 0, period, np.inf))


@dataclass(frozen=True, eq=False)
class Space:
    """Per control: its walls, or its period and where that starts, and its natural unit."""

    low: Array  # -inf where there is no wall, as for every periodic control
    high: Array
    period: Array  # 0 where the control is not periodic
    origin: Array
    unit: Array  # the interval, or a stand-in for it where there is none
    names: tuple[str, ...] | None = None
    allowed: Allowed | None = None

    def label(self, control: int | np.integer) -> str:
        return self.names[control] if self.names else f"control {control}"

    @property
    def periodic(self) -> Array:
        return self.period > 0

    def steps(self, points: Array, centre: Array) -> Array:
        return shortest_arc(points - centre, self.period)

    def confine(self, points: Array) -> Array:
        """Wrap the periodic controls and clip the others."""
        turns = np.floor((points - self.origin) / np.where(self.periodic, self.period, np.inf))
        low = np.where(self.periodic, self.origin, self.low)
        high = np.where(self.periodic, self.origin + self.period, self.high)
        return np.clip(points - turns * self.period, low, high)


@dataclass(frozen=True, eq=False)
class Shots:
    """Evaluations in the order taken, one row each. A bad reading has the value NaN."""

    points: Array
    values: Array
    stages: Array  # what each was taken for, as docs/format.md lists
    generations: Array
    runs: Array  # counts up at each resume, where the source may have jumped
    readbacks: Array  # where the controls said that they were; no columns if they do not say
    # Whether a reading was beyond its limits, which makes the value NaN. By default, none was.
    beyond: Array = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        if not len(self.beyond):
            object.__setattr__(self, "beyond", np.zeros(len(self.values), bool))

    @property
    def surveyed(self) -> Array:
        return np.isin(self.stages, SURVEY_STAGES)

    def batches(self) -> list[Array]:
        """The rows of each generation."""
        edges = np.flatnonzero(np.diff(self.generations)) + 1
        return np.split(np.arange(len(self)), edges) if len(self) else []

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Shots:
        return Shots(*(getattr(self, column.name)[rows] for column in fields(self)))

    def write(self, shots: Shots) -> None:
        """Fill in the first rows."""
        for column in fields(self):
            getattr(self, column.name)[: len(shots)] = getattr(shots, column.name)

    @staticmethod
    def join(parts: list[Shots]) -> Shots:
        columns = ([getattr(part, each.name) for part in parts] for each in fields(Shots))
        return Shots(*(np.concatenate(column) for column in columns))

    @staticmethod
    def blank(count: int, controls: int, readbacks: bool = False) -> Shots:
        """Rows to be filled in."""
        return Shots(
            np.zeros((count, controls)),
            np.zeros(count),
            np.zeros(count, "U9"),
            np.zeros(count, int),
            np.zeros(count, int),
            np.zeros((count, controls * readbacks)),
        )
