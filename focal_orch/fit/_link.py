"""How the loss bends away from a parabola.

The loss is ``top + link(q)``, where q is zero at the optimum and nearly quadratic about it. The
link has slope 1 at zero, so the Hessian of q is that of the loss.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from focal_orch._space import Array

GAUSSIAN = "like a Gaussian"
PEAKS = GAUSSIAN, "heavy-tailed"
_TERMS = 5
_BEND_PRIOR = 1.0
# The later terms grow as powers of the bend do for Lorentzians and hyperbolas. A link may also turn
# though it has not yet bent, as where a detector compresses.
_WITH_BEND = np.array([0.5, 0.35, 0.2, 0.1])
_REGARDLESS = np.array([0.15, 0.1, 0.05, 0.02])
_USUAL_TAIL = 0.2  # the second term over the squared bend: 0 for a Gaussian, 1 for a hyperbola
_FINEST = 4  # times less than a typical q, for the span
_RANGE = (-0.5, 50.0)  # of q, in spans. Beyond it the link goes on along its tangent.
_MAX_LOG_SLOPE = 9.0
_CONES = np.geomspace(0.04, 80, 60)[:, None]  # how soon each leaves its parabola, in a span
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)


@dataclass(frozen=True, eq=False)
class Link:
    """The logarithm of its slope is c₁x + c₂v² + c₃v³ + …, with x = q / span and v = log(1 + x).

    A Gaussian peak has the first term alone, and -c₁ is called the bend. The others give heavy
    tails, halos, cones and shoulders.
    """

    span: float = 1.0
    coefficients: Array = field(default_factory=lambda: np.zeros(_TERMS))
    widening: float = 1.0  # how many times over the data may widen the priors

    def __call__(self, q: Array) -> Array:
        inside, _, weights = self._quadrature(q)
        return weights.sum(axis=-1) + (q - inside) * self.slope(q)

    def slope(self, q: Array) -> Array:
        return self._slope(self.terms(q))

    def columns(self, q: Array) -> Array:
        """The derivatives with respect to the coefficients."""
        _, terms, weights = self._quadrature(q)
        return np.einsum("kij,ij->ik", terms, weights)

    def terms(self, q: Array) -> Array:
        """The derivatives of the log slope with respect to the coefficients, a row each."""
        return _terms(np.log1p(np.clip(q / self.span, *_RANGE)))

    def slides(self, q: Array) -> Array:
        """What each coefficient takes from the log slope, as it moves the q of a reading."""
        step = 1e-3 * self.span
        bend = np.log(self.slope(q + step) / self.slope(q)) / step
        return self.columns(q).T * bend / self.slope(q)

    def variation(self, q: Array) -> Array:
        """The total variation of the log slope on the way to q: its ups and its downs."""
        way = np.log(self.slope(np.multiply.outer(q, np.linspace(0, 1, 7))))
        return np.abs(np.diff(way)).sum(axis=-1)

    def prior(self) -> tuple[Array, Array]:
        """The coefficients' means and standard deviations."""
        bend = min(float(self.variation(np.array(self.span))), 1.5)
        means = np.zeros(_TERMS)
        means[1] = -_USUAL_TAIL * np.sign(self.coefficients[0]) * bend**2
        later = np.hypot(_WITH_BEND * bend ** np.arange(2, _TERMS + 1), _REGARDLESS)
        # The priors have heavy tails: they widen for a link that the data pull far from them.
        later *= np.clip(np.linalg.norm((self.coefficients - means)[1:] / later), 1, self.widening)
        return means, np.append(_BEND_PRIOR, later)

    def suited_to(self, size: float) -> Link:
        """Nearly the same function, with the span of a typical q, or less if it bends sooner."""
        span = size / np.clip(2 * abs(self.coefficients[0]) * size / self.span, 1, _FINEST)
        q = 3 * size * np.linspace(0.05, 1, 20) ** 2
        terms, logs = _terms(np.log1p(q / span)), np.log(self.slope(q))
        gram = terms @ terms.T + np.diag((0.003 / Link().prior()[1]) ** 2)
        return replace(self, span=float(span), coefficients=np.linalg.solve(gram, terms @ logs))

    def describe(self, size: float) -> str:
        """In words, out to a typical q."""
        near, far = np.log(self.slope(size * np.array([0.5, 1])))
        if self.variation(np.array(size)) < 0.03:
            return "parabolic"
        if near > 0:
            return "steeper than a parabola"
        # The ratio is 2 for a Gaussian, and falls toward 1 for a cone.
        return PEAKS[int(far / near < 1.85)] if far / near > 1.6 else "flatter than a parabola"

    def _slope(self, terms: Array) -> Array:
        logs = np.tensordot(self.coefficients, terms, 1)
        return np.exp(np.clip(logs, -_MAX_LOG_SLOPE, _MAX_LOG_SLOPE))

    def _quadrature(self, q: Array) -> tuple[Array, Array, Array]:
        x = np.clip(q / self.span, *_RANGE)
        end = np.log1p(x)[..., None]
        terms = _terms(end * (_NODES + 1) / 2)
        weights = self.span * end / 2 * _WEIGHTS * (1 + terms[0]) * self._slope(terms)
        return x * self.span, terms, weights


def _terms(v: Array) -> Array:
    terms = [np.expm1(v), v * v]
    while len(terms) < _TERMS:
        terms.append(terms[-1] * v)
    return np.array(terms)


def cone_excess(q: Array, rise: Array, weights: Array, link: Link) -> float:
    """The share by which the top may be sharper, as far as a cone with a round tip fits as well.

    The link's prior leans toward a Gaussian, and so blunts such a tip where noise hides it.
    """
    own, q = weights @ (rise - link(q)) ** 2, np.maximum(q, 0)
    cones = 2 * q / (1 + np.sqrt(1 + _CONES * q / link.span))
    cones -= np.average(cones, axis=1, weights=weights)[:, None]
    rise = rise - np.average(rise, weights=weights)
    slopes = cones @ (weights * rise) / (cones**2 @ weights + 1e-300)
    misfits = (rise - slopes[:, None] * cones) ** 2 @ weights
    likelihood = np.exp(min(own - misfits.min(), 0) / 2)
    return float(np.clip(slopes[misfits.argmin()] - 1, 0, 1) * np.sqrt(likelihood))
