"""How the scatter of a shot depends on where it was taken, learnt from the residuals."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq, nnls

from focal_orch._space import Array

_MEDIAN_SQUARE = 0.455  # of a standard normal
_WILD = 4.5  # standard deviations at which a shot has lost half its weight
MISFIT = slice(4, None)  # the causes that are the model's fault, not the shot's


def causes(
    loss: Array, slope: Array, q: Array, gradient2: Array, radius2: Array, thin: bool
) -> Array:
    """Possible parts of the variance, a column each.

    They are additive, counting, proportional and input noise; then terms missing from the model,
    which grow with the drop or with the distance.
    """
    q, steep = np.abs(q), slope**2
    noise = [np.ones_like(q), np.abs(loss), loss**2, steep * gradient2]
    missing = [q**3, q**4, radius2 ** (2 if thin else 3), radius2**4]
    return np.stack(noise + [steep * term for term in missing], axis=1)


def calm(residuals: Array, variances: Array) -> Array:
    """A weight near 1 for ordinary shots, and near 0 for wild ones."""
    return 1 / (1 + np.minimum(residuals**2 / (variances * _WILD**2), 1e10) ** 3)


def steadiness(values: Array, points: Array) -> tuple[float, float]:
    """From reference shots: the scatter from one to the next, and their range on one point."""
    same = (points[1:] == points[:-1]).all(axis=1)
    if not same.any():
        return 0.0, 0.0
    scatter = np.median(np.abs(np.diff(values))[same]) / np.sqrt(2 * _MEDIAN_SQUARE)
    offsets = [part - np.median(part) for part in np.split(values, np.flatnonzero(~same) + 1)]
    return float(scatter), float(np.ptp(np.quantile(np.concatenate(offsets), [0.1, 0.9])))


def first_guess(loss: Array, generations: Array) -> tuple[Array, Array]:
    """Before any model: each generation's median and spread, for each of its shots."""
    level, variance = np.empty_like(loss), np.empty_like(loss)
    for rows in _groups(generations):
        low, level[rows], high = np.quantile(loss[rows], [0.1, 0.5, 0.9])
        variance[rows] = (high - low) ** 2 / 4
    return level, np.maximum(variance, 0.1 * variance[-len(loss) // 4 :].mean() + 1e-24)


def fit_variances(
    squares: Array, parts: Array, guess: Array, generations: Array, nearness: Array, least: float
) -> tuple[Array, Array]:
    """Each shot's variance, and the strength of each cause, from squared residuals."""
    variances = guess * np.median(squares / guess) / _MEDIAN_SQUARE + least
    for _ in range(5):
        scaled = parts / variances[:, None]
        # Neither a wild shot nor one far from the rest may decide the matter alone.
        typical = np.quantile(scaled, 0.98, axis=0) + 1e-200
        root = np.sqrt(calm(np.sqrt(squares), variances)) / np.maximum(1, (scaled / typical).max(1))
        root *= np.sqrt(nearness)
        target = np.minimum(squares / variances, 25)
        strengths = nnls(scaled / typical * root[:, None], target * root, maxiter=200)[0] / typical
        variances = np.maximum(np.maximum(parts @ strengths, 0.03 * variances), least)
    variances = np.maximum(variances, 1e-3 * np.median(variances))
    for rows in _groups(generations):  # an early round may lie where the model does not hold
        excess = np.median(squares[rows] / variances[rows]) / _MEDIAN_SQUARE
        if abs(np.log(excess + 1e-30)) > 10 / np.sqrt(len(rows)):
            variances[rows] = np.maximum(variances[rows] * max(excess, 0.1), least)
    return variances, strengths


def leverages(reach: Array, unknowns: float) -> Array:
    """Roughly how much of each shot's noise the fit absorbs. They add up to the unknowns."""
    if not reach.any():
        return reach
    reach = reach / reach.mean()
    total = min(unknowns, 0.9 * (reach > 1e-6).sum())
    scale = np.exp(brentq(lambda t: (reach / (np.exp(-t) + reach)).sum() - total, -40, 40))
    return np.minimum(scale * reach / (1 + scale * reach), 0.95)


def _groups(generations: Array) -> list[Array]:
    return np.split(np.arange(len(generations)), np.flatnonzero(np.diff(generations)) + 1)
