"""How the loss bends away from a parabola.

The loss is ``top + link(q)``, where q is zero at the optimum and nearly quadratic about it. The
link has slope 1 at zero, so the Hessian of q is that of the loss. Its two parameters span
Gaussian, Lorentzian and power-law peaks on any background, and valleys that steepen or flatten.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from focal_orch._space import Array

PRIORS = np.array([1.0, 0.7])  # standard deviations of bend × a typical q, and of the tail
_MAX_BEND = 4.0  # × a typical q
_TAILS = (-0.6, 2.5)


@dataclass(frozen=True)
class Link:
    """Its slope is 1 - bend·q at first, and (1 + tail·|bend|·q) ** (∓1/tail) throughout.

    A Gaussian has the tail 0, a Lorentzian 1/2, q + q² has 1, and a hyperbola 2.
    """

    bend: float = 0.0
    tail: float = 0.3

    def __call__(self, q: Array) -> Array:
        inside = self._inside(q)
        rate = self._rate
        stretched = inside * _ratio(np.log1p(rate * inside), rate * inside)
        exponent = (rate - self.bend) * stretched
        return stretched * _ratio(np.expm1(exponent), exponent) + (q - inside) * self.slope(inside)

    def slope(self, q: Array) -> Array:
        inside = self._inside(q)
        x = self._rate * inside
        return np.exp(-self.bend * inside * _ratio(np.log1p(x), x))

    def derivatives(self, q: Array, size: float) -> Array:
        """With respect to bend × size and to the tail; one column each."""
        moved = Link(self.bend + 1e-5 / size, self.tail), Link(self.bend, self.tail + 1e-5)
        return np.stack([link(q) - self(q) for link in moved], axis=1) / 1e-5

    def way_to_prior(self, size: float) -> Array:
        return np.array([-self.bend * size, Link.tail - self.tail])

    def nudged(self, changes: Array, size: float) -> Link:
        bend, tail = np.clip(changes, -0.5, 0.5)
        return Link(self.bend + bend / size, float(np.clip(self.tail + tail, *_TAILS)))

    def describe(self, size: float) -> str:
        if abs(self.bend) * size < 0.03:
            return "parabolic"
        if self.bend < 0:
            return "steeper than a parabola"
        if self.tail > 0.9:
            return "flatter than a parabola"
        return "heavy-tailed" if self.tail > 0.25 else "like a Gaussian"

    @property
    def _rate(self) -> float:
        """A valley may steepen exponentially, but no faster."""
        return (self.tail if self.bend > 0 else max(self.tail, 0)) * abs(self.bend)

    def _inside(self, q: Array) -> Array:
        """Far out, and above the top, the link goes on along its tangent."""
        reach = 1 / (abs(self.bend) + 1e-200)
        far = 0.9 / -self.tail if self.tail < -0.1 else 9 + 30 * max(self.tail, 0)
        return np.clip(q, -0.25 * reach, far * reach)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.ones_like(top), where=np.abs(bottom) > 1e-12)


def fit_link(
    q: Array, loss: Array, weights: Array, link: Link, size: float, keep: bool
) -> tuple[float, float, Link]:
    """The top, the factor on q and the link that explain the loss best.

    `size` is a typical q. With `keep`, only the top is fitted.
    """
    if keep:
        return float(np.average(loss - link(q), weights=weights)), 1.0, link
    root = np.sqrt(weights)
    link = min(link, Link(), key=lambda k: float(np.cov(loss - k(q), aweights=weights, ddof=0)))
    offset = float(np.average(loss - link(q), weights=weights))

    def unpack(p: Array) -> tuple[float, float, Link]:
        return offset + (p[0] - 1) * size, float(np.exp(p[1])), Link(p[2] / size, p[3])

    def misfit(p: Array) -> Array:
        top, factor, trial = unpack(p)
        priors = (p[2:] - [0, Link.tail]) / PRIORS
        return np.append(root * (top + trial(factor * q) - loss), priors)

    limits = np.array([(-np.inf, np.inf), (-1, 1), (-_MAX_BEND, _MAX_BEND), _TAILS]).T
    start = np.clip([1, 0, link.bend * size, link.tail], *(0.99 * limits))
    return unpack(least_squares(misfit, start, bounds=limits, x_scale="jac", max_nfev=8).x)
