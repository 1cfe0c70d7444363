"""Two-photon absorption in atomic rubidium."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from focal_orch.physics._landscape import Array, Landscape
from focal_orch.physics._laser import TWO_PI_C, Laser

#: The four one-photon lines of the 5S → 5P → 5D ladder, in nm in vacuum.
RUBIDIUM_RESONANCES: Mapping[str, float] = MappingProxyType(
    {"5P1/2-5D": 762.10, "5P3/2-5D": 775.98, "5S-5P3/2": 780.24, "5S-5P1/2": 794.98}
)

# Each path's lower line, and its product of dipole moments relative to the stronger path's.
_PATHS = {"5S-5P3/2": 1.0, "5S-5P1/2": 0.6}


class Rubidium(Landscape):
    """The population of 5D, reached through both 5P levels, in second-order perturbation theory.

    The signal is 1 when every pair of photons arrives in phase. The transform-limited pulse gives
    less, because the pairs on the two sides of a resonance cancel. Each line is one pixel
    wide. `noise` is the standard deviation of the detector's noise.
    """

    def __init__(
        self, n: int = 80, *, laser: Laser | None = None, noise: float = 0.0, seed: int | None = 0
    ) -> None:
        super().__init__(n, noise, seed)
        self.laser = laser or Laser()
        pixels = self.laser.pixels
        if n > pixels:
            raise ValueError(f"n is {n}, but the mask has only {pixels} pixels")
        first, second, amplitude = _photon_pairs(self.laser)
        # Pairs that pass through the same two controls always keep their relative phase.
        controls = np.sort([first * n // pixels, second * n // pixels], axis=0)
        terms = coo_array((amplitude, tuple(controls)), shape=(n, n))
        terms.sum_duplicates()
        if not terms.data.any():
            raise ValueError("this laser has no light at rubidium's two-photon resonance, 778 nm")
        self._first, self._second = terms.coords
        self._weights = terms.data / np.abs(terms.data).sum()

    def _signal(self, x: Array) -> Any:
        field = np.exp(1j * x)
        return np.abs((field[..., self._first] * field[..., self._second]) @ self._weights) ** 2

    def _hessian(self, x: Array) -> Array:
        terms = self._weights * np.exp(1j * (x[self._first] + x[self._second]))
        identity = np.eye(self.n)
        photons = identity[self._first] + identity[self._second]
        slope = terms @ photons
        in_phase = (terms * terms.sum().conj()).real
        return 2 * (photons.T * in_phase) @ photons - 2 * np.outer(slope, slope.conj()).real


def _photon_pairs(laser: Laser) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels of the two photons of each pair that reaches 5D, and the pair's amplitude."""
    line = {name: TWO_PI_C / nm for name, nm in RUBIDIUM_RESONANCES.items()}
    frequency, field = laser.frequencies(laser.pixels), laser.amplitudes(laser.pixels)
    pixel_width = frequency[0] - frequency[1]
    # On an even grid, energy conservation fixes the sum of the two pixel numbers.
    total = round((2 * frequency[0] - line["5S-5P3/2"] - line["5P3/2-5D"]) / pixel_width)
    first = np.arange(max(0, total - laser.pixels + 1), min(laser.pixels, total + 1))
    second = total - first
    # The atom's lines are far narrower than a pixel, so the pixel sets their width.
    response = sum(
        strength / (line[name] - frequency[first] - 0.5j * abs(pixel_width))
        for name, strength in _PATHS.items()
    )
    return first, second, field[first] * field[second] * response
