"""Each control's own scale, where no bounds suggest one."""

from __future__ import annotations

from typing import Any

import numpy as np

from focal_orch._shots import DOWN, UP, Shots
from focal_orch._space import Array

from .._generation import describe
from .._sampling import mirrored
from .._settings import SIGMA0_SHARE
from .._stage import Progress, Region, Stage
from ._probe import Rises

_MAX_ROUNDS, _IDLE_ROUNDS = 7, 3
_MAX_SHARE = 0.2  # of the budget
_MAX_JUMP = 20.0  # of a step, in one round
_CLOSE = 2.0  # a factor, within which a step is right
_CLEAR = 12  # times the noise, for a second difference


class Scales(Stage):
    """Steps each control both ways, until all bend the signal about equally."""

    name = "scale"

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, region = progress.settings, progress.region
        space, n = settings.space, len(region.centre)
        open_ended = ~space.periodic & np.isinf(space.high - space.low)
        if not (settings.automatic and open_ended.any() and settings.regime.few):
            return None
        steps, settled = _next_steps(progress)
        rounds = len(progress.own.batches())
        if settled or rounds >= _MAX_ROUNDS or progress.spent(2 * n + 2) > _MAX_SHARE:
            return None
        return mirrored(space, region.centre, np.diag(steps), self.name)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        return describe(progress.region.centre, 1.0, _next_steps(progress)[0] ** 2)

    def leave(self, progress: Progress) -> Region:
        region, space = progress.region, progress.settings.space
        if not len(progress.own):
            return region
        widths = _next_steps(progress)[0] / np.sqrt(len(region.unit))
        unit = np.where(space.periodic, region.unit, widths / SIGMA0_SHARE)
        return Region(region.centre, np.minimum(unit, space.high - space.low), np.diag(widths))


def _next_steps(progress: Progress) -> tuple[Array, bool]:
    """The best steps so far, and whether they are good enough."""
    settings, region, own = progress.settings, progress.region, progress.own
    space, n = settings.space, len(region.centre)
    longest = np.where(space.periodic, space.period, space.high - space.low) / 4
    steps, size = np.minimum(region.widths * np.sqrt(n), longest), np.abs(region.centre)
    # A start such as 1e-11 farads is the only hint that the steps must be that small.
    steps = np.where(np.isinf(longest) & (size > 0) & (size < steps / 10), size / 10, steps)
    ladder = progress.taken("probe")
    noise = Rises.of(ladder[ladder.batches()[0]], settings.sign).noise if len(ladder) else 0.0
    wanted, low, high, settled = 0.0, np.zeros(n), np.full(n, np.inf), False
    for batch in (own[rows] for rows in own.batches()):
        centres = batch.at_centre()
        sides = np.array([batch.by_pair(role, n).values for role in (UP, DOWN)])
        up, down = sides - centres.sum() / max(len(centres), 1)
        # Where the signal is straight, a slope says as much. A failed shot was a step too long.
        bends = np.nan_to_num(np.abs(up + down) / 2 + np.abs(up - down) / 20, nan=np.inf)
        usable = bends[np.isfinite(bends) & (bends > 4 * noise)]
        wanted = wanted or (max(np.median(usable), _CLEAR * noise) if len(usable) else 0.0)
        ratios = np.sqrt(np.where(np.isinf(bends), 0, wanted or np.inf) / np.maximum(bends, 1e-300))
        right = (np.abs(np.log(ratios + 1e-300)) < np.log(_CLOSE)) | (
            (steps >= longest) & (ratios > 1)
        )
        low, high = np.where(ratios > 1, steps, low), np.where(ratios < 1, steps, high)
        steps = np.minimum(steps * np.clip(ratios, 1 / _MAX_JUMP, _MAX_JUMP), longest)
        outside = ~right & ((steps < low) | (steps > high))
        steps[outside] = np.sqrt(low[outside] * high[outside])
        settled = bool(right.all())
    # A control that has done nothing yet may do nothing at all, and must not be sent far for it.
    if len(own.batches()) >= _IDLE_ROUNDS and (idle := bends <= 4 * noise).any():
        steps[idle], settled = region.widths[idle] * np.sqrt(n), bool((right | idle).all())
    return steps, settled
