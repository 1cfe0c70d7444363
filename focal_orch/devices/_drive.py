"""From phase to drive, at each pixel's own wavelength."""

import warnings
from typing import Any, NamedTuple

import numpy as np

TURN = 2 * np.pi
ENOUGH = 0.98 * TURN  # A mask that spans less gets a warning.


def are_levels(values: np.ndarray) -> bool:
    """Whether these are a converter's whole levels. A few whole volts are not."""
    return bool((values % 1 == 0).all() and np.ptp(values) >= 32)


class Curve(NamedTuple):
    """Drive against ascending phase, as measured at one wavelength."""

    nm: float | None
    phase: np.ndarray
    drive: np.ndarray


class Drive:
    """Looks phases up in measured curves.

    A drive sets a path difference, so its phase falls as 1/λ. Each curve is rescaled by that law,
    and a pixel between two curves blends them, which takes care of the crystal's dispersion.
    """

    def __init__(self, curves: list[Curve], nm: np.ndarray | None, pixels: int) -> None:
        self._curves = curves
        if curves[0].nm is None:
            self._weights = self._scales = np.ones((1, pixels))
        elif nm is None:
            raise ValueError("a drive table with a wavelength needs wavelengths or polynomial too")
        else:
            measured = np.array([curve.nm for curve in curves])
            self._weights = np.array([np.interp(nm, measured, row) for row in np.eye(len(curves))])
            self._scales = nm / measured[:, None]
        ends = np.array([curve.phase[[0, -1]] for curve in curves]).T[..., None] / self._scales
        self._lowest = np.max(ends[0], axis=0, where=self._weights > 0, initial=-np.inf)
        highest = np.min(ends[1], axis=0, where=self._weights > 0, initial=np.inf)
        self._span = highest - self._lowest
        drives = np.concatenate([curve.drive for curve in curves])
        self.whole = are_levels(drives)
        self.limits = drives.min(), drives.max()
        reach = (
            f"the drive table spans only {self._span.min():.2f} rad at pixel {self._span.argmin()}"
        )
        if self._span.min() < 0.75 * TURN:
            raise ValueError(
                f"{reach}. The order of the columns is phase, then drive; "
                'if the unit is not rad, head the column "phase (waves)"'
            )
        if self._span.min() < ENOUGH:
            warnings.warn(f"{reach}: phases beyond that get the nearest one in reach", stacklevel=2)

    def __call__(self, phase: np.ndarray) -> np.ndarray:
        above = (phase - self._lowest) % TURN
        above[above > (self._span + TURN) / 2] = 0
        reachable = self._lowest + np.minimum(above, self._span)
        drive = np.zeros_like(phase)
        for curve, weight, scale in zip(self._curves, self._weights, self._scales, strict=True):
            drive += weight * np.interp(reachable * scale, curve.phase, curve.drive)
        return np.rint(drive).astype(np.int64) if self.whole else drive

    def settings(self) -> dict[str, Any]:
        settings = {
            "drive_phase": np.concatenate([curve.phase for curve in self._curves]),
            "drive_value": np.concatenate([curve.drive for curve in self._curves]),
        }
        if self._curves[0].nm is not None:
            settings["drive_nm"] = np.concatenate([[c.nm] * len(c.phase) for c in self._curves])
        return settings
