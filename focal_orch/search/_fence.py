"""Keeping any stage's points to where they are allowed, and away from readings beyond limits."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from focal_orch._shots import CENTRE, Shots
from focal_orch._space import Allowed, Array

from ._settings import SIGMA0_SHARE, Settings
from ._stage import Region

_REDRAWS = 30
_RETREAT = 0.7 ** np.arange(1, 20)  # the shares of a step that are tried, when no draw will do
_MEMORY = 3000  # shots that have a say in where the limits are broken
_NEIGHBOURS, _RISKY = 5, 0.25  # that vote on a point, and the share of their vote that bars it
_RECENT = 200  # shots whose spread sets each control's scale
_PATIENCE = 2  # shots in a row beyond the limits, after which the next is drawn back
_OUTAGE = 6  # so many in a row say nothing of a place: they were drawn back, and that did not help
_TRIAL_SCALES, _TRIALS, _ROOMY = (1, 1, 0.1, 0.1, 0.01, 0.01), 200, 0.1


def check_region(settings: Settings, start: Array) -> None:
    """Refuse a start that is not allowed, or one with too little room around it."""
    if (allowed := settings.allowed) is None:
        return
    space, rng = settings.space, np.random.default_rng(0)
    if not allowed(start):
        raise ValueError(
            f"the start, {np.array2string(start, threshold=12)}, is not allowed. Give an x0 for "
            "which `allowed` is true."
        )
    for scale in _TRIAL_SCALES:
        steps = scale * settings.sigma0 * rng.standard_normal((_TRIALS, len(start)))
        points = space.confine(start + steps)
        if (inside := np.array([allowed(point) for point in points])).mean() >= _ROOMY:
            return
        if inside.any():  # A start in a corner has more room further in.
            start = space.confine(start + space.steps(points[inside], start).mean(axis=0))
    raise ValueError(
        "the allowed region is too thin to sample about the start. Start further inside it, give "
        "bounds that fit it, hold a control with equal bounds, or use controls that run along it."
    )


def fenced(settings: Settings, shots: Shots) -> Settings:
    """The settings with `allowed` also false where these shots foretell a reading beyond limits."""
    shots, allowed = shots[max(settings.limits_since, len(shots) - _MEMORY) :], settings.allowed
    if not shots.beyond.any():
        return settings
    spells = np.cumsum(~shots.beyond)
    outage = np.bincount(spells, shots.beyond)[spells] >= _OUTAGE
    shots = shots[np.isfinite(shots.values) | (shots.beyond & ~outage)]
    if not shots.beyond.any():
        return settings
    space, recent = settings.space, shots.points[-_RECENT:]
    scale = space.steps(recent, space.middle(recent)).std(axis=0) + 1e-6 * space.unit

    def safe(point: Array) -> bool:
        distances = np.square(space.steps(shots.points, point) / scale).sum(axis=1)
        count = min(_NEIGHBOURS, len(distances))
        # Of shots at one point, the latest vote.
        distances += 1e-12 * np.linspace(2, 1, len(distances))
        nearest = np.argpartition(distances, count - 1)[:count]
        risk = np.average(shots.beyond[nearest], weights=1 / distances[nearest])
        return bool(risk < _RISKY) and (allowed is None or allowed(point))

    return replace(settings, allowed=safe)


class Fence:
    """Replaces the points that are not allowed, and leaves each in its row."""

    def __init__(self, settings: Settings, shots: Shots) -> None:
        self._settings, self._shots = settings, shots
        self._allowed: Allowed = fenced(settings, shots).allowed or (lambda _: True)
        self._open = settings.allowed is None and not shots.beyond.any()

    def screen(self, batch: Shots, redraw: Callable[[], Shots | None] = lambda: None) -> Array:
        """Its points. A barred one, with its mirror, gives way to another draw's, or retreats."""
        points = batch.points.copy()
        if self._open or not (barred := ~np.array(list(map(self._allowed, points)))).any():
            return points
        for _ in range(_REDRAWS):
            other = redraw()
            if not other or len(other) != len(batch) or np.array_equal(other.points, batch.points):
                break
            for row in np.flatnonzero(barred):
                rows = batch.pairs == batch.pairs[row] if batch.pairs[row] >= 0 else [row]
                if barred[row] and all(map(self._allowed, other.points[rows])):
                    points[rows], barred[rows] = other.points[rows], False
            if not barred.any():
                return points
        centred = batch.roles == CENTRE
        middle = self._middle(batch.points[centred] if centred.any() else batch.points)
        anchor = self.nearest(middle)
        for row in np.flatnonzero(barred):
            points[row] = anchor if centred[row] else self._retreat(points[row], anchor)
        return points

    def back_away(self, point: Array) -> Array | None:
        """After shots in a row beyond the limits, the next goes ever nearer to the best so far."""
        shots = self._shots
        streak = int(np.argmin(np.append(shots.beyond[::-1], False)))
        good = np.flatnonzero(np.isfinite(shots.values))[-_RECENT:]
        if streak < _PATIENCE or not len(good):
            return None
        latest = shots[good]
        middle = self._middle(latest.points)
        anchor = next(filter(self._allowed, self._by_distance(latest, middle)), None)
        if anchor is None:
            return None
        return self._retreat(point, anchor, 0.5 ** (streak - _PATIENCE) * _RETREAT)

    def nearest(self, point: Array) -> Array:
        """The point within the bounds if that is allowed, or else the nearest good shot that is."""
        if self._allowed(point := self._settings.space.confine(point)):
            return point
        shots, start = self._shots, self._settings.space.confine(self._settings.x0)
        good = shots[np.isfinite(shots.values)]
        # Where no place is known to be within the limits, `allowed` still holds.
        for allowed in self._allowed, self._settings.allowed or (lambda _: True):
            for candidate in filter(allowed, [*self._by_distance(good, point), start]):
                return candidate
        raise ValueError("`allowed` is false at the start, and at every shot so far")

    def fit(self, region: Region) -> Region:
        """A region that is centred on an allowed point, and not much wider than the room there."""
        settings, space = self._settings, self._settings.space
        if self._open or not settings.automatic:
            return region
        if not self._allowed(centre := space.confine(region.centre)):
            region = replace(region, centre=(centre := self.nearest(centre)))
        shrink = np.ones(len(centre))
        for i, step in enumerate(np.diag(region.widths)):
            for share in 0.25 ** np.arange(16):
                if any(map(self._allowed, space.confine(centre + share * np.array([step, -step])))):
                    # Along a tangent there is no room at any scale, which says nothing of the rest.
                    shrink[i] = max(share, 0.01 * min(1, settings.sigma0[i] / step[i]))
                    break
        factor = shrink[:, None] * region.factor
        widest = np.maximum(space.unit, np.linalg.norm(factor, axis=1) / SIGMA0_SHARE)
        unit = np.where(shrink < 1, np.minimum(region.unit, widest), region.unit)
        return Region(region.centre, unit, factor)

    def _retreat(self, point: Array, anchor: Array, shares: Array = _RETREAT) -> Array:
        space = self._settings.space
        nearer = space.confine(anchor + shares[:, None] * space.steps(point, anchor))
        return next(filter(self._allowed, nearer), anchor)

    def _middle(self, points: Array) -> Array:
        space, mean = self._settings.space, self._settings.space.middle(points)
        return space.confine(mean + np.median(space.steps(points, mean), axis=0))

    def _by_distance(self, shots: Shots, point: Array) -> Iterator[Array]:
        space = self._settings.space
        distances = np.square(space.steps(shots.points, point) / space.unit).sum(axis=1)
        # A resume may have narrowed the bounds.
        return (space.confine(shots.points[row]) for row in np.argsort(distances))
