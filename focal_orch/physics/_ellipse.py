"""The ellipse with noisy inputs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from focal_orch.physics._landscape import Array, Landscape


class Ellipse(Landscape):
    """The valley Σ ξ^(i/(n−1)) xᵢ², where ξ is `condition`, with `noise` added to each input.

    `rotated` turns its axes at random, and `shifted` moves its `centre` to a random point within
    0.5 of the origin along each control. `seed` fixes both, and the noise.
    """

    maximize = False
    period = None

    def __init__(
        self,
        n: int = 80,
        *,
        condition: float = 1e4,
        noise: float = 0.025,
        rotated: bool = False,
        shifted: bool = False,
        seed: int | None = 0,
    ) -> None:
        super().__init__(n, noise, seed)
        if not 1 <= condition < np.inf:
            raise ValueError(f"condition must be finite and at least 1, not {condition!r}")
        self._weights = np.geomspace(1, condition, n)
        self._axes = np.linalg.qr(self._rng.normal(size=(n, n))).Q if rotated else None
        self.centre = self._rng.uniform(-0.5, 0.5, n) if shifted else np.zeros(n)

    def __call__(self, x: ArrayLike) -> Any:
        points = self._points(x)
        return self._signal(self._rng.normal(points, self.noise))

    def _signal(self, x: Array) -> Any:
        offset = x - self.centre
        if self._axes is not None:
            offset = offset @ self._axes
        return np.square(offset) @ self._weights

    def _hessian(self, x: Array) -> Array:
        if self._axes is None:
            return np.diag(2 * self._weights)
        root = self._axes * np.sqrt(2 * self._weights)
        return root @ root.T
