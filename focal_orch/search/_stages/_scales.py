"""Each control's own scale, where there are many and no bounds suggest one."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from focal_orch._shots import Shots

from .._generation import describe
from .._settings import SIGMA0_SHARE, Settings
from .._stage import Progress, Region, Stage
from .._steps import Steps
from ._choice import seeks_scales

_MOST_SHARE = 0.3  # of what the climb has left of the budget


class Scales(Stage):
    """The steps with which few controls begin, taken where the climb has ended."""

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
