"""A warm start: try the earlier optimum, and with many controls, step along its directions."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from focal_orch._shots import CENTRE, DOWN, UP, WARM, Shots, planned, repeated, scatter_of_repeats
from focal_orch._space import Array

from .. import _checks as checks
from .._generation import describe
from .._prior import MOST_DIRECTIONS, WIDEST, Prior
from .._regain import Regain
from .._settings import SIGMA0_SHARE, Settings
from .._stage import Progress, Region, Stage

_NEAR = 0.1  # of a first step: an earlier optimum so close to the start needs no shots
_MOST_WAYS = 6  # in a batch of a short run
_REGAINED, _DARK = 0.3, 0.9  # of the depth, by which the signal falls short of the earlier one
_PATIENCE = 40  # shots, in which it must have left the dark
_MOST_SHARE = 0.25  # of a budget that is for the Hessian
_WORTH_A_CLIMB = 15  # shots a control
_STEP = 1.3  # widths, of which a first step is a part


class Warm(Stage):
    parts: ClassVar = {"_regain": ""}

    def __init__(self, settings: Settings, prior: Prior) -> None:
        self._prior, self._regain = prior, Regain(prior, settings.space, settings.x0)
        self._descends = len(prior.reach) > 0 and not settings.regime.dense

    def enter(self, progress: Progress) -> None:
        self._regain = Regain(self._prior, progress.settings.space, progress.region.centre)

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, regain, space = progress.settings, self._regain, progress.settings.space
        if settings.survey == 1:  # It is about x0, and keeps to the survey's limits.
            return None
        away = np.abs(space.steps(self._prior.optimum, regain.centre)) > _NEAR * settings.sigma0
        if away.any() and not len(progress.own):
            return repeated(space.confine(self._prior.optimum), 2, WARM)
        if not self._descends or self._done(progress):
            return None
        chosen, ways = self._chosen(progress), regain.ways
        ends, centres = regain.ends(ways, chosen), 1 + (len(chosen) > 2)
        sides = zip(chosen.repeat(2), ends.ravel(), strict=True)
        points = [ways.point(regain.centre, way, amplitude) for way, amplitude in sides]
        points += [space.confine(regain.centre)] * centres
        roles = [DOWN, UP] * len(chosen) + [CENTRE] * centres
        pairs = np.r_[np.arange(ends.size) // 2, [-1] * centres]
        return planned(np.array(points), WARM, roles, pairs)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        settings, regain, before = progress.settings, self._regain, self._regain.centre
        if (batch.roles == CENTRE).all():
            there = len(progress.own.batches()) == 1 and np.isfinite(batch.values).any()
            if there and not checks.worse(settings, batch, checks.at_start(progress.shots), 0):
                regain.centre = batch.points[0]
        elif len(levels := batch.at_centre()):
            chosen, noise = self._chosen(progress), scatter_of_repeats(progress.shots)
            sides = np.transpose([batch.by_pair(role, len(chosen)).values for role in (DOWN, UP)])
            regain.take_in(chosen, settings.sign * (sides - levels.mean()), noise)
        moved = float(np.linalg.norm(settings.space.steps(regain.centre, before)))
        return describe(regain.centre, 1.0, self.leave(progress).widths ** 2, real_step=moved)

    def leave(self, progress: Progress) -> Region:
        settings, region, space = progress.settings, progress.region, progress.settings.space
        widths = _STEP * self._prior.widths
        widths = np.where(space.open_ended, widths, np.minimum(widths, WIDEST * space.unit))
        known = (widths > 0) & settings.probe & (settings.regime.dense | ~space.periodic)
        unit = np.where(known & space.open_ended, widths / SIGMA0_SHARE, region.unit)
        return Region(self._regain.centre, unit, np.diag(np.where(known, widths, region.widths)))

    def successor(self, progress: Progress) -> str | None:
        """On the top again, a search for the Hessian needs no climb."""
        settings = progress.settings
        if not (self._descends and settings.homes and settings.goal == "hessian"):
            return None
        regained = self._shortfall(progress) < _REGAINED
        return ("home" if settings.regime.few else "top") if regained else None

    def _chosen(self, progress: Progress) -> Array:
        self._regain.ways = replace(self._regain.ways, space=progress.settings.space)  # its fences
        return self._regain.chosen(max(_MOST_WAYS, progress.settings.least_batch // 2))

    def _shortfall(self, progress: Progress) -> float:
        """Of the latest readings at the centre, against the earlier signal, in depths."""
        if not len(readings := progress.shots.at_centre()[-3:]):
            return np.inf
        gap = np.median(readings) - self._prior.signal
        return float(progress.settings.sign * gap / self._prior.depth)

    def _done(self, progress: Progress) -> bool:
        settings, regain = progress.settings, self._regain
        if len(progress.own) > _PATIENCE and self._shortfall(progress) > _DARK:
            return True
        over = regain.is_calm() or progress.spent() > _MOST_SHARE
        if settings.goal == "hessian":
            return over
        # A climb blurs a top that is already found. It is for what these ways cannot reach.
        more = len(regain.widths) == MOST_DIRECTIONS or self._shortfall(progress) > 2 * _REGAINED
        return over and more and progress.left > _WORTH_A_CLIMB * len(settings.x0)
