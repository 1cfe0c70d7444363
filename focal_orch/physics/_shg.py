"""Total second-harmonic generation."""

from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from focal_orch.physics._landscape import Array, Landscape
from focal_orch.physics._laser import Laser


class SHG(Landscape):
    """∫ I(t)² dt of a pulse with `n` spectral phases, where the transform-limited pulse gives 1.

    The field has one sample per control, so constant and linear phase change nothing. A real
    mask's steps throw light into replica pulses, which weakly penalises a steep linear phase; the
    model leaves that out. `noise` is the standard deviation of the detector's noise.
    """

    def __init__(
        self, n: int = 80, *, laser: Laser | None = None, noise: float = 0.0, seed: int | None = 0
    ) -> None:
        super().__init__(n, noise, seed)
        self.laser = laser or Laser()
        amplitude = self.laser.amplitudes(n)
        self._amplitude = amplitude / np.sum(np.convolve(amplitude, amplitude) ** 2) ** 0.25
        # Enough time samples that the second harmonic's 2n − 1 frequencies do not alias.
        self._samples = next_fast_len(2 * self.n - 1)

    def _signal(self, x: Array) -> Any:
        pulse = np.fft.fft(self._amplitude * np.exp(1j * x), self._samples)
        intensity = pulse.real**2 + pulse.imag**2
        return np.einsum("...i,...i", intensity, intensity) / self._samples

    def _hessian(self, x: Array) -> Array:
        # The paper's integral form, with complex fields so that it holds away from flat phase.
        field = self._amplitude * np.exp(1j * x)
        j, k = np.indices((self.n, self.n))
        harmonic = np.convolve(field, field)
        correlation = np.correlate(field, field, "full")
        sums = (np.outer(field, field) * harmonic.conj()[j + k]).real
        differences = (np.outer(field, field.conj()) * correlation[k - j + self.n - 1]).real
        return 4 * np.diag(sums.sum(axis=1)) + 4 * sums - 8 * differences
