"""A peak fitted to few shots, with what they leave in doubt.

The landscape departs from the peak by a Gaussian process that has no value, slope or curvature at
the origin. So the peak is the landscape's own there, and distant shots count for what they earn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from focal_orch._space import Array
from focal_orch.fit._least_squares import inverse_root

from ._peak import Peak, entries

# The priors: of the top in depths, and the logarithms of the depth and the tail; of the centre;
# and of the logarithms of the curvatures, all alike and each on its own.
_OUTER, _CENTRE, _ALL_BENDS, _EACH_BEND = np.array([2.0, 1.0, 1.2]), 1.5, 1.2, 1.2
_DEEPER = 0.4  # of that doubt in the depth: a background is likelier than a fall below nothing
_LENGTH = 1.4  # widths, over which departures are alike
_FAR = 0.05  # of a far shot's drop: how far it may miss besides
_CORRELATED = 200  # shots. Earlier ones depart each on its own, which keeps a fit quick.
_OUTLIER = 3.5  # standard deviations
# Residuals' worth of each variance's prior. A departure that is held small passes for noise.
_IMAGINED = np.array([1, 1, 0.1])
_HELD = 3  # the most by which its prior raises a variance, in squared residuals
_ROUNDS, _STEPS = 2, 5


def _departures(peak: Peak, left: Array, right: Array) -> Array:
    """Their covariance: a squared exponential's, less the first three terms of its series."""
    a, b = peak.radii(left) / _LENGTH, peak.radii(right) / _LENGTH
    dots, squares = a @ b.T, np.add.outer(np.square(a).sum(axis=1), np.square(b).sum(axis=1)) / 2
    return peak.depth**2 * _beyond_quadratic(dots, squares)


def _beyond_quadratic(dots: Array, squares: Array) -> Array:
    whole = np.exp(dots - squares) - np.exp(-squares) * (1 + dots + dots * dots / 2)
    return np.where(squares < 1e-3, dots * dots * dots / 6, whole)  # which rounding would swamp


def _own_variances(peak: Peak, steps: Array) -> tuple[Array, Array]:
    """For each shot, the parts that `variances` multiply, and what the far flanks add."""
    loss, squares = peak.loss(steps), np.square(peak.radii(steps) / _LENGTH).sum(axis=1)
    departure = peak.depth**2 * _beyond_quadratic(squares, squares)
    level = np.minimum(loss**2 / (peak.outer[0] ** 2 + peak.depth**2 / 4), 4)
    far = (_FAR * (loss - peak.outer[0]) * squares**2 / (25 + squares**1.5)) ** 2
    return np.array([np.ones(len(loss)), level, departure]), far


class Forecast(NamedTuple):
    """Of the loss at some steps."""

    loss: Array
    variances: Array
    covariances: Callable[[int], Array]  # of one of them with all
    across: Array  # the parameters' covariances with them


class Posterior:
    """A peak, and how far these shots leave it in doubt."""

    def __init__(self, peak: Peak, prior: Peak, steps: Array, loss: Array, odd: Array) -> None:
        """`odd` is the variance that outliers have beyond the others."""
        self.peak, self.prior, self.steps, self.loss, self.odd = peak, prior, steps, loss, odd
        self._weighing, self._old = peak, max(0, len(loss) - _CORRELATED)
        self._parts, far = _own_variances(peak, steps)
        own = peak.variances @ self._parts + far + odd
        self._kernel = _departures(peak, steps[self._old :], steps[self._old :])
        covariance = peak.variances[2] * self._kernel
        np.fill_diagonal(covariance, own[self._old :] * (1 + 1e-9))
        self._root, self._old_root = inverse_root(covariance), own[: self._old] ** -0.5
        self._linearise()

    @staticmethod
    def of(peak: Peak, prior: Peak, steps: Array, loss: Array) -> Posterior:
        """For a peak that fits already, or did before the latest shots."""
        found = Posterior(peak, prior, steps, loss, np.zeros(len(loss)))
        odd = found._outliers()
        return Posterior(peak, prior, steps, loss, odd) if odd.any() else found

    def improve(self) -> None:
        """Steps of Gauss and Newton, with the weights held."""
        for _ in range(_STEPS):
            change, before = self.covariance @ self._pull, self._misfit(self.peak)
            if change @ self._pull < 0.03:
                return
            change /= max(1, np.abs(change[1:]).max() / 1.5)
            trials = (self.peak.moved(share * change) for share in (1, 0.4, 0.1, 0.02))
            if (better := next((t for t in trials if self._misfit(t) < before), None)) is None:
                return
            self.peak = better
            self._linearise()

    def reweighed(self) -> Posterior:
        """With the variances that the residuals bear out, by MacKay's iteration, and outliers."""
        peak, old = self.peak, self._old
        pulls, inverse, diagonal = self._pulls()
        found, room = self._parts @ pulls**2, self._parts @ diagonal
        off = self._kernel - np.diag(np.diag(self._kernel))
        found[2] += pulls[old:] @ off @ pulls[old:]
        room[2] += np.vdot(inverse, off)
        # Imagined residuals hold a variance where the shots say nothing of it.
        found, room = (np.maximum(part, 0) * peak.variances for part in (found, room))
        held = np.minimum(self.prior.variances / peak.variances, _HELD)
        variances = peak.variances * (found + _IMAGINED * held) / (room + _IMAGINED)
        variances[0] = max(variances[0], 1e-14 * peak.depth**2)
        odd = self._outliers()
        return Posterior(replace(peak, variances=variances), self.prior, self.steps, self.loss, odd)

    def forecast(self, steps: Array) -> Forecast:
        weighing, old, size = self._weighing, self._old, self._weighing.variances[2]
        shared = self._root @ _departures(weighing, self.steps[old:], steps) * size
        columns = self.peak.columns(steps) - shared.T @ self._columns[old:]
        across = self.covariance @ columns.T
        variances = size * _own_variances(weighing, steps)[0][2] - np.square(shared).sum(axis=0)

        def covariances(row: int) -> Array:
            own = size * _departures(weighing, steps[row, None], steps)[0] - shared[:, row] @ shared
            return own + columns[row] @ across

        loss = self.peak.loss(steps) + self._residuals[old:] @ shared
        variances = np.abs(variances + (columns * across.T).sum(axis=1))
        return Forecast(loss, variances, covariances, across)

    def noise(self, steps: Array) -> Array:
        """The variance of a shot at each step."""
        parts, far = _own_variances(self.peak, steps)
        return self.peak.variances[:2] @ parts[:2] + far

    def surprise(self) -> float:
        """Twice the negative logarithm of the evidence, by Laplace's method."""
        volume = -2 * np.log(np.append(self._old_root, np.diag(self._root))).sum()
        volume -= np.linalg.slogdet(self.covariance @ self._precision)[1]
        flatness = np.log(self.peak.flatness / self.prior.flatness) / 1.5
        return float(self._misfit(self.peak) + volume + flatness**2)

    def evidence(self) -> float:
        """Twice the log odds against there being nothing but noise."""
        ordinary = self.odd == 0
        variance = np.var(self.loss[ordinary]) + 1e-300
        return float(np.log(variance + self.odd).sum() + len(self.loss) - self.surprise())

    def all_noise(self, share: float) -> bool:
        """Whether the shots are enough to tell, and noise has this share of their variance."""
        enough = len(self.loss) > 20 + 5 * self.steps.shape[1]
        return bool(enough and np.median(self.noise(self.steps)) > share * np.var(self.loss))

    @property
    def drop(self) -> float:
        """Of the latest shots, in depths."""
        return float(min(1, 2 * np.quantile(self.peak.q(self.steps[-20:]), 0.7)) + 1e-300)

    def doubts(self, step: Array) -> tuple[float, float]:
        """The Hessian's relative error, and what this step may lose, of the latest shots' drop."""
        hessian, place = (np.sum(aim @ self.covariance * aim) for aim in self.peak.aims())
        return float(np.sqrt(hessian)), float((place + self.peak.q(step[None])[0]) / self.drop)

    def _pulls(self) -> tuple[Array, Array, Array]:
        """The residuals over their covariance; its inverse, for the correlated; its diagonal."""
        old, columns = self._old, self._whiten(self._columns, back=True)
        spread = columns @ self.covariance
        inverse = self._root.T @ self._root - spread[old:] @ columns[old:].T
        diagonal = self._old_root**2 - np.einsum("ij,ij->i", spread[:old], columns[:old])
        residuals = self._residuals - self._columns @ (self.covariance @ self._pull)
        pulls = self._whiten(residuals, back=True)
        return pulls, inverse, np.maximum(np.append(diagonal, np.diag(inverse)), 1e-300)

    def _outliers(self) -> Array:
        """By each shot's miss, and its variance, had it been left out of the fit."""
        pulls, _, diagonal = self._pulls()
        misses, expected = pulls / diagonal, np.maximum(1 / diagonal - self.odd, 0)
        scores = misses**2 / (expected + 1e-300)
        # One outlier makes its neighbours miss too, so the worst go first.
        worst = (scores > scores[self.odd == 0].max(initial=0) / 2) | (self.odd > 0)
        return np.where(worst & (scores > _OUTLIER**2), misses**2 / 2, 0)

    def _linearise(self) -> None:
        self._columns = self._whiten(self.peak.columns(self.steps))
        self._residuals = self._whiten(self.loss - self.peak.loss(self.steps))
        away, precision = self._from_prior(self.peak), self._precision
        nudge = 1 + 1e-11 * np.eye(len(away))  # It stays definite, however exact the readings are.
        root = inverse_root((self._columns.T @ self._columns + precision) * nudge)
        self.covariance = root.T @ root
        self._pull = self._residuals @ self._columns - precision @ away

    def _misfit(self, peak: Peak) -> float:
        residuals, away = self._whiten(self.loss - peak.loss(self.steps)), self._from_prior(peak)
        return float(residuals @ residuals + away @ self._precision @ away)

    def _from_prior(self, peak: Peak) -> Array:
        axes, (i, j, factors) = peak.modes[1], entries(len(peak.centre))
        bends = (axes.T @ (peak.bends - self.prior.bends) @ axes)[i, j] * 2 * factors
        return np.concatenate([peak.outer - self.prior.outer, peak.centre @ axes, bends])

    @cached_property
    def _precision(self) -> Array:
        n = len(self.prior.centre)
        i, j, _ = entries(n)
        each = (_EACH_BEND * self.prior.vagueness) ** 2 * 2 / (n + 1)
        alike_by = _ALL_BENDS**2 * self.prior.vagueness
        outer = _OUTER * [self.prior.depth, _DEEPER if self.peak.depth > self.prior.depth else 1, 1]
        precision = np.diag(np.r_[outer**-2.0, np.full(n, _CENTRE**-2), np.full(len(i), 1 / each)])
        alike = 3 + n + np.flatnonzero(i == j)
        precision[np.ix_(alike, alike)] -= alike_by / each / (each + n * alike_by)
        return precision

    def _whiten(self, rows: Array, back: bool = False) -> Array:
        """By the inverse root of the shots' covariance, or to go `back`, by its transpose."""
        old, root = self._old, self._root.T if back else self._root
        return np.concatenate([(rows[:old].T * self._old_root).T, root @ rows[old:]])


def refit(peak: Peak, prior: Peak, steps: Array, loss: Array, turn: int) -> Posterior:
    """From the last fit. On alternate turns, flat modes are tried as longer and as shorter."""
    found = Posterior.of(peak, prior, steps, loss)
    for _ in range(_ROUNDS):
        found.improve()
        found = found.reweighed()
    found.improve()
    if found.peak.modes[0].min() > 5 * max(found.peak.flatness, prior.flatness):
        return found
    rivals = []
    for factor in 1, 2.5 ** (-1) ** turn:
        other = replace(found.peak, flatness=found.peak.flatness * factor)
        rivals.append(Posterior(other, prior, steps, loss, found.odd))
        rivals[-1].improve()
    return min(rivals, key=Posterior.surprise)
