"""Each control's own step, grown from a small one until the signal clearly changes."""

from typing import Any, ClassVar

import numpy as np

from focal_orch._shots import CENTRE, HELD_OUT, STEP, Shots, planned, scatter_of_repeats
from focal_orch._space import Array

from .._generation import describe
from .._settings import SIGMA0_SHARE, Settings
from .._stage import Progress, Region, Saved, Stage
from ._choice import seeks_scales

_FIRST, _LONGEST = 1 / 48, 0.3  # of the interval: bounds are limits, and say little of the peak
# With no bounds: in stand-in intervals, with no signal and with one; or in steps that have worked.
_IN_THE_DARK, _UNBOUNDED = 30, 1e4
_MOST_MOVES = 100  # of `max_move`, which then says more of the scale
_GROWTH, _SHRINKAGE, _MOST_SHRINKS = 2.5, 4.0, 6
_USUAL = 0.35  # of a width: the step that makes a useful change
_CLEAR = 4  # times the noise
_USEFUL, _LOST, _BLOWN_UP = 0.1, 0.75, 10  # changes, as shares of the signal
_STEADY = 0.08  # of the signal: two readings further apart call for two more
_MOST_REPEATS = 6
_MOST_SHARE = 0.3  # of what the climb has left of the budget


class Steps(Saved):
    """A control is tried to one side and then the other. The centre follows any clear gain."""

    label = "scale"
    saved = ("centre", "first", "steps", "drops", "taken", "tries", "shrinks", "widths")

    def __init__(self, settings: Settings, centre: Array, sigma0: Array) -> None:
        space, size, n = settings.space, np.abs(centre), len(centre)
        first = sigma0 * (_FIRST / SIGMA0_SHARE if settings.probe else 1)
        # A start such as 1e-11 farads is the only hint that the steps must be that small.
        first = np.where(space.open_ended & (size > 0) & (size < first), size / 10, first)
        self.centre, self.first = space.confine(centre), np.minimum(first, settings.max_step)
        self.steps = self.first.copy()
        self.drops, self.taken = np.zeros((2, 2, n))  # each side's last drop, and its step
        self.tries, self.shrinks = np.zeros((2, n))
        self.widths = np.zeros(n)  # about one σ; 0 until known, and infinite if a control is idle

    @property
    def settled(self) -> bool:
        return bool(self.widths.all())

    def propose(self, settings: Settings, shots: Shots, rng: np.random.Generator) -> Shots:
        space, steps, due = settings.space, self.steps * (-1) ** self.tries, self._due(settings)
        ends = np.clip(self.centre + np.outer([1, -1], steps), space.low, space.high)
        room = np.abs(ends - self.centre)
        steps[(room[0] < self.steps / 2) & (room[1] > room[0])] *= -0.6
        levels = self._levels(shots)
        if not (self.tries.any() and len(levels)):
            unsteady = len(levels) > 1 and np.ptp(levels) > _STEADY * np.abs(levels).max()
            again = max(0, 2 + 2 * unsteady - len(levels))
        else:  # The longer this takes, the more chances noise has to pass for a change.
            again = int(self.tries[due[0]] > 2 and len(levels) < _MOST_REPEATS)
        # Workers that would be idle step at random, for the fit that follows.
        spare, n = -(again + len(due)) % settings.workers, len(steps)
        moves = [np.zeros((again, n)), np.diag(steps)[due], rng.uniform(-1, 1, (spare, n)) * steps]
        roles = np.repeat([CENTRE, STEP, HELD_OUT], [again, len(due), spare])
        pairs = np.r_[[-1] * again, : len(due), [-1] * spare]
        return planned(space.confine(self.centre + np.vstack(moves)), self.label, roles, pairs)

    def learn(self, settings: Settings, shots: Shots, batch: Shots) -> None:
        if not len(levels := self._levels(shots)):
            return
        level, noise, due = float(np.median(levels)), scatter_of_repeats(shots), self._due(settings)
        tried = batch.by_pair(STEP, len(due))
        drops = np.nan_to_num(settings.sign * (tried.values - level), nan=np.inf)
        lengths = np.abs(settings.space.steps(tried.points, self.centre))
        lengths[np.isinf(drops)] = self.steps
        for i, drop, length in zip(due, drops, lengths, strict=True):
            self._adapt(settings, i, drop or 1e-300, length[i], level, noise)
        if -drops.min() > max(_CLEAR * noise, abs(level) / 20):
            self.centre = tried.points[drops.argmin()]
            if self.tries.max() > 2 and abs(level) < 2 * noise < -drops.min() / 3:
                # So far the controls were tried in the dark.
                self.steps = self.first.copy()
                for record in self.drops, self.tries, self.shrinks, self.widths:
                    record[:] = 0

    def found(self, settings: Settings) -> Array:
        """Each control's width. What may do nothing at all must not be sent far for it."""
        idle = np.isinf(self.widths)
        stays = settings.space.open_ended | idle.all()
        tried = np.minimum(self.steps, np.where(stays, 4 * self.first, np.inf))
        return np.where(idle, tried, self.widths)

    def reopen(self, controls: Array, centre: Array, widths: Array) -> None:
        """Try these again about a new centre, from the widths that all are now thought to have."""
        self.centre, self.steps = centre, np.where(controls, widths, self.steps)
        self.widths = np.select([controls, np.isinf(self.widths)], [0, np.inf], widths)
        self.drops[:, controls] = self.shrinks[controls] = 0

    def longest(self, settings: Settings, lit: bool) -> Array:
        space = settings.space
        worked = np.max(self.widths / space.unit, where=np.isfinite(self.widths), initial=1)
        far = _UNBOUNDED * np.maximum(worked, self.first / space.unit) if lit else _IN_THE_DARK
        far = np.fmin(far * space.unit, _MOST_MOVES * np.array(settings.max_move or np.inf, float))
        return np.minimum(np.where(space.open_ended, far, _LONGEST * space.unit), settings.max_step)

    def _due(self, settings: Settings) -> Array:
        unknown = np.flatnonzero(self.widths == 0)
        return unknown[np.argsort(self.tries[unknown] // 2, kind="stable")[: settings.least_batch]]

    def _levels(self, shots: Shots) -> Array:
        return shots.values[(shots.points == self.centre).all(axis=1) & np.isfinite(shots.values)]

    def _adapt(
        self, settings: Settings, i: int, drop: float, length: float, level: float, noise: float
    ) -> None:
        """Shrink a control's step, grow it, or settle on its width. A failure's drop is inf."""
        side, size = int(self.tries[i] % 2), abs(level)
        before, longest = self.drops[side, i], self.longest(settings, size > _CLEAR * noise)
        self.drops[side, i], self.taken[side, i], self.tries[i] = drop, length, self.tries[i] + 1
        change, both = min(np.abs(self.drops[:, i]).max(), 1e300), self.drops[:, i].all()
        clear = min(_CLEAR * noise, size / 2) if size > 2 * noise else _CLEAR * noise
        useful = max(clear, min(_USEFUL, (settings.max_drop or 1) / 4) * size, 1e-300)
        most = (_LOST if settings.sign * level < 0 else _BLOWN_UP) * size
        too_long = self.drops[:, i].min() > (most if most > 2 * noise else 1e300)
        step = min(self.steps[i], self.taken[:, i].max() or np.inf)  # `allowed` may have cut it.
        if too_long and self.shrinks[i] < _MOST_SHRINKS:
            self.shrinks[i], self.drops[:, i] = self.shrinks[i] + 1, 0
            self.steps[i] /= _SHRINKAGE
        elif change > useful or self.shrinks[i]:
            # About so many σ from a point near the top make that change in a Gaussian.
            away = np.sqrt(1.3 * change / max(size, 1.5 * change))
            self.widths[i] = both * step / max(away, 0.3)
            if both:  # The controls' intervals are often alike, in widths of the peak.
                hint = np.clip(_USUAL * self.widths[i] / self.first[i], 1 / _GROWTH, _GROWTH)
                hinted = np.minimum(np.sqrt(self.steps * self.first * hint), longest)
                self.steps = np.where(self.tries == 0, hinted, self.steps)
        elif 2 * _CLEAR * noise < min(before, abs(drop)) and abs(drop) < 1.5 * before:
            self.widths[i] = step / _GROWTH**2  # It has left a peak on a high background.
        elif both and (self.steps[i] >= longest[i] or step < self.steps[i] / _GROWTH**2):
            self.steps[i], self.widths[i] = step, step if change > _CLEAR * noise else np.inf
        else:
            hurried = settings.space.open_ended[i] and self.tries[i] > 3
            self.steps[i] = min(self.steps[i] * _GROWTH ** (1 + hurried), longest[i])


class Scales(Stage):
    """The steps with which few controls begin, taken after the climb by many with no bounds."""

    parts: ClassVar = {"steps": ""}

    def __init__(self, settings: Settings) -> None:
        self.steps = Steps(settings, settings.x0, settings.sigma0)

    def enter(self, progress: Progress) -> None:
        self.steps = Steps(progress.settings, progress.region.centre, progress.region.widths)

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, own = progress.settings, progress.own
        spent = len(own) > _MOST_SHARE * (len(own) + progress.left)
        if settings.regime.few or not seeks_scales(settings) or self.steps.settled or spent:
            return None
        return self.steps.propose(settings, settings.usable(own), rng)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        shots = progress.settings.usable(progress.own)
        batch = batch[np.isin(batch.values, shots.values)] if len(shots) else batch
        self.steps.learn(progress.settings, shots, batch)
        return describe(self.steps.centre, 1.0, self.steps.steps**2)

    def leave(self, progress: Progress) -> Region:
        if not (len(progress.own) and self.steps.settled):
            return progress.region
        widths = self.steps.found(progress.settings)
        return Region(self.steps.centre, widths / SIGMA0_SHARE, np.diag(widths))
