"""Shots between the stages' own: at the start, after a resume, on a target and at the end."""

import numpy as np
from scipy import ndimage

from focal_orch._shots import (
    FINAL,
    REPEAT,
    START,
    TARGET,
    TRANSIT,
    Shots,
    planned,
    repeated,
    scatter_of_repeats,
)
from focal_orch._space import Array

from ._settings import Settings

_WORSE = 3  # times the noise
_MEMORY = 2000  # shots among which the best is sought
_REPEATS, _FEWEST, _GLANCE = 10, 5, 2  # The last is for a search that has hardly begun.
_CHANCE = 2.5  # times a shot's noise: the scatter of so many differences seldom reaches it
_SLIGHT = 0.12  # of the repeats' spread
_SOURCE = 0.5, 2.0  # the factors by which the source may have changed


def start_shots(settings: Settings, start: Array) -> Shots:
    count = max(2, settings.reserve // 2, settings.workers)
    return repeated(settings.space.confine(start), count, START)


def target_shots(settings: Settings, shots: Shots) -> Shots | None:
    """More shots where the last batch reached the target, if no better reading has proved luck."""
    if settings.target is None or shots.stages[-1] in (TARGET, FINAL):
        return None
    losses = np.nan_to_num(settings.sign * shots.values, nan=np.inf)
    best = (last := _last_rows(shots))[losses[last].argmin()]
    tried = np.flatnonzero(shots.stages == TARGET)
    luck = losses[: tried[-1]].min() if len(tried) else np.inf
    if not settings.meets_target(shots.values[best]):
        return None
    if losses[best] >= luck and len(shots) < 1.2 * tried[-1]:
        return None
    return repeated(shots.points[best], max(2, settings.reserve // 2), TARGET)


def target_met(settings: Settings, shots: Shots) -> bool:
    if not len(shots) or shots.stages[-1] != TARGET:
        return False
    last = last_batch(shots)
    return bool(np.isfinite(last.values).sum() > 1) and settings.meets_target(level(last))


def before_final(shots: Shots) -> int:
    """How many shots came before the check of the last setting."""
    ending = np.isin(shots.stages, [FINAL, TRANSIT]) & (shots.runs == shots.runs[-1:])
    return len(shots) - int(np.argmin(np.append(ending[::-1], False)))


def final_batches(shots: Shots) -> list[Shots]:
    """At the optimum, and then there again or at a rival."""
    ending = shots[before_final(shots) :]
    ending = ending[ending.stages == FINAL]
    return [ending[rows] for rows in ending.batches()]


def final_shots(settings: Settings, point: Array) -> Shots:
    return repeated(point, max(1, settings.reserve // 2), FINAL)


def second_look(
    settings: Settings, shots: Shots, first: Shots, noise: float, trusted: bool
) -> Array:
    """The same setting again, or if that read worse than the start, the best that was measured."""
    # A setting that no trusted fit vouches for has less benefit of the doubt.
    repeats = scatter_of_repeats(shots)
    margin = _WORSE * noise if trusted else min(noise, repeats) / 2
    if worse(settings, first, at_start(shots), margin):
        return best_measured(settings, shots[shots.stages != FINAL], max(noise, repeats))
    return first.points[0]


def worse(settings: Settings, these: Shots, those: Shots, margin: float) -> bool:
    """Whether these read worse than those, by a `margin` for one shot. No reading is worst."""
    counts = np.array([np.isfinite(shots.values).sum() for shots in (these, those)])
    if not counts.all():
        return bool(counts[1])
    gap = settings.sign * (level(these) - level(those))
    return bool(gap > margin * np.sqrt((1 / counts).sum()))


def at_start(shots: Shots) -> Shots:
    """The readings at the setting from which the latest search began."""
    starts = shots[shots.stages == START]
    if not len(starts):
        return starts
    opening = np.isin(shots.stages, [START, "scale"])
    shots = shots[opening & (shots.generations >= starts.generations[-1])]
    return shots[(shots.points == starts.points[-1]).all(axis=1)]


def best_measured(settings: Settings, shots: Shots, noise: float) -> Array:
    """The setting with the best readings, once luck is allowed for; on a tie, the start."""
    shots = shots[since_moved(shots) :]
    recent = (np.arange(len(shots)) >= len(shots) - _MEMORY) | (shots.stages == START)
    if not len(shots := settings.usable(shots[recent])):
        return settings.x0
    points, place, counts = np.unique(shots.points, axis=0, return_inverse=True, return_counts=True)
    # A spike stands out, so it was repeated, and must not lift its repeats.
    levels = ndimage.median(settings.sign * shots.values, place, np.arange(len(points)))
    levels[place[shots.stages == START]] = settings.sign * level(at_start(shots))
    luck = np.sqrt(2 * np.log(len(points))) * noise / np.sqrt(counts)
    luck[place[shots.stages == START]] = 0
    return points[np.argmin(levels + luck)]


def level(shots: Shots) -> float:
    """The mean of repeated readings, without the furthest of three or more."""
    good = shots.values[np.isfinite(shots.values)]
    good = good[np.argsort(np.abs(good - np.median(good)))[:-1]] if len(good) > 2 else good
    return float(np.mean(good)) if len(good) else np.nan


def last_batch(shots: Shots) -> Shots:
    return shots[_last_rows(shots)]


def _last_rows(shots: Shots) -> Array:
    rows = np.arange(np.searchsorted(shots.generations, shots.generations[-1]), len(shots))
    return rows[shots.stages[rows] == shots.stages[-1]]


def repeat_shots(settings: Settings, shots: Shots) -> Shots | None:
    """The best of the later shots, and then each as far from the others as can be."""
    opening = _opening(settings, shots)
    rows = np.flatnonzero((shots.about_top | opening) & np.isfinite(shots.values))
    rows = rows[rows >= since_moved(shots)]
    rows = rows[-min(max(len(rows) // 2, 2 * _REPEATS), 20 * _REPEATS) :]
    left = settings.evaluations - settings.reserve - len(shots)
    fewest, most = (1, _GLANCE) if opening else (_FEWEST, _REPEATS)
    if (count := min(most, left, len(rows))) < fewest:
        return None
    steps = settings.space.steps(shots.points[rows], settings.space.middle(shots.points[rows]))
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
