"""Simulated benches."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from focal_orch.devices._fields import OneField
from focal_orch.devices._status import FINISHED
from focal_orch.physics import SHG, Ellipse, Rubidium


class _Controls(OneField):
    def __init__(self, start: np.ndarray, period: float | None, nm: Any) -> None:
        super().__init__(name="slm")
        self._value, self.period, self._nm = start, period, nm
        if period is None:
            self.limits = (-5.0, 5.0)

    def _settings(self) -> dict[str, Any]:
        return {"wavelengths": self._nm, "period": self.period}

    def set(self, value: ArrayLike) -> Any:
        self._value = np.array(value, dtype=float)
        return FINISHED


class _Photodiode(OneField):
    def __init__(self, measure: Any) -> None:
        super().__init__(name="photodiode")
        self._measure, self._value = measure, 0.0

    @property
    def hints(self) -> dict[str, Any]:
        return {"fields": [self.name]}

    def trigger(self) -> Any:
        self._value = float(self._measure())
        return FINISHED


class SimulatedBench:
    def __init__(self, name: str, n: int, noise: float, seed: int) -> None:
        rng = np.random.default_rng([seed, 7])
        model = {"shg": SHG, "rubidium": Rubidium, "ellipse": Ellipse}[name](n, seed=seed)
        start = {"shg": rng.uniform(0, 2 * np.pi, n), "ellipse": rng.uniform(-1, 1, n)}
        nm = model.laser.wavelengths(n) if model.period else None
        self.slm = _Controls(start.get(name, np.zeros(n)), model.period, nm)
        self.photodiode = _Photodiode(lambda: model(self.slm._value) + noise * rng.normal())
        self.true_hessian, self.true_signal = model.hessian, model.signal
        self.maximize, self.options = model.maximize, {"maximize": model.maximize}
        self.detectors, self.controls = [self.photodiode], self.slm


def simulated_bench(name: str, n: int = 80, noise: float = 0.01, seed: int = 0) -> SimulatedBench:
    """A simulated SLM and photodiode: "shg", "rubidium" or "ellipse"."""
    return SimulatedBench(name, n, noise, seed)
