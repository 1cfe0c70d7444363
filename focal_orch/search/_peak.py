"""One smooth peak, which is refitted every few shots to say where the next should go.

    loss = top + depth · fall(q) + departure,      q = ½ (x - centre)ᵀ exp(bends) (x - centre)

Its priors let it answer from fewer shots than it has parameters. The departure is a Gaussian
process with no value, slope or curvature at the origin, so the peak is the landscape's own there,
and distant shots count for as much as they have earned. Steps are in widths of about one σ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from focal_orch._space import Array
from focal_orch.fit._least_squares import inverse_root

# The priors: of the top, and the logarithms of the depth and the tail; of the centre; and of the
# logarithms of the curvatures, all alike and each on its own.
_OUTER, _CENTRE, _ALL_BENDS, _EACH_BEND = np.array([2.0, 1.0, 1.2]), 1.5, 1.2, 1.2
_LEAST_NOISE = 0.01  # of the depth, until the shots show less
_TAIL = 0.22  # 0 for a Gaussian, 1/2 for a Lorentzian, and 2 for a hyperbola
_LENGTH = 1.4  # over which departures are alike
_DEPARTURE, _FAR = 0.05, 0.05  # of the depth, and of a far shot's drop
_REACH = 3.0  # along a flat mode, that counts as one width
_CORRELATED = 200  # shots. Earlier ones depart each on its own, which keeps a fit quick.
_OUTLIER = 3.5  # standard deviations
_HELD = 3
_ROUNDS, _STEPS = 2, 5


@dataclass(frozen=True, eq=False)
class Peak:
    outer: Array  # the top, and the logarithms of the depth and the tail
    centre: Array
    bends: Array
    variances: Array  # of the noise, of its share that goes with the signal, and of the departure
    flatness: float  # the curvature by which distances go along a flat mode

    @staticmethod
    def guess(n: int, top: float, depth: float, noise: float) -> Peak:
        outer = np.array([top, np.log(depth), np.log(_TAIL)])
        variances = np.array([noise**2, noise**2 / 4, _DEPARTURE**2])
        return Peak(outer, np.zeros(n), np.zeros((n, n)), variances, _REACH**-2)

    @staticmethod
    def suited_to(n: int, loss: Array, noise: float, height: float = 0.0) -> Peak:
        """A prior for shots that read so, on a peak that may be known to reach this `height`."""
        top, spread = np.quantile(loss, 0.1), np.ptp(np.quantile(loss, [0.05, 0.9])) + 1e-12
        # Most signals fall to nothing, unless they stand on a background that dwarfs them.
        depth = np.clip(max(abs(top), 0.85 * height), 1.3 * spread, 10 * spread)
        return Peak.guess(n, top, depth, max(noise, _LEAST_NOISE * depth))

    @property
    def hessian(self) -> Array:
        return self.depth * self.matrix

    @property
    def depth(self) -> float:
        return float(np.exp(self.outer[1]))

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """The curvatures of q, and their axes in columns."""
        logs, axes = np.linalg.eigh(self.bends)
        return np.exp(logs.clip(-30, 30)), axes

    @property
    def matrix(self) -> Array:
        values, axes = self.modes
        return (axes * values) @ axes.T

    @property
    def widths(self) -> Array:
        """A step of one width along each mode, in columns."""
        values, axes = self.modes
        return axes / np.sqrt(values + self.flatness)

    def radii(self, steps: Array) -> Array:
        """The steps' entries along the modes, in widths."""
        values, axes = self.modes
        return steps @ axes * np.sqrt(values + self.flatness)

    def q(self, steps: Array) -> Array:
        values, axes = self.modes
        return np.square((steps - self.centre) @ axes) @ values / 2

    def loss(self, steps: Array) -> Array:
        return self.outer[0] + self.depth * _fall(self.q(steps), self.outer[2])

    def columns(self, steps: Array) -> Array:
        """The loss's derivatives: by `outer`, and along the modes by the centre and the bends."""
        (values, axes), q, tail = self.modes, self.q(steps), self.outer[2]
        along, fall = (steps - self.centre) @ axes, _fall(q, tail)
        slope = (1 + np.exp(tail) * q) ** -np.exp(-tail)
        i, j, factors = _entries(len(values))
        inner = np.hstack([-along * values, along[:, i] * along[:, j] * (factors * self._rates)])
        outer = [np.ones_like(q) / self.depth, fall, (_fall(q, tail + 1e-5) - fall) / 1e-5]
        return self.depth * np.column_stack([*outer, slope[:, None] * inner])

    def aims(self) -> tuple[Array, Array]:
        """What a change of the parameters does to the Hessian, as a share, and to the top's place.

        The squares of the second add up to the share of the depth that is lost.
        """
        values, n = self.modes[0], len(self.centre)
        i, j, _ = _entries(n)
        hessian = np.hstack([np.zeros((len(i), 3 + n)), np.diag(self._rates)])
        hessian[:, 1] = (i == j) * values[i]
        place = np.eye(n, hessian.shape[1], 3) * np.sqrt(values / 2)[:, None]
        return hessian / np.linalg.norm(values), place

    def moved(self, change: Array) -> Peak:
        axes, n = self.modes[1], len(self.centre)
        i, j, factors = _entries(n)
        half = (axes[:, i] * (change[3 + n :] * factors)) @ axes[:, j].T
        return replace(
            self,
            outer=self.outer + change[:3],
            centre=self.centre + axes @ change[3 : 3 + n],
            bends=self.bends + half + half.T,
        )

    def rescaled(self, factors: Array) -> Peak:
        """For widths that are so many times as long."""
        values, axes = np.linalg.eigh(self.matrix * np.outer(factors, factors))
        bends = (axes * np.log(np.maximum(values, 1e-13 * values.max()))) @ axes.T
        return replace(self, centre=self.centre / factors, bends=bends)

    @cached_property
    def _rates(self) -> Array:
        """Of the entries of exp(bends), by Daleckii and Krein's formula."""
        logs, (i, j, _) = np.log(self.modes[0]), _entries(len(self.centre))
        return np.exp(logs[j]) * exprel(logs[i] - logs[j])


def _fall(q: Array, log_tail: float) -> Array:
    """Its slope is (1 + tail · q) ** (-1 / tail)."""
    tail = np.exp(np.clip(log_tail, -8, 8))
    v = np.log1p(tail * q) / tail
    return v * exprel((tail - 1) * v)


def _entries(n: int) -> tuple[Array, Array, Array]:
    """Of a symmetric matrix, with half the weights that make them orthonormal."""
    i, j = np.triu_indices(n)
    return i, j, np.where(i == j, 0.5, np.sqrt(0.5))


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
        # One imagined residual each holds a variance where the shots say nothing of it.
        found, room = (np.maximum(part, 0) * peak.variances for part in (found, room))
        held = np.minimum(self.prior.variances / peak.variances, _HELD)
        variances = peak.variances * (found + held) / (room + 1)
        variances[0] = max(variances[0], 1e-14 * peak.depth**2)
        odd = self._outliers()
        return Posterior(replace(peak, variances=variances), self.prior, self.steps, self.loss, odd)

    def forecast(self, steps: Array) -> tuple[Array, Array, Array]:
        """The loss at these steps, its covariance, and that of the parameters with it."""
        weighing, old = self._weighing, self._old
        shared = self._root @ _departures(weighing, self.steps[old:], steps) * weighing.variances[2]
        columns = self.peak.columns(steps) - shared.T @ self._columns[old:]
        across = self.covariance @ columns.T
        covariance = weighing.variances[2] * _departures(weighing, steps, steps) - shared.T @ shared
        mean = self.peak.loss(steps) + self._residuals[old:] @ shared
        return mean, covariance + columns @ across, across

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

    def doubts(self, step: Array) -> tuple[float, float]:
        """The Hessian's relative error, and the share of the depth that this step may lose."""
        hessian, place = (np.sum(aim @ self.covariance * aim) for aim in self.peak.aims())
        return float(np.sqrt(hessian)), float(place + self.peak.q(step[None])[0])

    def _pulls(self) -> tuple[Array, Array, Array]:
        """The residuals over their covariance; its inverse, for the correlated; its diagonal."""
        old, columns = self._old, self._back(self._columns)
        spread = columns @ self.covariance
        inverse = self._root.T @ self._root - spread[old:] @ columns[old:].T
        diagonal = self._old_root**2 - np.einsum("ij,ij->i", spread[:old], columns[:old])
        pulls = self._back(self._residuals - self._columns @ (self.covariance @ self._pull))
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
        root = inverse_root((self._columns.T @ self._columns + precision) * _nudge(len(away)))
        self.covariance = root.T @ root
        self._pull = self._residuals @ self._columns - precision @ away

    def _misfit(self, peak: Peak) -> float:
        residuals, away = self._whiten(self.loss - peak.loss(self.steps)), self._from_prior(peak)
        return float(residuals @ residuals + away @ self._precision @ away)

    def _from_prior(self, peak: Peak) -> Array:
        axes, (i, j, factors) = peak.modes[1], _entries(len(peak.centre))
        bends = (axes.T @ peak.bends @ axes)[i, j] * 2 * factors
        return np.concatenate([peak.outer - self.prior.outer, peak.centre @ axes, bends])

    @cached_property
    def _precision(self) -> Array:
        n = len(self.prior.centre)
        i, j, _ = _entries(n)
        each = _EACH_BEND**2 * 2 / (n + 1)
        outer = _OUTER * [self.prior.depth, 1, 1]
        precision = np.diag(np.r_[outer**-2.0, np.full(n, _CENTRE**-2), np.full(len(i), 1 / each)])
        alike = 3 + n + np.flatnonzero(i == j)
        precision[np.ix_(alike, alike)] -= _ALL_BENDS**2 / each / (each + n * _ALL_BENDS**2)
        return precision

    def _whiten(self, rows: Array) -> Array:
        return np.concatenate(
            [(rows[: self._old].T * self._old_root).T, self._root @ rows[self._old :]]
        )

    def _back(self, rows: Array) -> Array:
        return np.concatenate(
            [(rows[: self._old].T * self._old_root).T, self._root.T @ rows[self._old :]]
        )


def _nudge(count: int) -> Array:
    """Keeps a matrix positive definite, however exact the readings are."""
    return 1 + 1e-11 * np.eye(count)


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
