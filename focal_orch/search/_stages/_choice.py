"""Which stages a search has."""

import numpy as np

from .._settings import Settings
from .._stage import Progress

_WIDE_RUNGS = 4  # of the first ladder: from 0.2 radians up


def suits_a_sweep(settings: Settings) -> bool:
    return bool(settings.automatic and not settings.regime.dense and settings.space.periodic.all())


def suits_a_focus(settings: Settings) -> bool:
    return settings.goal == "optimum" and suits_a_sweep(settings)


def focuses(progress: Progress) -> bool:
    """Not on a peak so narrow that all the ladder's wide steps fell off it: that is no cosine."""
    settings, ladder = progress.settings, progress.settings.usable(progress.taken("probe"))
    if not suits_a_focus(settings) or len(rungs := ladder.batches()) <= 2 * _WIDE_RUNGS:
        return suits_a_focus(settings)
    top = np.median(ladder.values[: rungs[2][0]])
    drops = settings.sign * (ladder.values[rungs[-_WIDE_RUNGS][0] :] - top)
    return not drops.min() > np.median(drops) / 2 > 0


def climbs(settings: Settings) -> bool:
    """With few controls, only if the user has set the paper's parameters, or for a sweep."""
    return not (settings.regime.few and settings.homes) or suits_a_sweep(settings)


def seeks_scales(settings: Settings) -> bool:
    """Whether controls with no bounds are tried ever further, until the signal changes."""
    regime, wanted = settings.regime, settings.homes and settings.space.open_ended.any()
    return bool(wanted and (regime.few or (regime.motors and settings.probe)))
