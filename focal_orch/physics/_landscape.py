"""What the model landscapes have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._keywords import MAX_CONTROLS, whole_number
from focal_orch._space import Array as Array


class Landscape(ABC):
    """A signal of `n` controls. Calling it takes a noisy shot at one point, or at each row."""

    #: Whether the optimum is a maximum.
    maximize: bool = True
    #: The period of every control, or None.
    period: float | None = 2 * np.pi

    def __init__(self, n: int, noise: float, seed: int | None) -> None:
        self.n = whole_number("n", n, 2, MAX_CONTROLS)
        if not 0 <= noise < np.inf:
            raise ValueError(f"noise must be finite and not negative, not {noise!r}")
        self.noise = noise
        self._rng = np.random.default_rng(seed)

    def __call__(self, x: ArrayLike) -> Any:
        signal = self.signal(x)
        return signal + self.noise * self._rng.standard_normal(np.shape(signal))

    def signal(self, x: ArrayLike) -> Any:
        """The signal without noise: a number for one point, an array for rows of points."""
        return self._signal(self._points(x))

    def hessian(self, x: ArrayLike) -> Array:
        """The exact Hessian of the loss at any point: positive semidefinite at an optimum."""
        point = self._points(x)
        if point.ndim != 1:
            raise ValueError(f"hessian takes one point, not an array of shape {point.shape}")
        return self._hessian(point)

    def _points(self, x: ArrayLike) -> Array:
        points = np.asarray(x, dtype=float)
        if points.shape[-1:] != (self.n,):
            raise ValueError(f"expected {self.n} controls, got an array of shape {points.shape}")
        return points

    @abstractmethod
    def _signal(self, x: Array) -> Any: ...

    @abstractmethod
    def _hessian(self, x: Array) -> Array: ...
