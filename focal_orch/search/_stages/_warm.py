"""A warm start: try the earlier optimum, and with many controls, step along its directions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import CENTRE, DOWN, UP, WARM, Shots, planned, scatter_of_repeats
from focal_orch._space import Array

from .. import _checks as checks
from .._generation import describe
from .._prior import WIDEST
from .._settings import SIGMA0_SHARE, Settings
from .._stage import Progress, Region, Stage
from .._ways import Descent, Ways

_NEAR = 0.1  # of a first step: an earlier optimum so close to the start needs no shots
_FEWEST_WAYS = 4  # in a batch
_AMPLITUDE = 0.55  # widths
_KNOCK = 0.03  # of its interval: how far each control is first taken to have moved
_CROSS_TALK = 0.01  # of the squares of a batch's steps, by which the other ways may then be off
_CALM = 0.004  # of the depth: what may still be gained, when the stage has done its work
_REGAINED, _DARK = 0.3, 0.9  # of the depth, by which the signal falls short of the earlier one
_MOST_SHARE = 0.25  # of a budget that is for the Hessian
_WORTH_A_CLIMB = 15  # shots a control
_STEP = 1.3  # widths, from which a first step is a part


class Warm(Stage):
    def __init__(self, settings: Settings) -> None:
        self._open(settings, settings.x0)

    def enter(self, progress: Progress) -> None:
        self._open(progress.settings, progress.region.centre)

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, descent, space = progress.settings, self.descent, progress.settings.space
        if (prior := settings.prior) is None:
            return None
        away = np.abs(space.steps(prior.optimum, descent.centre)) > _NEAR * settings.sigma0
        if not len(progress.own) and away.any() and settings.survey != 1:
            return planned(np.tile(space.confine(prior.optimum), (2, 1)), WARM, CENTRE)
        if not len(descent.widths) or settings.survey == 1 or self._done(progress):
            return None
        ways, chosen = _ways(settings), self._chosen(progress)
        ends = descent.ends(ways, chosen)
        points = [
            ways.point(descent.centre, way, a) for way in chosen for a in ends[chosen == way][0]
        ]
        roles, pairs = [DOWN, UP] * len(chosen), np.repeat(np.arange(len(chosen)), 2)
        points += [space.confine(descent.centre)] * 2
        return planned(np.array(points), WARM, [*roles, CENTRE, CENTRE], [*pairs, -1, -1])

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        settings, descent, before = progress.settings, self.descent, self.descent.centre
        if not np.isin(batch.roles, [DOWN, UP]).any():
            if not checks.worse(settings, batch, checks.at_start(progress.shots), 0):
                descent.centre = batch.points[0]
        elif len(levels := batch.at_centre()):
            self._descend(progress, batch, float(np.mean(levels)))
        moved = float(np.linalg.norm(settings.space.steps(descent.centre, before)))
        return describe(descent.centre, 1.0, self.leave(progress).widths ** 2, real_step=moved)

    def leave(self, progress: Progress) -> Region:
        settings, region, space = progress.settings, progress.region, progress.settings.space
        if (prior := settings.prior) is None:
            return region
        known = (prior.widths > 0) & settings.probe & (settings.regime.dense | ~space.periodic)
        widths = np.where(known, np.minimum(_STEP * prior.widths, WIDEST * space.unit), 0)
        widths = np.where(known & space.open_ended, _STEP * prior.widths, widths)
        unit = np.where(known & space.open_ended, widths / SIGMA0_SHARE, region.unit)
        factor = np.diag(np.where(known, widths, region.widths))
        return replace(region, centre=self.descent.centre, unit=unit, factor=factor)

    def successor(self, progress: Progress) -> str | None:
        """On the top again, a search for the Hessian needs no climb."""
        settings = progress.settings
        if settings.prior and settings.homes and settings.goal == "hessian":
            regained = len(self.descent.widths) and self._shortfall(progress) < _REGAINED
            return ("home" if settings.regime.few else "top") if regained else None
        return None

    def state(self) -> dict[str, Any]:
        return self.descent.state() if self._used else {}

    def restore(self, state: dict[str, Any]) -> None:
        if self._used:
            self.descent.restore(state)

    def _open(self, settings: Settings, centre: Array) -> None:
        self._used, none = settings.prior is not None, np.zeros(0)
        self.descent = Descent(centre, none, none)
        if settings.prior and settings.prior.reach.size:
            ways = _ways(settings)
            knock = _KNOCK**2 / np.square(ways.vectors.T / settings.space.unit).sum(axis=1)
            unknown = np.where(settings.prior.smooth, 1, np.minimum(knock, 0.5))
            self.descent = Descent(centre, np.minimum(_AMPLITUDE, ways.reach), unknown)

    def _chosen(self, progress: Progress) -> Array:
        count = max(_FEWEST_WAYS, progress.settings.least_batch // 2)
        return np.argsort(-self.descent.unknown, kind="stable")[:count]

    def _descend(self, progress: Progress, batch: Shots, level: float) -> None:
        settings, descent, ways = progress.settings, self.descent, _ways(progress.settings)
        chosen, before = self._chosen(progress), self.descent.moved.copy()
        sides = [batch.by_pair(role, len(chosen)) for role in (DOWN, UP)]
        rises = np.transpose([settings.sign * (side.values - level) for side in sides])
        noise = scatter_of_repeats(progress.shots[progress.restarted :])
        descent.learn(ways, chosen, descent.ends(ways, chosen), rises, noise)
        descent.unknown += (
            _CROSS_TALK
            * np.square(descent.moved - before).sum()
            * np.minimum(1, descent.widths**2 / _AMPLITUDE**2)
            / np.sqrt(len(before))
        )

    def _shortfall(self, progress: Progress) -> float:
        """Of the latest readings at the centre, against the earlier signal, in depths."""
        settings, readings = progress.settings, progress.shots.at_centre()[-4:]
        if settings.prior is None or not len(readings):
            return np.inf
        return float(
            settings.sign * (np.median(readings) - settings.prior.signal) / settings.prior.depth
        )

    def _done(self, progress: Progress) -> bool:
        settings, tried = progress.settings, len(progress.own.batches()) > 2
        calm = self.descent.unknown.sum() / 2 < _CALM
        if tried and self._shortfall(progress) > _DARK and self.descent.gain < 1 - _DARK:
            return True
        if settings.goal == "hessian":
            return calm or progress.spent() > _MOST_SHARE
        return calm and progress.left > _WORTH_A_CLIMB * len(settings.x0)


def _ways(settings: Settings) -> Ways:
    assert settings.prior is not None
    prior = settings.prior
    return Ways(settings.space, prior.vectors, np.full(len(prior.reach), prior.depth), prior.reach)
