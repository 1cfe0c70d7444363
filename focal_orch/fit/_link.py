"""How the loss bends away from a parabola.

The loss is ``top + link(q)``, where q is zero at the optimum and nearly quadratic about it. The
link has slope 1 at zero, so the Hessian of q is that of the loss.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from focal_orch._space import Array

# Of bend × a typical q, and of the tail.
PRIOR_MEANS, PRIOR_DEVIATIONS = np.array([0.0, 0.5]), np.array([1.0, 0.9])
_LIMITS = np.array([(-6.0, 6.0), (-0.6, 3.0)]).T
_MAX_STEP = 0.7  # of either, in one pass: further, the link is not linear in them


@dataclass(frozen=True)
class Link:
    """A family of profiles, and a cubic and a quartic in its drop for what the family lacks.

    The family's slope is 1 - bend·q at first, and (1 + tail·|bend|·q) ** (∓1/tail) throughout. A
    Gaussian has the tail 0, a Lorentzian 1/2, q + q² has 1, and a hyperbola 2.
    """

    bend: float = 0.0
    tail: float = float(PRIOR_MEANS[1])
    powers: tuple[float, ...] = (0.0, 0.0)  # the coefficients, in units of `span`
    span: float = 1.0  # a typical drop. A few times further down, the powers level off.

    def __call__(self, q: Array) -> Array:
        drop = self._profile(q)
        return drop + self._power_columns(drop) @ self.powers

    def slope(self, q: Array) -> Array:
        drop, step = self._profile(q), 1e-6 * self.span
        added = (self._power_columns(drop + step) - self._power_columns(drop)) @ self.powers / step
        return np.clip(self._profile_slope(q) * np.maximum(1 + added, 0.1), 1e-4, 1e4)

    def shape(self, size: float) -> Array:
        """The family's two parameters, as the priors have them. `size` is a typical q."""
        return np.array([self.bend * size, self.tail])

    def shape_columns(self, q: Array, size: float) -> Array:
        moved = (self._with_shape(self.shape(size) + step, size) for step in 1e-5 * np.eye(2))
        return np.stack([link(q) - self(q) for link in moved], axis=1) / 1e-5

    def power_columns(self, q: Array) -> Array:
        return self._power_columns(self._profile(q))

    def updated(self, shape: Array, powers: Array | None, size: float) -> Link:
        step = shape - self.shape(size)
        step /= max(1, np.abs(step).max() / _MAX_STEP)
        link = self._with_shape(np.clip(self.shape(size) + step, *_LIMITS), size)
        if powers is None:
            return replace(link, span=float(link(np.array(size))))
        return replace(link, powers=tuple(powers))

    def describe(self, size: float) -> str:
        if abs(self.bend) * size < 0.03:
            return "parabolic"
        if self.bend < 0:
            return "steeper than a parabola"
        if self.tail > 0.9:
            return "flatter than a parabola"
        return "heavy-tailed" if self.tail > 0.25 else "like a Gaussian"

    def _with_shape(self, shape: Array, size: float) -> Link:
        return replace(self, bend=float(shape[0] / size), tail=float(shape[1]))

    def _power_columns(self, drop: Array) -> Array:
        share = np.maximum(drop, 0) / self.span
        share = share / np.sqrt(1 + (share / 2.5) ** 2)
        cube = self.span * share * share * share
        return np.stack([cube, cube * share], axis=-1)

    def _profile(self, q: Array) -> Array:
        inside, rate = self._inside(q), self._rate
        stretched = inside * _ratio(np.log1p(rate * inside), rate * inside)
        exponent = (rate - self.bend) * stretched
        beyond = (q - inside) * self._profile_slope(inside)
        return stretched * _ratio(np.expm1(exponent), exponent) + beyond

    def _profile_slope(self, q: Array) -> Array:
        inside = self._inside(q)
        x = self._rate * inside
        return np.exp(-self.bend * inside * _ratio(np.log1p(x), x))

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


def first_link(q: Array, loss: Array, weights: Array, size: float) -> tuple[float, float, Link]:
    """The top, the factor on q and the profile that explain the loss best, with q held."""
    root, offset = np.sqrt(weights), float(np.average(loss - q, weights=weights))

    def unpack(p: Array) -> tuple[float, float, Link]:
        return offset + (p[0] - 1) * size, float(np.exp(p[1])), Link(p[2] / size, p[3])

    def misfit(p: Array) -> Array:
        top, factor, link = unpack(p)
        priors = (p[2:] - PRIOR_MEANS) / PRIOR_DEVIATIONS
        return np.append(root * (top + link(factor * q) - loss), priors)

    limits = np.hstack([[(-np.inf, -1), (np.inf, 1)], _LIMITS / 1.5])
    start = [1, 0, *PRIOR_MEANS]
    return unpack(least_squares(misfit, start, bounds=limits, x_scale="jac", max_nfev=6).x)
