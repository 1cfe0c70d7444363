"""The paper's Algorithm 1, and ordinary CMA-ES with CSA (Hansen and Kern, 2004).

An update depends on the points and their values alone, so stored shots replay a climb.
"""

from typing import Any

import numpy as np

from focal_orch._space import Array

from ._generation import describe
from ._settings import Settings
from ._stage import Saved

_MAX_CONDITION = 1e14
_VARIANCE_RANGE = (1e-40, 1e20)
_SWITCH_SIGMA = 1e-3  # of σ₀
_REJECTION_TRIES = 100


class Strategy(Saved):
    """A (μ_W, λ) strategy. C is a matrix for the full kernel, and its diagonal otherwise."""

    saved: tuple[str, ...] = ("mean", "sigma", "sigma0", "scale", "covariance", "variances")
    saved += ("path", "sigma_path", "csa", "updates", "repairs", "axes")

    def __init__(self, settings: Settings, start: Array, sigma0: Array) -> None:
        self.settings = settings
        n = len(sigma0)
        self.sigma0 = float(np.exp(np.log(sigma0).mean()))
        self.scale = sigma0 / self.sigma0  # all ones unless the controls' intervals differ
        self.mean = (
            start.copy() if settings.periodic == "unbounded" else self.settings.space.confine(start)
        )
        self.sigma = self.sigma0
        self.full = settings.kernel == "full"
        self.covariance = np.eye(n) if self.full else np.ones(n)
        self.path, self.sigma_path = np.zeros(n), np.zeros(n)
        self.csa = int(settings.climb != "focal")  # A checkpoint holds only numbers.
        self.updates = self.repairs = 0
        weights = np.log(settings.parents + 1) - np.log(np.arange(1, settings.parents + 1))
        self.weights = weights / weights.sum()
        self.mu_eff = 1 / float(self.weights @ self.weights)
        self.axes = np.ones(n)  # C's eigenvectors, for the full kernel
        self._decompose()

    def sample(self, rng: np.random.Generator) -> Array:
        """A generation of points, all of them allowed."""
        points = self._draw(rng, self.settings.population)
        space = self.settings.space
        low, high = space.low, space.high
        if self.settings.periodic == "reject":
            low = np.where(space.periodic, space.origin, low)
            high = np.where(space.periodic, space.origin + space.period, high)
            for _ in range(_REJECTION_TRIES):
                outside = (((points < low) | (points > high)) & space.periodic).any(axis=1)
                if not outside.any():
                    break
                points[outside] = self._draw(rng, int(outside.sum()))
        # Reflection, unlike clipping, does not pile points on a wall and collapse C there.
        points = np.where(points < low, 2 * low - points, points)
        points = np.clip(np.where(points > high, 2 * high - points, points), low, high)
        return space.confine(points) if self.wraps else points

    def update(self, points: Array, values: Array) -> dict[str, Any]:
        """Learn from one generation, and describe it. Bad readings are never ranked."""
        good = np.isfinite(values)
        if good.sum() < self.settings.parents:
            return describe(self.mean, self.sigma, self.variances, self.mu_eff)
        order = np.argsort(self.settings.sign * values[good], kind="stable")
        best = points[good][order[: self.settings.parents]]
        space = self.settings.space
        # eq:z_post, along the shortest arc: a small step across the seam stays small.
        moves = space.steps(best, self.mean) if self.wraps else best - self.mean
        steps = moves / (self.sigma * self.scale)
        move = self.weights @ moves
        self.mean = space.confine(self.mean + move) if self.wraps else self.mean + move
        self.updates += 1

        steady = self._adapt_sigma(self.weights @ steps) if self.csa else True
        self._adapt_covariance(steps, steady)
        self._decompose()
        if self.settings.climb == "csa-then-focal" and self.csa:
            spent = self.updates * self.settings.population >= self.settings.csa_budget
            self.csa = int(not (spent or self.sigma < _SWITCH_SIGMA * self.sigma0))
        if not self.csa:
            smallest = float(self.variances.min())
            self.sigma = self.sigma0 / smallest**self.settings.alpha  # eq:focal
        real_step = float(np.linalg.norm(move))
        return describe(self.mean, self.sigma, self.variances, self.mu_eff, real_step)

    def resemble(self, points: Array, values: Array) -> None:
        """Take the mean and the covariance of the better half of shots that no climb chose."""
        space, count = self.settings.space, (np.isfinite(values).sum() + 1) // 2
        best = points[np.argsort(self.settings.sign * values)[:count]]
        if count > len(self.mean) + 1 and self.full:
            self.mean = space.confine(space.middle(best))
            steps = space.steps(best, self.mean)
            self.covariance = np.atleast_2d(np.cov((steps / (self.sigma * self.scale)).T))
            self._decompose()

    @property
    def wraps(self) -> bool:
        return self.settings.periodic == "wrap"

    def _decompose(self) -> None:
        """Find C's eigenpairs, and repair them where rounding would soon take over."""
        full, variances = self.full, self.covariance
        if full:
            variances, self.axes = np.linalg.eigh(self.covariance)
        self.variances = np.clip(variances, *_VARIANCE_RANGE)
        self.variances = np.maximum(self.variances, self.variances.max() / _MAX_CONDITION)
        if np.any(self.variances != variances):
            self.repairs += 1
            self.covariance = self._rotate(self.axes * self.variances) if full else self.variances

    def _rotate(self, rows: Array) -> Array:
        return rows @ self.axes.T if self.full else rows

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        normal = rng.standard_normal((count, len(self.mean)))
        return self.mean + self.sigma * self.scale * self._rotate(normal * np.sqrt(self.variances))

    def _adapt_sigma(self, step: Array) -> bool:
        """Cumulative step-size adaptation, with Hansen and Kern's constants. Returns H_σ."""
        n, mu = len(step), self.mu_eff
        rate = (mu + 2) / (n + mu + 3)
        damping = 1 + rate + 2 * max(0, np.sqrt((mu - 1) / (n + 1)) - 1)
        along = step @ self.axes if self.full else step
        white = self._rotate(along / np.sqrt(self.variances))
        self.sigma_path = (1 - rate) * self.sigma_path + np.sqrt(rate * (2 - rate) * mu) * white
        expected = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        length = np.linalg.norm(self.sigma_path) / expected
        sigma = self.sigma * np.exp(min(1, rate / damping * (length - 1)))
        self.sigma = float(np.clip(sigma, 1e-20 * self.sigma0, 1e10 * self.sigma0))
        return bool(length / np.sqrt(1 - (1 - rate) ** (2 * self.updates)) < 1.4 + 2 / (n + 1))

    def _adapt_covariance(self, steps: Array, steady: bool) -> None:
        n, mu, kernel = steps.shape[1], self.mu_eff, self.settings.kernel
        fade = 4 / (n + 4)
        push = steady * np.sqrt(fade * (2 - fade) * mu)
        self.path = (1 - fade) * self.path + push * (self.weights @ steps)
        if kernel == "iso":
            return
        rate = self.settings.c_cov
        if self.csa:
            rank_mu_rate = min(1, (2 * mu - 1) / ((n + 2) ** 2 + mu))
            rate = 2 / (mu * (n + np.sqrt(2)) ** 2) + (1 - 1 / mu) * rank_mu_rate
            if kernel == "sep":  # Ros and Hansen, 2008
                rate = min(1, rate * (n + 2) / 3)
        # The path is the rank-one term and the parents are the rank-μ term, with μ_cov = μ_eff.
        rows = np.vstack([self.path, steps])
        shares = np.append(1 / mu, (1 - 1 / mu) * self.weights)
        news = (rows.T * shares) @ rows if self.full else shares @ rows**2
        self.covariance = (1 - rate) * self.covariance + rate * news
