"""Earlier shots taken again after a resume, to see whether the peak has moved."""

from __future__ import annotations

import numpy as np

from focal_orch._shots import REPEAT, START, TRANSIT, Shots, planned

from ._settings import Settings

_REPEATS, _FEWEST, _GLANCE = 10, 5, 2  # The last is for a search that has hardly begun.
_CHANCE = 2.5  # times a shot's noise: the scatter of so many differences seldom reaches it
_SLIGHT = 0.12  # of the repeats' spread
_SOURCE = 0.5, 2.0  # the factors by which the source may have changed


def repeat_shots(settings: Settings, shots: Shots) -> Shots | None:
    """The best of the later shots, and then each as far from the others as can be."""
    opening = _opening(settings, shots)
    rows = np.flatnonzero((shots.about_top | opening) & np.isfinite(shots.values))
    rows = rows[rows >= since_moved(shots)]
    rows = rows[-min(max(len(rows) // 2, 2 * _REPEATS), 20 * _REPEATS) :]
    left = settings.evaluations - settings.reserve - len(shots)
    if (count := min(_GLANCE if opening else _REPEATS, left, len(rows))) < (
        1 if opening else _FEWEST
    ):
        return None
    steps = settings.space.steps(shots.points[rows], shots.points[rows[-1]])
    steps, gaps = steps / (steps.std(axis=0) + 1e-300), np.full(len(rows), np.inf)
    chosen = [np.argmin(settings.sign * shots.values[rows])]
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(steps - steps[chosen[-1]], axis=1))
        chosen.append(np.argmax(gaps))
    return planned(settings.space.confine(shots.points[rows[chosen]]), REPEAT, pair=rows[chosen])


def has_moved(settings: Settings, shots: Shots, repeats: Shots, noise: float) -> bool:
    """Whether the repeats differ by more than noise, and another gain or offset, explain."""
    # New bounds, or a new `allowed`, may have kept some from their places.
    there = np.isclose(repeats.points, shots.points[repeats.pairs], 1e-9, 0).all(axis=1)
    repeats = repeats[there & np.isfinite(repeats.values)]
    if len(repeats) and _opening(settings, shots):  # Little is lost by beginning again.
        then = shots.values[repeats.pairs]
        limit = np.hypot(2 * _CHANCE * noise, _SLIGHT * np.abs(then).max() / 2)
        return bool(np.median(np.abs(repeats.values - then)) > limit)
    if len(repeats) < _FEWEST:
        return False
    size = np.abs(shots.values[repeats.pairs]).max() or 1.0
    then, now, scatters = shots.values[repeats.pairs] / size, repeats.values / size, []
    for kept in ~np.eye(len(now), dtype=bool):  # One may be a misfire.
        gain = np.clip(now[kept] @ then[kept] / (then[kept] @ then[kept] + 1e-300), *_SOURCE)
        scatters += [np.sqrt(np.mean((now - gain * then)[kept] ** 2)), np.std((now - then)[kept])]
    return bool(min(scatters) > np.hypot(_CHANCE * noise / size, _SLIGHT * np.std(then)))


def since_moved(shots: Shots) -> int:
    """The first row that is of today's peak. A search that finds it moved measures a new start."""
    last_start = np.flatnonzero(shots.stages == START).max(initial=0)
    earlier = ~np.isin(shots.stages[:last_start], [REPEAT, START, TRANSIT])
    return int(np.flatnonzero(earlier).max(initial=-1)) + 1


def _opening(settings: Settings, shots: Shots) -> bool:
    placed = shots[since_moved(shots) :].about_top.sum()
    return settings.homes and settings.regime.few and bool(placed < _REPEATS)
