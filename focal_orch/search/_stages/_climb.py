"""FOCAL, which climbs on the ranks of the values."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from focal_orch._shots import Shots, planned
from focal_orch._space import Array

from .._cma import Strategy
from .._settings import MAX_CLIMB_SHARE, Settings
from .._stage import Progress, Region, Stage
from ._choice import climbs, focuses, suits_a_sweep

_FEWEST_GENERATIONS = 12
_TRIAL_GENERATIONS = 6  # where a sweep follows, and does better
_FEWEST_A_CONTROL, _NO_SURVEY = 9, 0.8  # shots that leave a survey no hope, and the share then
_STALL = 0.1  # of all that the climb has gained


class Climb(Stage):
    """FOCAL. After a sweep that led nowhere, it goes on from where it was."""

    name = "climb"
    parts: ClassVar = {"strategy": ""}

    def __init__(self, settings: Settings) -> None:
        self.strategy = Strategy(settings, settings.x0, settings.sigma0)

    def enter(self, progress: Progress) -> None:
        settings, region, earlier = progress.settings, progress.region, progress.taken(self.name)
        if not (len(earlier) and self.strategy.updates):
            self.strategy = Strategy(settings, region.centre, region.widths)
            for rows in earlier.batches():  # of a run that was taken over
                if len(rows) >= settings.population:
                    self.strategy.update(earlier.points[rows], earlier.values[rows])

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        wanted = climbs(progress.settings) and not focuses(progress)
        if not wanted or self._superseded(progress) or self._over(progress):
            return None
        return planned(self.strategy.sample(rng), self.name)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        return self.strategy.update(batch.points, batch.values)

    def leave(self, progress: Progress) -> Region:
        region = progress.region
        idle = focuses(progress) or self._superseded(progress)
        return region if idle else replace(region, centre=self.strategy.mean)

    def _superseded(self, progress: Progress) -> bool:
        moved = not np.array_equal(progress.region.centre, self.strategy.mean)
        return moved and not len(progress.own) and "sweep" in progress.labels

    def _over(self, progress: Progress) -> bool:
        settings, size, n = progress.settings, progress.settings.population, len(self.strategy.mean)
        if settings.survey is not None:
            return settings.survey > 0 and progress.spent(size) > 1 - settings.survey
        hopeless = settings.evaluations < _FEWEST_A_CONTROL * n
        if progress.spent(size) > (_NO_SURVEY if hopeless else MAX_CLIMB_SHARE):
            return True
        values = progress.shots.values[progress.restarted :][progress.labels == self.name]
        losses, swept = settings.sign * values[np.isfinite(values)], "sweep" in progress.labels
        if not swept and suits_a_sweep(settings):
            return len(losses) >= _TRIAL_GENERATIONS * size
        return self._stalled(losses, size, 0 if settings.automatic and not swept else 20 * n)

    def _stalled(self, losses: Array, size: int, least: int) -> bool:
        """Whether the last third of the climb gained too little to be worth its shots."""
        if len(losses) < max(_FEWEST_GENERATIONS * size, least):
            return False
        first = np.median(losses[: 2 * size])
        before, now = (np.median(part) for part in np.array_split(losses, 6)[3::2])
        return bool(first > now and before - now < _STALL * (first - now))
