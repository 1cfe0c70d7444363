"""A ladder of ever wider steps about a point, which finds the scale of the landscape."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from focal_orch._shots import CENTRE, STEP, Shots, planned
from focal_orch._space import Array
from focal_orch.hessian._matrices import rms

from .._generation import describe
from .._prior import WIDEST
from .._sampling import on_shells, place
from .._settings import SIGMA0_SHARE, Settings
from .._stage import Progress, Region, Stage
from ._choice import climbs, focuses

_RUNGS = 12
_WANTED_RISE = 0.35  # of the rise at the widest rung: about a third of the way down a peak
_LOWEST_RUNG = 5  # of a valley's walls
_NOISY_RISE = 10  # times the noise
_CLEAR_RISE, _LEAST_RISE = 4, 3  # times the noise: for the widest rung, and for the one chosen
_POOLED_SIGMAS, _BETTER_SIGMAS = 3.5, 5
_MOST_A_RUNG, _BUDGET_SHARE = 10, 12  # A long run gives a ladder one part in so many.
_OUTLYING = 10  # times the median miss
_STEEP = 9  # from one rung to the next, where a parabola rises fourfold


@dataclass(frozen=True, eq=False)
class Rises:
    """What a ladder found."""

    rises: Array  # each rung's median loss above the centre's
    noise: float  # of those
    top: float  # the centre's signal

    @staticmethod
    def of(shots: Shots, sign: int) -> Rises:
        rungs = [shots.values[rows] for rows in _rungs(shots)]
        rungs = [values[np.isfinite(values)] for values in rungs]
        # The median of readings such as 0 and 1 says too little.
        middle = np.median if len(np.unique(np.concatenate(rungs))) > 3 else np.mean
        levels = np.array([middle(values) if len(values) else np.nan for values in rungs])
        inner = np.concatenate(rungs[:3])
        if len(rungs[0]) >= 5 and np.ptp(levels[:3]) > 3 * np.ptp(rungs[0]):
            inner = rungs[0]  # The peak is so narrow that the first steps already leave it.
        if not len(inner):
            return Rises(np.zeros(len(rungs)), np.inf, 0.0)
        top = float(middle(inner))
        noise = 1.5 * middle(np.abs(inner - top)) * np.sqrt(6 / len(inner))
        return Rises(np.nan_to_num(sign * (levels - top)), float(noise), top)

    def width(self) -> float:
        """The width, in units of the interval, at which the signal has fallen usefully far."""
        rises, noise = self.rises, self.noise
        widths = np.array([_rung_width(rung) for rung in range(len(rises))])
        if len(rises) < _RUNGS or rises[-1] <= _CLEAR_RISE * noise:
            return float(widths[-1])
        wanted = max(_WANTED_RISE * rises[-1], _LEAST_RISE * noise)
        for rung in range(_RUNGS - 2, _LOWEST_RUNG, -1):  # Come down from a valley's steep walls.
            if not rises[rung + 1] > _STEEP * rises[rung] > _STEEP * _NOISY_RISE * noise:
                break
            wanted = rises[rung]
        below = max(1, int(np.flatnonzero(np.append(0, rises[1:]) < wanted)[-1]))
        pair = slice(below, below + 2)
        return float(np.exp(np.interp(wanted, rises[pair], np.log(widths[pair]))))

    def pooled_width(self) -> float:
        """The same from all rungs at once, where each alone is too noisy."""
        widths = np.array([_rung_width(rung) for rung in range(len(self.rises))])
        trials = np.geomspace(widths[1], widths[-1], 60)
        shapes = 1 - (1 - _WANTED_RISE) ** ((widths / trials[:, None]) ** 2)
        shapes -= shapes.mean(axis=1, keepdims=True)
        scores = shapes @ self.rises / np.linalg.norm(shapes, axis=1)
        scatter = np.sqrt(max(len(widths) * self.rises.var() - scores.max() ** 2, 0) / len(widths))
        clear = scores.max() > _POOLED_SIGMAS * scatter
        return float(trials[scores.argmax()] if clear else widths[-1])


class _Ladder(Stage):
    name = "probe"

    def shape(self, region: Region) -> Array:
        """The factor of a rung one interval wide."""
        return np.diag(region.unit)

    def rung(
        self, progress: Progress, rng: np.random.Generator, reach: Array | float, whole: bool
    ) -> Shots | None:
        """The next; or in a burst, the `whole` ladder if nothing can end it early."""
        settings, region = progress.settings, progress.region
        size = int(np.clip(settings.evaluations // (_BUDGET_SHARE * _RUNGS), 2, _MOST_A_RUNG))
        done = len(_rungs(progress.own))
        if settings.evaluations < 10 * _RUNGS or done >= _RUNGS:  # The budget may not spare one.
            return None
        centre, parts = settings.space.confine(region.centre), []
        for rung in range(_RUNGS) if whole and settings.burst and not done else [done]:
            factor = _rung_width(rung) * self.shape(region)
            steps = on_shells(rng, np.ones(size), len(factor)) @ factor.T
            points = place(settings.space, centre, steps, factor, reach)
            parts.append(planned(points, self.name, STEP if rung else CENTRE))
        return Shots.join(parts)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        width, region = _rung_width(len(_rungs(progress.own)) - 1), progress.region
        variances = np.square(self.shape(region)).sum(axis=1)
        centre = progress.settings.space.confine(region.centre)
        return describe(centre, float(width > 0), width**2 * variances if width else variances**0)


class FirstLadder(_Ladder):
    """Shrinks σ₀ for a peak that is too narrow for it."""

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings = progress.settings
        wanted = settings.probe and settings.survey != 1 and climbs(settings)
        return self.rung(progress, rng, np.inf, True) if wanted and not focuses(progress) else None

    def leave(self, progress: Progress) -> Region:
        region = progress.region
        if not len(progress.own):
            return region
        width = Rises.of(progress.own, progress.settings.sign).width()
        return replace(region, factor=np.diag(np.minimum(region.widths, 1.5 * width * region.unit)))


class TopLadder(_Ladder):
    """Sizes the survey's first round, within the user's limits on it."""

    def shape(self, region: Region) -> Array:
        return region.factor / np.max(region.widths / region.unit)

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, own = progress.settings, progress.own
        if settings.regime.few:
            return None
        if (rungs := len(_rungs(own))) >= 2:
            found = Rises.of(own, settings.sign)
            allowed = (settings.max_drop or np.inf) * max(abs(found.top), found.noise)
            if 4 * (found.rises[-1] - 2 * found.noise) > allowed:  # twice as wide, 4 times the drop
                return None
            if np.all(_rung_width(rungs - 1) * progress.region.unit >= settings.max_step):
                return None
        free = not settings.max_drop and np.isinf(settings.max_step).any()
        return self.rung(progress, rng, settings.max_step, bool(free))

    def leave(self, progress: Progress) -> Region:
        settings, region = progress.settings, progress.region
        if settings.regime.few:
            return region
        if not len(progress.own):
            blind = SIGMA0_SHARE / (20 if settings.max_drop else 1)
            return replace(region, factor=blind * self.shape(region))
        found = Rises.of(progress.own, settings.sign)
        first = progress.taken(self.name)  # It did not keep to `max_drop`.
        if len(first) and not settings.max_drop:  # A climb can lose ground.
            start = Rises.of(first, settings.sign)
            if _clearly_better(start, found, settings):
                return Region(first.points[0], region.unit, start.width() * np.diag(region.unit))
        if len(found.rises) == _RUNGS and found.rises[-1] < _NOISY_RISE * found.noise:
            return replace(region, factor=found.pooled_width() * self.shape(region))
        return replace(region, factor=found.width() * self.shape(region))


def scatter_at_start(progress: Progress) -> float:
    """Of one reading, from the first ladder's innermost rungs; 0 if there was no ladder."""
    ladder = progress.taken("probe")
    values = np.hstack([[], *(ladder.values[rows] for rows in _rungs(ladder)[:3])])
    values = values[np.isfinite(values)]
    misses = np.abs(values - np.median(values)) if len(values) else np.zeros(1)
    return float(rms(misses[misses <= _OUTLYING * np.median(misses)]))


def _rungs(ladder: Shots) -> list[Array]:
    """The rows of each. A burst's one batch has them all, in the order of its ids."""
    rungs = []
    for rows in ladder.batches():
        ids, centred = ladder.ids[rows], ladder.roles[rows] == CENTRE
        numbers = ids // (ids[centred].max() + 1) if 0 < centred.sum() < len(rows) else 0 * ids
        rungs += [rows[numbers == number] for number in np.unique(numbers)]
    return rungs


def _rung_width(rung: int) -> float:
    """In units of the interval. Rung 0 stays on the centre."""
    return 0.0 if rung == 0 else WIDEST * 2.0 ** (rung - _RUNGS + 1)


def _clearly_better(first: Rises, second: Rises, settings: Settings) -> bool:
    worse = settings.sign * (second.top - first.top)
    return bool(worse > _BETTER_SIGMAS * np.hypot(first.noise, second.noise))
