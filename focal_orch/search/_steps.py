"""Each control's own step, grown from a small one until the signal clearly changes."""

from __future__ import annotations

import numpy as np

from focal_orch._shots import STEP, Shots
from focal_orch._space import Array

from ._settings import Settings
from ._stage import Saved

_LONGEST = 0.3  # of the interval
# With no bounds: in stand-in intervals, with no signal and with one; or in steps that have worked.
_IN_THE_DARK, _UNBOUNDED = 30, 1e4
_GROWTH, _SHRINKAGE, _MOST_SHRINKS = 2.5, 4.0, 6
_SHARE = 0.35  # of a width: the step that makes a useful change
_CLEAR = 4  # times the noise
_USEFUL, _LOST, _BLOWN_UP = 0.1, 0.75, 10  # changes, as shares of the signal


class Steps(Saved):
    """All open controls are tried in each round, to one side and in the next to the other."""

    saved = ("first", "steps", "drops", "tries", "shrinks", "widths")

    def __init__(self, first: Array) -> None:
        self.first, self.steps = first.copy(), first.copy()
        self.drops = np.zeros((2, len(first)))  # of the signal, by the last step to each side
        self.tries, self.shrinks = np.zeros((2, len(first)))
        self.widths = np.zeros(len(first))  # about one σ; 0 until known, and infinite if idle

    @property
    def open(self) -> Array:
        return np.flatnonzero(self.widths == 0)

    def due(self, settings: Settings) -> Array:
        """The controls to try next: both sides of one, and then the next."""
        open = self.open
        return open[np.argsort(self.tries[open] // 2, kind="stable")[: settings.least_batch]]

    def points(self, settings: Settings, centre: Array) -> Array:
        space, steps = settings.space, self.steps * (-1) ** self.tries
        room = np.abs(np.clip(centre + [steps, -steps], space.low, space.high) - centre)
        steps[(room[0] < self.steps / 2) & (room[1] > room[0])] *= -0.6
        return space.confine(centre + np.diag(steps)[self.due(settings)])

    def learn(self, settings: Settings, batch: Shots, level: float, noise: float) -> None:
        """`level` is the reading at the centre."""
        size, longest = abs(level), self.longest(settings, abs(level) > _CLEAR * noise)
        clear = min(_CLEAR * noise, size / 2) if size > 2 * noise else _CLEAR * noise
        useful = max(clear, min(_USEFUL, (settings.max_drop or 1) / 4) * size, 1e-300)
        due = self.due(settings)
        for i, value in zip(due, batch.by_pair(STEP, len(due)).values, strict=True):
            side, drop = int(self.tries[i] % 2), settings.sign * (value - level)
            before, self.drops[side, i] = (
                self.drops[side, i],
                np.nan_to_num(drop, nan=np.inf) + 1e-300,
            )
            self.tries[i] += 1
            most = (_LOST if settings.sign * level < 0 else _BLOWN_UP) * size
            too_long = self.drops[:, i].min() > most > 2 * noise or np.isnan(drop)
            if too_long and self.shrinks[i] < _MOST_SHRINKS:
                self.shrinks[i], self.drops[:, i] = self.shrinks[i] + 1, 0
                self.steps[i] /= _SHRINKAGE
                continue
            change = min(np.abs(self.drops[:, i]).max(), 1e300)
            if change > useful or self.shrinks[i]:
                if self.drops[:, i].all():
                    # About so many σ from a point near the top make that change in a Gaussian.
                    away = np.sqrt(1.3 * change / max(size, 1.5 * change))
                    self.widths[i] = self.steps[i] / max(away, 0.3)
                    # The controls' intervals are often alike, in widths of the peak.
                    hint = np.clip(_SHARE * self.widths[i] / self.first[i], 1 / _GROWTH, _GROWTH)
                    untried = self.tries == 0
                    self.steps[untried] = np.sqrt(self.steps * self.first * hint)[untried]
                    self.steps = np.minimum(self.steps, longest)
            elif (
                2 * _CLEAR * noise < min(before, abs(drop)) and abs(drop) < 1.5 * before
            ):  # a peak on a high background
                self.widths[i] = self.steps[i] / _GROWTH**2
            elif self.steps[i] >= longest[i] and self.drops[:, i].all():
                self.widths[i] = self.steps[i] if change > _CLEAR * noise else np.inf
            else:
                hurried = settings.space.open_ended[i] and self.tries[i] > 3
                self.steps[i] = min(self.steps[i] * _GROWTH ** (1 + hurried), longest[i])

    def longest(self, settings: Settings, lit: bool = True) -> Array:
        space = settings.space
        worked = np.max(self.widths / space.unit, where=np.isfinite(self.widths), initial=1)
        shares = np.where(space.open_ended, _UNBOUNDED * worked if lit else _IN_THE_DARK, _LONGEST)
        return np.minimum(shares * space.unit, settings.max_step)
