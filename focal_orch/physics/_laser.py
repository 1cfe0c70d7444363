"""The laser's spectrum, and where it falls on the mask."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from focal_orch.physics._landscape import Array

#: 2πc in nm/fs: divided by a wavelength it gives rad/fs, and the reverse.
TWO_PI_C = 2 * np.pi * 299.792458

_BANDWIDTHS_ON_MASK = 3


class Laser:
    """A Gaussian spectrum, with its `centre` and intensity FWHM in nm, on a mask of `pixels`.

    The mask spans three bandwidths in equal steps of frequency, shortest wavelength first.
    """

    def __init__(self, centre: float = 780.0, bandwidth: float = 36.0, pixels: int = 640) -> None:
        if not 0 < _BANDWIDTHS_ON_MASK * bandwidth < 2 * centre < np.inf:
            raise ValueError(
                f"a mask three bandwidths wide cannot hold a spectrum {bandwidth:g} nm wide "
                f"at {centre:g} nm"
            )
        if pixels < 2:
            raise ValueError(f"a mask needs at least 2 pixels, not {pixels}")
        self.centre, self.bandwidth, self.pixels = float(centre), float(bandwidth), pixels
        middle, half = TWO_PI_C / centre, _BANDWIDTHS_ON_MASK * bandwidth / centre / 2
        self._edges = middle * (1 + half), middle * (1 - half)
        self._measured: tuple[Array, Array] | None = None

    @classmethod
    def measured(
        cls,
        wavelength: ArrayLike,
        intensity: ArrayLike,
        *,
        background: float | None = None,
        span: tuple[float, float] | None = None,
        pixels: int = 640,
    ) -> Self:
        """A laser with a measured spectrum: counts per unit wavelength, at ascending nm.

        `background` is subtracted. It defaults to the median of the lowest tenth of the counts.
        `span` is the nm at the mask's first and last pixel. By default the mask is three times as
        wide as the spectrum at half maximum.
        """
        nm, counts = np.asarray(wavelength, dtype=float), np.asarray(intensity, dtype=float)
        if nm.ndim != 1 or nm.shape != counts.shape or len(nm) < 3:
            raise ValueError("a spectrum needs at least 3 wavelengths, each with one intensity")
        if not (np.isfinite([nm, counts]).all() and nm[0] > 0 and (np.diff(nm) > 0).all()):
            raise ValueError("a spectrum must be finite, with positive, ascending wavelengths")
        floor = np.quantile(counts, 0.05) if background is None else background
        counts = np.clip(counts - floor, 0, None)
        half = counts.max() / 2
        first, last = np.flatnonzero(counts >= half)[[0, -1]]
        if first == 0 or last == len(nm) - 1:
            raise ValueError("the spectrum must fall below half of its peak at both ends")
        short = np.interp(half, counts[[first - 1, first]], nm[[first - 1, first]])
        long = np.interp(half, counts[[last + 1, last]], nm[[last + 1, last]])
        laser = cls(float(short + long) / 2, float(long - short), pixels)
        per_frequency = counts * nm**2
        laser._measured = nm, per_frequency / per_frequency.max()
        if span is not None:
            if not 0 < min(span) <= laser.centre <= max(span) < np.inf or span[0] == span[1]:
                raise ValueError(f"span {span} must hold the spectrum, at {laser.centre:.0f} nm")
            start, end = TWO_PI_C / span[0], TWO_PI_C / span[1]
            margin = (end - start) / (pixels - 1) / 2
            laser._edges = start - margin, end + margin
        return laser

    def frequencies(self, n: int) -> Array:
        """Angular frequencies in rad/fs at the middles of `n` equal bands of the mask."""
        first, last = self._edges
        return first + (last - first) * (np.arange(n) + 0.5) / n

    def wavelengths(self, n: int) -> Array:
        """The same bands in nm."""
        return TWO_PI_C / self.frequencies(n)

    def amplitudes(self, n: int) -> Array:
        """The field's amplitude in each band, relative to the spectrum's peak."""
        if self._measured is None:
            detuning = (self.centre / self.wavelengths(n) - 1) * self.centre / self.bandwidth
            return 0.25 ** (detuning**2)
        # A band holds many spectrometer points: average them, or their noise becomes structure.
        fine = np.interp(self.wavelengths(32 * n), *self._measured, left=0, right=0)
        return np.sqrt(fine.reshape(n, -1).mean(axis=1))
