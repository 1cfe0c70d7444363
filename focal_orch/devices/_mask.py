"""From controls to pixels and back, for every kind of SLM."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._keywords import whole_number
from focal_orch.devices._calibration import Calibration
from focal_orch.devices._drive import TURN

MAX_PIXELS = 16_384


def seconds(name: str, value: float) -> float:
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} must be a finite number of seconds, 0 or more, not {value!r}")
    return float(value)


def checked_controls(name: str, value: ArrayLike, n: int) -> np.ndarray:
    """A copy, as the caller may reuse its array while the hardware is still moving."""
    controls = np.array(value, dtype=float)
    if controls.shape != (n,):
        raise ValueError(f"{name} takes {n} controls, not an array of shape {controls.shape}")
    if not np.isfinite(controls).all():
        raise ValueError(f"{name} takes finite controls, not NaN or infinity")
    return controls


class Mask:
    """Pixels tied in `n` groups, whose sizes differ by one at most."""

    def __init__(self, n: int, pixels: int, bits: int, calibration: Calibration | None) -> None:
        self.pixels = whole_number("pixels", pixels, 1, MAX_PIXELS)
        self.n = whole_number("n", n, 1, self.pixels)
        self.bits = whole_number("bits", bits, 1, 32)
        self.step = TURN / 2**self.bits
        self._group = np.arange(self.pixels) * self.n // self.pixels
        self.starts = np.searchsorted(self._group, np.arange(self.n))
        if not isinstance(calibration, Calibration | None):
            raise TypeError(f"calibration must be a Calibration, not {calibration!r:.60}")
        calibrated = (calibration or Calibration()).on_pixels(self.pixels)
        self._nm, self._correction, self.table, self._record = calibrated

    def levels(self, controls: np.ndarray) -> np.ndarray:
        """Each pixel's drive: from the table, or else in 2**bits equal steps of one turn."""
        phase = controls[..., self._group] + self._correction
        if self.table:
            return self.table(phase)
        return np.rint(phase % TURN / self.step).astype(np.int64) & (2**self.bits - 1)

    def phases(self, controls: np.ndarray) -> np.ndarray:
        """Each pixel's phase, for hardware that has a drive table of its own."""
        return self.levels(controls) * self.step

    def controls(self, phases: np.ndarray) -> np.ndarray:
        """The controls that come nearest to these pixel phases."""
        fields = np.add.reduceat(np.exp(1j * (phases - self._correction)), self.starts)
        return np.angle(fields) % TURN

    def settings(self) -> dict[str, Any]:
        settings = {
            "n": self.n,
            "pixels": self.pixels,
            "bits": self.bits,
            "period": TURN,
            **self._record,
        }
        if self._nm is not None:
            settings["wavelengths"] = np.bincount(self._group, self._nm) / np.bincount(self._group)
        return settings
