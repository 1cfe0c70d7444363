"""Structure that the data support, used to cut the noise.

Each candidate shrinks the matrix toward one kind of structure. Stein's unbiased risk estimate then
blends them, with the plain matrix among them, so a structure that is not there gets no weight.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.optimize import nnls

from focal_orch._space import Array

_FEWEST_CONTROLS = 8
_NUDGE = 0.5
_MARGIN = 1.06  # the draws may fall this far short of the noise, which must not pass for signal
_RISK_DRAWS = 4


@dataclass
class Denoised:
    matrix: Array
    errors: Array
    structure: str


class Shrinker:
    """The noise of ``white.T @ matrix @ white`` has variance 1 off the diagonal."""

    def __init__(self, white: Array) -> None:
        self.white, self.back = white, np.linalg.inv(white)
        self.metric = white @ white.T
        self.fit_diagonal = np.linalg.pinv(self.metric**2, hermitian=True)
        self.cosines = dct(np.eye(len(white)), norm="ortho", axis=0)

    def whiten(self, matrix: Array) -> Array:
        return self.white.T @ matrix @ self.white

    def low_rank(self, matrix: Array) -> Array:
        values, axes = np.linalg.eigh(self.whiten(matrix))
        edge2 = 4.1 * len(values)  # of Wigner's semicircle, squared
        axes = self.back.T @ axes
        return (axes * np.sign(values) * np.sqrt(np.maximum(values**2 - edge2, 0))) @ axes.T

    def diagonal(self, matrix: Array) -> Array:
        return np.diag(self.fit_diagonal @ ((self.metric @ matrix) * self.metric).sum(axis=1))

    def sparse(self, matrix: Array) -> Array:
        kept = _keep_large(matrix, self.back.T @ self.back)
        return kept + self.diagonal(matrix - kept)

    def smooth(self, matrix: Array) -> Array:
        """Few cosine waves: neighbouring controls, such as pixels, act alike."""
        widths = np.sqrt(np.diag(self.metric))
        waves = self.cosines * widths
        noise = self.back @ waves.T
        kept = _keep_large(waves @ matrix @ waves.T, noise.T @ noise)
        return self.cosines.T @ kept @ self.cosines / np.outer(widths, widths)

    def candidates(self) -> dict[str, Callable[[Array], Array]]:
        def both(
            first: Callable[[Array], Array], second: Callable[[Array], Array]
        ) -> Callable[[Array], Array]:
            def shrink(matrix: Array) -> Array:
                part = self.diagonal(matrix)
                for _ in range(5):
                    rest = second(matrix - part)
                    part = first(matrix - rest)
                return part + rest

            return shrink

        return {
            "dense": lambda matrix: matrix,
            "diagonal": self.diagonal,
            "low rank": self.low_rank,
            "sparse": self.sparse,
            "diagonal + low rank": both(self.diagonal, self.low_rank),
            "diagonal + smooth": both(self.diagonal, self.smooth),
            "sparse + low rank": both(self.sparse, self.low_rank),
        }


def _keep_large(matrix: Array, noise: Array) -> Array:
    """Fade out entries within about three standard errors of zero."""
    variances = np.outer(np.diag(noise), np.diag(noise)) + noise**2
    return -matrix * np.expm1(-((matrix**2 / variances / 11) ** 3))


def wigner(rng: np.random.Generator, count: int, n: int) -> Array:
    """Symmetric noise, with variance 1 off the diagonal."""
    normal = rng.standard_normal((count, n, n))
    return (normal + normal.swapaxes(1, 2)) / np.sqrt(2)


def whitener(spread: Array, errors: Array) -> Array:
    """Rescale the columns of `spread` until the errors look alike in all of them."""
    power = ((spread.T @ errors @ spread) ** 2).mean(axis=0) + 1e-300
    np.fill_diagonal(power, np.nan if len(power) > 2 else np.diag(power) / 2)
    scale = np.ones(len(power))
    for _ in range(10):
        scale /= np.sqrt(np.nanmean(power * np.outer(scale, scale), axis=1))
    return spread * np.sqrt(scale)


def denoise(matrix: Array, errors: Array, white: Array) -> Denoised:
    """The best blend, and draws of its error, from draws of the plain matrix's error."""
    n = len(matrix)
    if n < _FEWEST_CONTROLS:
        return Denoised(matrix, errors, "dense")
    shrinker = Shrinker(white)
    candidates = shrinker.candidates()
    shrunk = np.array([shrink(matrix) for shrink in candidates.values()])
    probes = errors[:_RISK_DRAWS]
    noise = shrinker.whiten(probes)
    # How much of the noise each candidate lets through.
    nudged = [[shrink(matrix + _NUDGE * e) for e in probes] for shrink in candidates.values()]
    response = shrinker.whiten(np.array(nudged) - shrunk[:, None]) / _NUDGE
    passed = (response * noise).sum(axis=(1, 2, 3)) / (noise**2).sum()
    total = _MARGIN * (shrinker.whiten(errors) ** 2).sum() / len(errors)
    removed = shrinker.whiten(matrix - shrunk).reshape(len(shrunk), -1)
    weights = _best_blend(removed @ removed.T / total, passed)
    used = [(w, shrink) for w, shrink in zip(weights, candidates.values(), strict=True) if w]
    blend = np.tensordot(weights, shrunk, 1)
    drawn = np.array([sum(w * shrink(matrix + _NUDGE * e) for w, shrink in used) for e in errors])
    drawn = (drawn - drawn.mean(axis=0)) / _NUDGE * np.sqrt(len(errors) / (len(errors) - 1))

    # What the blend removed beyond the noise was signal. That is its bias, spread like the noise.
    risk = ((weights @ removed) ** 2).sum() / total - 1 + 2 * weights @ passed
    lost = risk - (shrinker.whiten(drawn) ** 2).sum() / len(drawn) / total
    lost = max(lost, (1 - weights @ passed) * 0.8 / n, 0)
    drawn += np.sqrt(lost) * np.roll(errors, 1, axis=0)
    # Name the simplest structure that does nearly as well as the best.
    alone = (removed**2).sum(axis=1) / total + 2 * passed
    simplest = 0 if alone.min() > 1.7 else np.argmax(alone < alone.min() + 0.03)
    return Denoised((blend + blend.T) / 2, drawn, list(candidates)[simplest])


def _best_blend(gram: Array, passed: Array) -> Array:
    """Weights, not negative and adding up to 1, that minimise wᵀ gram w + 2 passed·w."""
    stiff = 1e4
    scale = np.sqrt(np.diag(gram) + 1)
    root = np.linalg.cholesky((gram + stiff) / np.outer(scale, scale) + 1e-6 * np.eye(len(gram)))
    weights = nnls(root.T, np.linalg.solve(root, (stiff - passed) / scale), maxiter=200)[0] / scale
    return weights / weights.sum()
