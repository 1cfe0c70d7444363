"""Steps to either side along directions of known curvature, and the way to the top from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import numpy as np

from focal_orch._space import Array, Space

from ._stage import Saved

_LOOKS = 50  # along a way, for the edge of the allowed region
BACK, _RETREATS = 0.6, 25  # the share that is kept of a step that went too far, and how often
_LONGEST_STEP = 1.5  # widths, along one way at a time
_STEP_ERROR = 0.3  # of a Newton step, as the top is not quite a parabola
_SURPRISE = 6  # variances, beyond which a step is believed whatever was expected
_LEAST, _MOST = 0.25, 5.0  # of the curvature that is expected, however the signal now seems
_CLEAR = 3  # standard errors


def backed_off(amplitude: float, allows: Callable[[float], bool]) -> float:
    """The amplitude, or the first shorter one that is allowed, or else 0."""
    return next(filter(allows, (amplitude * BACK**times for times in range(_RETREATS))), 0.0)


@dataclass(frozen=True, eq=False)
class Ways:
    """Directions, in columns, and how far one may go along each."""

    space: Space
    vectors: Array
    curvatures: Array  # of the loss
    reach: Array  # the largest amplitudes

    def widths(self, loss: float) -> Array:
        """The amplitudes that cost so much, or else the largest."""
        return np.minimum(self.reach, np.sqrt(2 * loss / (np.abs(self.curvatures) + 1e-300)))

    def room(self, centre: Array, way: int, width: float) -> tuple[float, float]:
        """The lowest and highest amplitudes, up to `width`, that are in bounds and allowed."""
        vector = self.vectors[:, way]
        moving = np.abs(vector) > 1e-12 * np.abs(vector).max()
        walls = (np.array([self.space.low, self.space.high]) - centre)[:, moving] / vector[moving]
        ends = max(-width, walls.min(axis=0).max()), min(width, walls.max(axis=0).min())
        if self.space.allowed is None:
            return ends
        paths = (np.linspace(0, end, _LOOKS)[1:].tolist() for end in ends)
        low, high = ([0.0, *takewhile(partial(self._allows, centre, way), p)][-1] for p in paths)
        return low, high

    def permitted(self, centre: Array, way: int, amplitude: float) -> float:
        """The amplitude, or less if it hits a forbidden spot that was too small for `room`."""
        return backed_off(amplitude, partial(self._allows, centre, way))

    def point(self, centre: Array, way: int, amplitude: float) -> Array:
        return self.space.confine(centre + amplitude * self.vectors[:, way])

    def _allows(self, centre: Array, way: int, amplitude: float) -> bool:
        return self.space.allows(centre + amplitude * self.vectors[:, way])


class Descent(Saved):
    """Newton's steps, each weighed by a Kalman filter against the noise that it may follow."""

    saved = ("centre", "moved", "widths", "unknown", "gain")

    def __init__(self, centre: Array, widths: Array, unknown: Array | None = None) -> None:
        """`unknown` is the square of the way to the top along each; by default, as shots say."""
        self.centre, self.widths, self.moved = centre, widths.copy(), 0 * widths
        self.unknown = np.nan * widths if unknown is None else unknown
        self.gain = 1.0  # The source may be brighter or dimmer, which scales all curvatures alike.

    def ends(self, ways: Ways, chosen: Array) -> Array:
        """The amplitudes to try, a row of two for each of the chosen ways."""
        return np.array([ways.room(self.centre, way, self.widths[way]) for way in chosen])

    def learn(self, ways: Ways, chosen: Array, ends: Array, rises: Array, noise: float) -> None:
        """Move by the loss's rises over the centre, at these ends. A rise may be NaN."""
        stored, widths, (low, high) = ways.curvatures[chosen], self.widths[chosen], ends.T
        span = np.maximum(high - low, 1e-6 * widths)
        good = np.isfinite(rises).all(axis=1) & (span > widths / 4)
        both, rises = good & (np.minimum(-low, high) > widths / 2), np.nan_to_num(rises)
        seen, error = np.zeros(len(chosen)), 8 * noise / span**2
        seen[both] = 2 * np.diff(rises[both] / ends[both]).ravel() / span[both]
        if both.any():
            ratios = np.minimum(seen / stored, _MOST * self.gain)[both]
            gain = np.average(ratios, weights=(stored * span**2)[both])
            self.gain = float(max(gain, _LEAST * min(self.gain, 1)))
        # The stiffer of the two never overshoots, and tames a wild shot. A flank is clearly softer.
        expected = self.gain * stored
        softest = np.where(
            both, np.clip(seen + _CLEAR * error, _LEAST * expected, expected), expected
        )
        curvatures = np.maximum(seen, softest)
        step = good * ((low + high) / 2 - np.diff(rises).ravel() / span / curvatures)
        step = self._weighed(ways, chosen, step, good * 2 * (noise / span / curvatures) ** 2, good)
        for way, wanted, width in zip(chosen, step, widths, strict=True):
            move = float(np.clip(wanted, *ways.room(self.centre, way, _LONGEST_STEP * width)))
            move = ways.permitted(self.centre, way, move)
            self.centre = ways.point(self.centre, way, move)
            self.moved[way] += move

    def _weighed(self, ways: Ways, chosen: Array, step: Array, doubt: Array, good: Array) -> Array:
        """In a soft mode, following the noise would lose more than the disturbance did."""
        stored, unknown, doubt = ways.curvatures[chosen], self.unknown[chosen], doubt + 1e-300
        if np.isnan(unknown).any():  # At first, all controls are taken to have moved about alike.
            sizes = 1 / np.square(ways.vectors.T[chosen] / ways.space.unit).sum(axis=1)
            alike = sizes * max(stored @ (step**2 - doubt), 0) / (stored @ sizes)
            unknown = np.where(np.isnan(unknown), alike, unknown)
        unknown = np.maximum(unknown, step**2 - _SURPRISE * doubt)
        step = step * unknown / (unknown + doubt)
        left = np.where(good, unknown * doubt / (unknown + doubt), BACK * unknown)
        self.unknown[chosen] = left + (_STEP_ERROR * step) ** 2
        return step
