"""The region that the controls may take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from focal_orch._keywords import Array as Array
from focal_orch._keywords import Controls

Allowed = Callable[[Array], bool]  # of one point

_READBACK = 4e-3  # of an interval or a move, by which a control may miss its setting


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

    def middle(self, points: Array) -> Array:
        """The mean of a cloud. Its phases must not be unwrapped about one point, far to a side."""
        steps = points - points[0]
        turns = np.exp(2j * np.pi * steps / np.where(self.periodic, self.period, np.inf))
        circular = self.period * np.angle(turns.sum(axis=0)) / (2 * np.pi)
        return points[0] + np.where(self.periodic, circular, steps.mean(axis=0))

    def confine(self, points: Array) -> Array:
        """Wrap the periodic controls and clip the others."""
        turns = np.floor((points - self.origin) / np.where(self.periodic, self.period, np.inf))
        low = np.where(self.periodic, self.origin, self.low)
        high = np.where(self.periodic, self.origin + self.period, self.high)
        return np.clip(points - turns * self.period, low, high)

    def allows(self, point: Array) -> bool:
        """Whether `allowed` is true of the point, once it is confined."""
        return self.allowed is None or self.allowed(self.confine(point))

    def room(self, centre: Array, reach: Array | float, turn: float) -> tuple[Array, Array]:
        """The least and most steps: within the walls, a `reach`, and this share of a `turn`."""
        reach = np.minimum(reach, np.where(self.periodic, turn * self.period, np.inf))
        return np.maximum(self.low - centre, -reach), np.minimum(self.high - centre, reach)


@dataclass(frozen=True, eq=False)
class Embedding:
    """From a basis's coefficients to the real controls. Phases are wrapped into one turn."""

    matrix: Array
    origin: Array
    space: Space  # of the real controls

    def settings(self, points: Array) -> Array:
        return self.space.confine(self.origin + points @ self.matrix.T)

    def point_of(self, setting: Array) -> Array | None:
        """The coefficients that give a setting; None if none are found to."""
        space, sizes = self.space, np.linalg.norm(self.matrix, axis=0)
        step, shapes = space.steps(setting, self.origin), self.matrix / sizes
        guesses = [np.linalg.lstsq(shapes, step, rcond=None)[0]]
        if space.periodic.all():  # Smooth shapes may wind round, and then the slopes tell.
            slopes = shortest_arc(np.diff(step), space.period[1:])
            guesses.append(np.linalg.lstsq(np.diff(shapes, axis=0), slopes, rcond=None)[0])
            rest = shortest_arc(step - shapes @ guesses[1], space.period)
            guesses.append(guesses[1] + np.linalg.lstsq(shapes, rest, rcond=None)[0])
        close = _READBACK * np.minimum(space.unit, np.abs(step).max() + space.period)
        for guess in guesses:
            if np.all(np.abs(space.steps(shapes @ guess, step)) <= close):
                return guess / sizes
        return None

    def permits(self, point: Array) -> bool:
        space, setting = self.space, self.origin + self.matrix @ point
        inside = np.all((space.low <= setting) & (setting <= space.high))
        return bool(inside and space.allows(setting))
