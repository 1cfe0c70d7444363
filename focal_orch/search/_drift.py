"""Where a wandering optimum is along each of some directions, and how fast it wanders.

Each direction has a bank of Kalman filters: random walks of many rates, and steady slides whose
speed changes at many rates. They are weighed by how well they foretell, and mixed a little at each
step, as in Blom and Bar-Shalom's interacting multiple models (1988). Time is counted in shots.
"""

import numpy as np

from focal_orch._space import Array

# Variances for one shot: of the place in widths, and of the speed.
_WALKS, _SLIDES = np.logspace(-11, -2.5, 18), np.logspace(-17, -6, 12)
_OF_PLACE, _OF_SPEED = np.r_[_WALKS, 0 * _SLIDES], np.r_[0 * _WALKS, _SLIDES]
_AT_FIRST = np.r_[(_WALKS / _WALKS[0]) ** -0.1, (_SLIDES / _SLIDES[0]) ** -0.1 / 3]
_AT_FIRST /= _AT_FIRST.sum()
_SWITCH = 0.004  # the chance that the drift changes its kind between two looks
_ALIKE = 0.9  # and that it then becomes like that of another direction
_SHARED = 1.0  # looks' worth of the other directions' evidence, for each of a direction's own


class Drift:
    """Arrays have a row for each direction, and a column for each filter."""

    def __init__(self, count: int) -> None:
        self._weights = np.tile(_AT_FIRST, (count, 1))
        self._states = np.zeros((count, len(_AT_FIRST), 2))  # the place and the speed
        self._covariances = np.zeros((count, len(_AT_FIRST), 2, 2))
        self.waits = np.zeros(count)  # since each direction's last look

    @property
    def places(self) -> Array:
        place, speed = np.einsum("wf,wfs->sw", self._weights, self._states)
        return place + speed * self.waits

    @property
    def variances(self) -> Array:
        """Of the places."""
        each = self._covariances[..., 0, 0] + _OF_PLACE * self.waits[:, None]
        return (self._weights * each).sum(axis=1)

    def reset(self, way: int, place: float, variance: float) -> None:
        """After a gap or a jump. What was learnt of the drift's rate stays."""
        self._states[way], self.waits[way] = (place, 0), 0
        self._covariances[way] = 0
        self._covariances[way, :, 0, 0] = variance
        self._covariances[way, :, 1, 1] = np.sqrt(_OF_SPEED * variance) / 10

    def observe(self, way: int, place: float, variance: float) -> None:
        weights, states, covariances = self._mixed(way)
        wait, self.waits[way] = self.waits[way], 0
        ahead = np.array([[1, wait], [0, 1]])
        states, covariances = states @ ahead.T, ahead @ covariances @ ahead.T
        covariances[:, 0, 0] += _OF_PLACE * wait
        covariances += _OF_SPEED[:, None, None] * [[wait**3 / 3, wait**2 / 2], [wait**2 / 2, wait]]
        misses, totals = place - states[:, 0], covariances[:, 0, 0] + variance
        gains = covariances[:, 0] / totals[:, None]
        self._states[way] = states + gains * misses[:, None]
        self._covariances[way] = covariances - gains[:, :, None] * covariances[:, None, 0]
        evidence = -(misses**2 / totals + np.log(totals)) / 2
        evidence = np.maximum(evidence - evidence.max(), -30)
        self._weights *= np.exp(_SHARED / len(self.waits) * np.maximum(evidence, -2))
        self._weights[way] = weights * np.exp(evidence)
        self._weights /= self._weights.sum(axis=1, keepdims=True)

    def _mixed(self, way: int) -> tuple[Array, Array, Array]:
        """Each filter's weight and state, allowing that another may have held so far."""
        weights, states, covariances = self._weights[way], self._states[way], self._covariances[way]
        arriving = _SWITCH * (_ALIKE * self._weights.mean(axis=0) + (1 - _ALIKE) * _AT_FIRST)
        total = (1 - _SWITCH) * weights + arriving
        share, gaps = (arriving / total)[:, None, None], weights @ states - states
        spreads = gaps[:, :, None] * gaps[:, None]
        overall = np.tensordot(weights, covariances + spreads, 1)
        covariances = (1 - share) * (covariances + share * spreads) + share * overall
        states = states + share[:, 0] * gaps
        walks = _OF_SPEED == 0  # They have no speed.
        states[walks, 1] = covariances[walks, 1] = covariances[walks, :, 1] = 0
        return total, states, covariances
