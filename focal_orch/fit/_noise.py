"""How the scatter of a shot depends on where it was taken, learnt from the residuals."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from focal_orch._space import Array

from ._sample import MEDIAN_SQUARE, Sample

_OUTLIER = 4.5  # standard deviations at which a shot has lost half its weight
_ROUNDS = 4
_NOISE_PARTS = 6
_LEAST_SHARE = 0.05  # of the variance of repeated shots
_EXPLAINED = 5  # times the misses' variance, past which that is memory and no noise


@dataclass(frozen=True, eq=False)
class Place:
    """What the variance of a shot may depend on."""

    level: Array  # the loss
    drop: Array  # the loss above the top
    slope: Array  # of the link
    q: Array  # in units of a typical one
    gradient2: Array  # of q
    radius2: Array  # in survey widths

    def parts(self) -> Array:
        """Possible parts of the variance, a column each."""
        level, drop, q = np.abs(self.level), np.abs(self.drop), np.abs(self.q)
        steep, r2 = self.slope**2, self.radius2
        # Additive, counting and proportional noise; counts of failures, and of both outcomes;
        # noise on the controls.
        noise = [np.ones_like(q), level, level**2, drop, drop * level, steep * self.gradient2]
        # Terms that the model lacks grow with the drop, or with the distance.
        misfit = [q * q * q, (q * q) ** 2, r2 * r2 * r2, (r2 * r2) ** 2]
        return np.stack(noise + [steep * term for term in misfit], axis=1)


@dataclass(frozen=True, eq=False)
class Noise:
    """A sum of parts, with strengths that are not negative."""

    strengths: Array
    least: float

    def split(self, place: Place) -> tuple[Array, Array]:
        """The variance that is the shot's own, and that which is the model's misfit."""
        parts = place.parts() * self.strengths
        own = np.maximum(parts[:, :_NOISE_PARTS].sum(axis=1), self.least)
        return own, parts[:, _NOISE_PARTS:].sum(axis=1)


def robust_weights(squares: Array, variances: Array, quantum: float) -> Array:
    """Near 1 for ordinary shots, and near 0 for outliers. One count more or less is ordinary."""
    ratio = np.minimum(squares / (variances * _OUTLIER**2 + (2 * quantum) ** 2), 1e10)
    return 1 / (1 + ratio * ratio * ratio)


def first_guess(sample: Sample) -> tuple[Array, Array]:
    """Before any model: each batch's median and spread, for each of its shots."""
    loss = sample.loss
    level, variance = np.empty_like(loss), np.empty_like(loss)
    for rows in sample.batches():
        ordered = np.sort(loss[rows])
        tenth = len(rows) // 10
        level[rows] = ordered[len(rows) // 2]
        variance[rows] = (ordered[-1 - tenth] - ordered[tenth]) ** 2 / 4
    typical = max(np.median(variance[sample.recent]), sample.quantum**2 / 4, 1e-6)
    return level, np.maximum(variance, typical / 4)


def fit_noise(
    sample: Sample, place: Place, squares: Array, guess: Array, relevance: Array
) -> tuple[Noise, Array]:
    """The noise, and each shot's variance, from squared residuals that leverage has not shrunk."""
    parts, step2 = place.parts(), sample.quantum**2
    recent = sample.recent
    # Memory makes repeated shots differ, though the model explains that.
    left = np.median(squares[recent]) / MEDIAN_SQUARE + step2
    least = _LEAST_SHARE * min(sample.repeatability**2, _EXPLAINED * left) + step2 / 12 + 1e-16
    variances = guess * np.median((squares[recent] + step2 / 12) / guess[recent]) / MEDIAN_SQUARE
    variances += least
    for _ in range(_ROUNDS):
        scaled = parts / variances[:, None]
        # Neither an outlier nor a shot far from the rest may decide the matter alone.
        typical = 3 * np.average(scaled, axis=0, weights=relevance) + 1e-200
        scaled /= typical
        root = np.sqrt(robust_weights(squares, variances, sample.quantum) * relevance)
        root /= np.maximum(1, scaled.max(axis=1))
        target = np.minimum(squares, _OUTLIER**2 * variances + 4 * step2) / variances
        strengths = nnls(scaled * root[:, None], target * root, maxiter=200)[0] / typical
        variances = np.maximum(np.maximum(parts @ strengths, 0.03 * variances), least)
    variances = np.maximum(variances, 1e-3 * np.median(variances[recent]))
    return Noise(strengths, least), variances
