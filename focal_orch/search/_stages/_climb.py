"""Climbs on the ranks of the values: FOCAL, and then ordinary CMA-ES."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import Shots, planned
from focal_orch._space import Array

from .._cma import Strategy
from .._settings import MAX_CLIMB_SHARE, Settings
from .._stage import Progress, Region, Stage
from ._probe import Rises
from ._sweep import suits_a_sweep

_FEWEST_GENERATIONS = 12
_TRIAL_GENERATIONS = 6  # where a sweep or a polish follows, and does better
_STALL = 0.1  # of all that the climb has gained
_MAX_POLISH_END = 0.45  # of the budget
_FINE = 0.005  # of σ₀
_PATIENCE = 0.03  # of the budget, for a gain to show
_NOISY = 3  # times the noise: a generation's scatter, below which its ranks mean little
_TEMPER = 0.75  # the power of the polish's shape that the survey begins with


class _Ranked(Stage):
    strategy: Strategy

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        return self.strategy.update(batch.points, batch.values)

    def state(self) -> dict[str, Any]:
        return self.strategy.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.strategy.restore(state)


class Climb(_Ranked):
    """FOCAL. After a sweep that led nowhere, it goes on from where it was."""

    name = "climb"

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
        if self._superseded(progress) or self._over(progress):
            return None
        return planned(self.strategy.sample(rng), self.name)

    def leave(self, progress: Progress) -> Region:
        region = progress.region
        return region if self._superseded(progress) else replace(region, centre=self.strategy.mean)

    def _superseded(self, progress: Progress) -> bool:
        moved = not np.array_equal(progress.region.centre, self.strategy.mean)
        return moved and not len(progress.own) and "sweep" in progress.labels

    def _over(self, progress: Progress) -> bool:
        settings, size, n = progress.settings, progress.settings.population, len(self.strategy.mean)
        if settings.survey is not None:
            return settings.survey > 0 and progress.spent(size) > 1 - settings.survey
        if progress.spent(size) > MAX_CLIMB_SHARE:
            return True
        values = progress.shots.values[progress.restarted :][progress.labels == self.name]
        losses, swept = settings.sign * values[np.isfinite(values)], "sweep" in progress.labels
        if not swept and (suits_a_sweep(settings) or (settings.automatic and settings.regime.few)):
            return len(losses) >= _TRIAL_GENERATIONS * size
        return self._stalled(losses, size, 0 if settings.automatic and not swept else 20 * n)

    def _stalled(self, losses: Array, size: int, least: int) -> bool:
        """Whether the last third of the climb gained too little to be worth its shots."""
        if len(losses) < max(_FEWEST_GENERATIONS * size, least):
            return False
        first = np.median(losses[: 2 * size])
        before, now = (np.median(part) for part in np.array_split(losses, 6)[3::2])
        return bool(first > now and before - now < _STALL * (first - now))


class Polish(_Ranked):
    """FOCAL's forced step cannot follow a narrow valley. With few controls, CMA-ES does cheaply."""

    name = "polish"

    def __init__(self, settings: Settings) -> None:
        self._start(settings, settings.x0, settings.sigma0)

    def enter(self, progress: Progress) -> None:
        self._start(progress.settings, progress.region.centre, progress.region.widths)

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings = progress.settings
        if settings.survey is not None or not settings.regime.few:
            return None
        if progress.spent(settings.population) > _MAX_POLISH_END or self._converged(progress):
            return None
        return planned(self.strategy.sample(rng), self.name)

    def leave(self, progress: Progress) -> Region:
        region = progress.region
        if not len(progress.own):
            return replace(region, factor=np.diag(region.unit))
        axes, widths, _ = np.linalg.svd(self.strategy.factor / region.unit[:, None])
        shape = region.unit[:, None] * axes * widths**_TEMPER
        return Region(self.strategy.mean, region.unit, shape)

    def _start(self, settings: Settings, centre: Array, widths: Array) -> None:
        kernel = "full" if settings.regime.few else "iso"
        self.strategy = Strategy(replace(settings, climb="csa", kernel=kernel), centre, widths / 2)

    def _converged(self, progress: Progress) -> bool:
        """Whether its steps have become tiny, or its gains smaller than the scatter."""
        settings, strategy = progress.settings, self.strategy
        if strategy.sigma * np.sqrt(strategy.variances.max()) < _FINE * strategy.sigma0:
            return True
        losses = settings.sign * progress.own.values[np.isfinite(progress.own.values)]
        window, n = 3 * settings.population, len(settings.x0)
        if len(losses) < 2 * window:
            return False
        # While ranks mean something, a slow crawl along a valley is worth waiting for.
        ladder = progress.taken("probe")
        noise = Rises.of(ladder, settings.sign).noise if len(ladder) else np.inf
        lag = window
        if np.std(losses[-window:]) > 2 * _NOISY * noise:
            window = max(5 * settings.population, 30 * n)
            lag = max(window, int(_PATIENCE * settings.evaluations))
        if len(losses) < window + lag:
            return False
        low, now, high = np.quantile(losses[-window:], [0.25, 0.5, 0.75])
        return bool(np.median(losses[-window - lag : -lag]) - now <= 0.25 * (high - low))
