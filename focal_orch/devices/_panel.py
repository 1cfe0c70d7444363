"""Two-dimensional panels, through slmsuite."""

import warnings
from hashlib import sha256
from typing import Any

import numpy as np

from focal_orch.devices._calibration import Calibration
from focal_orch.devices._drive import ENOUGH, TURN
from focal_orch.devices._mask import Mask, checked_controls
from focal_orch.devices._slm import Shaper


class PanelSLM(Shaper):
    """An ophyd device that shows `n` phases as stripes on an slmsuite SLM, `panel`.

    The spectrum runs along the panel's `axis`, "x" or "y", over the pixels in `window`:
    (first, one past the last). The calibration counts pixels from the window's first.
    `settle_time` defaults to the panel's.

    slmsuite turns radians into levels, at its one wavelength and with its own correction. A
    calibration with a drive table takes over both: the panel then gets raw levels.
    """

    def __init__(
        self,
        panel: Any,
        *,
        n: int = 80,
        axis: str = "x",
        window: tuple[int, int] | None = None,
        settle_time: float | None = None,
        calibration: Calibration | None = None,
        timeout: float = 10.0,
        name: str = "slm",
    ) -> None:
        if axis not in ("x", "y"):
            raise ValueError(f'axis must be "x" or "y", not {axis!r}')
        length = panel.shape[axis == "x"]
        first, stop = window or (0, length)
        if not 0 <= first < stop <= length:
            raise ValueError(f"window {window} is not within the {length} pixels along {axis}")
        mask = Mask(n, stop - first, panel.bitdepth, calibration)
        if table := mask.table:
            low, high = table.limits
            if not (table.whole and low >= 0 and high < 2**mask.bits):
                raise ValueError(
                    f"the panel takes whole levels from 0 to {2**mask.bits - 1}, "
                    f"but the drive table has values from {low:g} to {high:g}"
                )
        settle_time = panel.settle_time_s if settle_time is None else settle_time
        super().__init__(mask, settle_time, timeout, name=name)
        self._panel, self._axis, self._window = panel, axis, slice(first, stop)
        if not mask.table:
            if (reach := _reach(panel)) < ENOUGH:
                warnings.warn(
                    f"the panel reaches only {reach:.2f} rad of 2π at {1e3 * panel.wav_um:g} nm, "
                    "so it cannot show every phase. Check its wav_design_um, or its gamma",
                    stacklevel=2,
                )
            # The panel's stored phase includes its correction, which it would add a second time.
            added = self._panel_correction() * _aperture(panel)
            shown = self._stripes(_on_host(panel.phase) - added)
            self._value = checked_controls(name, mask.controls(shown[len(shown) // 2]), n)

    def _stripes(self, image: np.ndarray) -> np.ndarray:
        """A view of the window, with the spectrum along its rows."""
        return (image if self._axis == "x" else image.T)[:, self._window]

    def _panel_correction(self) -> np.ndarray:
        applied = getattr(self._panel, "phase_correct", True) and "phase" in self._panel.source
        return _on_host(self._panel.source["phase"]) if applied else np.zeros(self._panel.shape)

    def _show(self, controls: np.ndarray) -> None:
        # slmsuite takes integers as raw levels, and floats as radians.
        raw = self._mask.table is not None
        image = np.zeros(self._panel.shape, self._panel.display.dtype if raw else np.float32)
        self._stripes(image)[:] = (self._mask.levels if raw else self._mask.phases)(controls)
        self._panel.set_phase(image, settle=False)

    def _settings(self) -> dict[str, Any]:
        return {
            **super()._settings(),
            "panel": f"{type(self._panel).__name__} {self._panel.name}".strip(),
            "panel_shape": self._panel.shape,
            "panel_nm": 1e3 * self._panel.wav_um,
            **({} if self._mask.table else self._conversion()),
            "axis": self._axis,
            "window": (self._window.start, self._window.stop),
        }

    def _conversion(self) -> dict[str, Any]:
        """All else that slmsuite uses to turn radians into levels."""
        panel, correction = self._panel, self._panel_correction()
        levels = getattr(panel, "lut", None)  # each phase's, as worked out from the gamma
        aperture = _aperture(panel)
        cropped = correction.any() and not aperture.all()
        return {
            "panel_design_nm": 1e3 * panel.wav_design_um,
            "panel_gamma_sha256": "none" if levels is None else _digest(levels),
            "panel_correction_sha256": _digest(correction) if correction.any() else None,
            "panel_aperture_sha256": _digest(aperture) if cropped else "none",
        }


def _reach(panel: Any) -> float:
    """The radians that the panel's levels span. Before 0.5, slmsuite has no gamma."""
    if (gamma := getattr(panel, "gamma", None)) is None:
        return TURN * panel.wav_design_um / panel.wav_um
    turns = np.unique(_on_host(gamma) % 1)
    *steps, gap = np.sort(np.diff(turns, append=turns[0] + 1))
    return TURN * (1 - gap + max(steps, default=0))


def _aperture(panel: Any) -> np.ndarray:
    """Where the panel applies its correction."""
    return _on_host(getattr(panel, "aperture_mask", True))


def _digest(array: Any) -> str:
    """Millions of pixels are too many for a run's metadata."""
    return sha256(_on_host(array).tobytes()).hexdigest()


def _on_host(array: Any) -> np.ndarray:
    """slmsuite keeps its arrays on the GPU when there is one."""
    return np.asarray(array.get() if hasattr(array, "get") else array)
