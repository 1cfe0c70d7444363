"""The region that the controls may take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from focal_orch._keywords import Array as Array
from focal_orch._keywords import Controls

Allowed = Callable[[Array], bool]  # of one point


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
    controls: Controls
    allowed: Allowed | None = None

    @property
    def periodic(self) -> Array:
        return self.period > 0

    @property
    def open_ended(self) -> Array:
        return ~self.periodic & np.isinf(self.high - self.low)

    @property
    def amplitudes(self) -> Array:
        """Controls from 0 to 1, or from 0 up beside phases. No bounds could be wider."""
        full = (self.high == 1) | (np.isfinite(self.high) & self.periodic.any())
        return (self.low == 0) & full

    def steps(self, points: Array, centre: Array) -> Array:
        return shortest_arc(points - centre, self.period)

    def confine(self, points: Array) -> Array:
        """Wrap the periodic controls and clip the others."""
        turns = np.floor((points - self.origin) / np.where(self.periodic, self.period, np.inf))
        low = np.where(self.periodic, self.origin, self.low)
        high = np.where(self.periodic, self.origin + self.period, self.high)
        return np.clip(points - turns * self.period, low, high)
