"""A search that goes on from stored shots."""

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import ASIDES, CENTRE, GLANCE, HOME, WARM, Shots, scatter_of_repeats

from ._checks import best_measured, target_met
from ._estimate import climb_region, first_region
from ._search import Diverged, Search
from ._settings import Settings, check_budget
from ._stage import Region
from ._stages._choice import climbs, suits_a_focus

_WORTH_A_CLIMB = 1.5  # times the shots so far


def resumed(
    settings: Settings, shots: Shots, state: dict[str, Any] | None, evaluations: int | None = None
) -> Search:
    """From a `state` of our stages, or none, with a new total budget if one is given."""
    search = Search(settings, bool(shots.readbacks.shape[1]))
    try:
        search.restore(shots, state)
    except Diverged:  # as another processor's rounding may bring about
        if settings.survey == 0:
            raise
        return taken_over(settings, shots, evaluations)
    return _extended(search, evaluations)


def taken_over(settings: Settings, shots: Shots, evaluations: int | None = None) -> Search:
    """From shots that were chosen otherwise: by an earlier release, or within wider bounds.

    The paper's algorithm is the same in every release, so that is replayed. Otherwise the search
    enters the stage that the shots had reached.
    """
    settings = replace(settings, evaluations=max(settings.evaluations, len(shots)))
    if settings.survey == 0 or not len(shots):
        return resumed(settings, shots, None, evaluations)
    search = Search(settings, bool(shots.readbacks.shape[1]))
    search.take_over(shots, *_reached(settings.reduced, settings.coordinates.shots(shots)))
    return _extended(search, evaluations)


def _reached(settings: Settings, shots: Shots) -> tuple[Region, str]:
    region, n = first_region(settings), len(settings.x0)
    best = best_measured(settings, shots, scatter_of_repeats(shots))
    if not len(shots := shots[~np.isin(shots.stages, [*ASIDES, GLANCE])]):
        return region, WARM if settings.prior else "ladder"
    if (stage := shots.stages[-1]) == WARM:
        return replace(region, centre=best), WARM
    if stage in (HOME, "polish") or (stage == "climb" and not climbs(settings)):
        return replace(region, centre=best), HOME
    if stage == "climb":
        return climb_region(settings, shots), "climb"
    if np.isin(shots.stages, ["probe", "scale"]).all():
        return region, "ladder"
    centres = shots[shots.roles == CENTRE]
    if stage == "sweep" and "sweep" in centres.stages:
        return replace(climb_region(settings, shots), centre=centres.points[-1]), "sweep"
    if stage == "focus":
        return replace(region, centre=best), "focus" if suits_a_focus(settings) else "ladder"
    surveyed = shots[shots.surveyed]
    last = surveyed[-max(100, 10 * n) :] if len(surveyed) else shots[-settings.population :]
    steps = settings.space.steps(last.points, middle := settings.space.middle(last.points))
    centre = settings.space.confine(middle + np.median(steps, axis=0))
    if len(surveyed) <= 2 * n + 10 or "reference" not in centres.stages:
        return replace(climb_region(settings, shots), centre=centre), HOME
    covariance = np.atleast_2d(np.cov(steps.T))
    factor = np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance) + 1e-300))
    return Region(centres.points[-1], region.unit, factor), "survey"


def _extended(search: Search, evaluations: int | None) -> Search:
    settings, used = search.settings, search.evaluations
    if evaluations is None:
        return search
    if (budget := check_budget(evaluations, len(settings.x0))) < used:
        raise ValueError(f"{used:,} evaluations are already used, more than {budget:,}")
    # A short run's climb may have been cut short, and then its survey has found no good top.
    cut_short = settings.survey is None and budget >= _WORTH_A_CLIMB * used >= settings.evaluations
    again = cut_short and search.shots.about_top.any() and not search.result().trusted
    tolerance = None if search.finished_early else settings.tolerance
    target = None if target_met(settings, search.shots) else settings.target
    settings = replace(settings, evaluations=budget, tolerance=tolerance, target=target)
    search.extend(settings, bool(again))
    return search
