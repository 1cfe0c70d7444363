"""One smooth peak, with few enough parameters to be refitted after every few shots.

    loss = top + depth · fall(q),      q = ½ (x - centre)ᵀ exp(bends) (x - centre)

Steps are in widths of about one σ, so that `bends` is near zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from focal_orch._space import Array

_TAIL = 0.22  # 0 for a Gaussian, 1/2 for a Lorentzian, and 2 for a hyperbola
_LEAST_NOISE, _DEPARTURE = 0.01, 0.05  # of the depth, until the shots show otherwise
_SOFTEST = 0.003
_REACH = 3.0  # along a flat mode, that counts as one width


@dataclass(frozen=True, eq=False)
class Peak:
    outer: Array  # the top, and the logarithms of the depth and the tail
    centre: Array
    bends: Array
    variances: Array  # of the noise, of its share that goes with the signal, and of the departure
    flatness: float  # the curvature by which distances go along a flat mode
    vagueness: float = 1.0  # of a prior's bends: less where an earlier result gave them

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
        i, j, factors = entries(len(values))
        inner = np.hstack([-along * values, along[:, i] * along[:, j] * (factors * self._rates)])
        outer = [np.ones_like(q) / self.depth, fall, (_fall(q, tail + 1e-5) - fall) / 1e-5]
        return self.depth * np.column_stack([*outer, slope[:, None] * inner])

    def aims(self) -> tuple[Array, Array]:
        """What a change of the parameters does to the Hessian, as a share, and to the top's place.

        The squares of the second add up to the share of the depth that is lost.
        """
        values, n = self.modes[0], len(self.centre)
        i, j, _ = entries(n)
        hessian = np.hstack([np.zeros((len(i), 3 + n)), np.diag(self._rates)])
        hessian[:, 1] = (i == j) * values[i]
        place = np.eye(n, hessian.shape[1], 3) * np.sqrt(values / 2)[:, None]
        return hessian / np.linalg.norm(values), place

    def moved(self, change: Array) -> Peak:
        axes, n = self.modes[1], len(self.centre)
        i, j, factors = entries(n)
        half = (axes[:, i] * (change[3 + n :] * factors)) @ axes[:, j].T
        return replace(
            self,
            outer=self.outer + change[:3],
            centre=self.centre + axes @ change[3 : 3 + n],
            bends=self.bends + half + half.T,
        )

    def bent_as(self, matrix: Array) -> Peak:
        """With this matrix of q. A mode that seems flat, or worse, is taken to be soft."""
        values, axes = np.linalg.eigh(matrix)
        return replace(self, bends=(axes * np.log(np.maximum(values, _SOFTEST))) @ axes.T)

    def rescaled(self, factors: Array) -> Peak:
        """For widths that are so many times as long."""
        values, axes = np.linalg.eigh(self.matrix * np.outer(factors, factors))
        bends = (axes * np.log(np.maximum(values, 1e-13 * values.max()))) @ axes.T
        return replace(self, centre=self.centre / factors, bends=bends)

    @cached_property
    def _rates(self) -> Array:
        """Of the entries of exp(bends), by Daleckii and Krein's formula."""
        logs, (i, j, _) = np.log(self.modes[0]), entries(len(self.centre))
        return np.exp(logs[j]) * exprel(logs[i] - logs[j])


def _fall(q: Array, log_tail: float) -> Array:
    """Its slope is (1 + tail · q) ** (-1 / tail)."""
    tail = np.exp(np.clip(log_tail, -8, 8))
    v = np.log1p(tail * q) / tail
    return v * exprel((tail - 1) * v)


def entries(n: int) -> tuple[Array, Array, Array]:
    """Of a symmetric matrix, with half the weights that make them orthonormal."""
    i, j = np.triu_indices(n)
    return i, j, np.where(i == j, 0.5, np.sqrt(0.5))
