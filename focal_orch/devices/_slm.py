"""An SLM made from a function that writes to the hardware."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd import Component, Signal
from ophyd.status import Status

from focal_orch.devices._calibration import Calibration
from focal_orch.devices._device import OneField
from focal_orch.devices._drive import TURN
from focal_orch.devices._mask import Mask, checked_controls, seconds


class Controls(OneField):
    """An array of controls, which reads back as it was last set."""

    settle_time = Component(Signal, value=0.0, kind="config")

    def __init__(
        self, start: np.ndarray, settle_time: float, timeout: float | None, name: str
    ) -> None:
        super().__init__(start, timeout, name)
        self.settle_time.put(seconds("settle_time", settle_time))

    def set(self, value: ArrayLike) -> Status:
        """Show these controls. The status finishes when they have settled."""
        controls = checked_controls(self.name, value, len(self._value))
        return self._move(controls, seconds("settle_time", self.settle_time.get()))

    def _move(self, controls: np.ndarray, settle_time: float) -> Status:
        def move() -> None:
            self._show(controls)
            self._value = controls
            time.sleep(settle_time)

        return self._submit(move, self._timeout and self._timeout + settle_time)

    def _show(self, controls: np.ndarray) -> None:
        raise NotImplementedError


class Shaper(Controls):
    """Controls that are the phases of a mask's pixel groups."""

    period = TURN

    def __init__(self, mask: Mask, settle_time: float, timeout: float | None, name: str) -> None:
        super().__init__(np.zeros(mask.n), settle_time, timeout, name)
        self._mask = mask

    def _settings(self) -> dict[str, Any]:
        return self._mask.settings()


class SLM(Shaper):
    """An ophyd device of `n` phases in radians, for any mask that `write(levels)` can drive.

    `write` gets one value for each of the `pixels`: a drive from the calibration's table, or else
    one of 2**`bits` levels that divide 2π. It runs on a thread of its own and may block for up to
    `timeout` seconds. A move is finished `settle_time` seconds after it returns.
    """

    def __init__(
        self,
        write: Callable[[np.ndarray], object],
        *,
        n: int = 80,
        pixels: int = 640,
        bits: int = 12,
        settle_time: float = 0.0,
        calibration: Calibration | None = None,
        timeout: float = 10.0,
        name: str = "slm",
    ) -> None:
        if not callable(write):
            raise TypeError(f"write must be a function of the levels, not {write!r}")
        super().__init__(Mask(n, pixels, bits, calibration), settle_time, timeout, name=name)
        self._write = write

    def _show(self, controls: np.ndarray) -> None:
        self._write(self._mask.levels(controls))
