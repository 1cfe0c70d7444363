"""Which stages a search has."""

import numpy as np

from focal_orch._shots import CENTRE, GLANCE, WARM
from focal_orch._space import Array

from .._checks import at_start, last_batch, level
from .._settings import Settings
from .._stage import Progress


def suits_a_sweep(settings: Settings) -> bool:
    return bool(settings.automatic and not settings.regime.dense and settings.space.periodic.all())


def suits_a_focus(settings: Settings) -> bool:
    return settings.goal == "optimum" and suits_a_sweep(settings)


def focuses(progress: Progress) -> bool:
    """Not on a peak so narrow that all the glance's steps fell right off it: that is no cosine."""
    if not suits_a_focus(progress.settings) or "climb" in progress.labels:
        return False
    drops = glance_drops(progress)
    return not drops.min() > drops.max() / 2 > 0


def glance_drops(progress: Progress) -> Array:
    """How much worse than the start each step of the glance read; one 0 if that is not known."""
    settings, rows = progress.settings, np.flatnonzero(progress.labels == GLANCE)
    if not len(rows := rows + progress.restarted):
        return np.zeros(1)
    before = progress.shots[: rows[0]]
    last = last_batch(before)  # A warm start may have found a better centre.
    levels = [level(at_start(before)), level(last[(last.stages == WARM) & (last.roles == CENTRE)])]
    start = np.fmin(*settings.sign * np.array(levels))
    drops = settings.sign * settings.usable(progress.shots[rows]).values - start
    return np.nan_to_num(drops) if len(drops) else np.zeros(1)


def climbs(settings: Settings) -> bool:
    """With few controls, only if the user has set the paper's parameters, or for a sweep."""
    return not (settings.regime.few and settings.homes) or suits_a_sweep(settings)


def seeks_scales(settings: Settings) -> bool:
    """Whether controls with no bounds are tried ever further, until the signal changes."""
    regime, wanted = settings.regime, settings.homes and settings.space.open_ended.any()
    return bool(wanted and (regime.few or (regime.motors and settings.probe)))
