"""The faults of a real apparatus, for the simulated benches."""

from dataclasses import asdict, dataclass

import numpy as np

_SHARES = ("detector_memory", "unsettled", "misfires")
# Correlation times, in shots. Equal parts at evenly spaced logarithms make a 1/f spectrum.
_FLICKER_TIMES = np.array([4.0, 16.0, 64.0, 256.0, 1024.0])
_WANDER_TIME = 1000.0


@dataclass(frozen=True)
class Faults:
    """The size of each fault, as `simulated_bench` describes it."""

    detector_memory: float
    unsettled: float
    backlash: float
    step: float
    flicker: float
    scatter: float
    misfires: float
    wander: float

    def __post_init__(self) -> None:
        for name, size in asdict(self).items():
            if name in _SHARES and not 0 <= size < 1:
                raise ValueError(f"{name} must be a share, from 0 to under 1, not {size!r}")
            if not 0 <= size < np.inf:
                raise ValueError(f"{name} must be finite and not negative, not {size!r}")

    def settings(self) -> dict[str, float]:
        """Those that are there: a bench without them must match the runs of earlier releases."""
        return {name: float(size) for name, size in asdict(self).items() if size}


class Mechanism:
    """Where the controls really are, behind coarse steps, backlash and slow settling."""

    def __init__(self, faults: Faults, period: float | None, start: np.ndarray) -> None:
        self._faults, self._period = faults, period
        self._rest = self._now = self._stepped(start)

    def move(self, target: np.ndarray) -> None:
        target = self._stepped(target)
        if play := self._faults.backlash / 2:
            target = target + np.clip(self._shortest(self._rest - target), -play, play)
        self._rest = target

    def at_next_shot(self) -> np.ndarray:
        if not self._faults.unsettled:
            return self._rest
        self._now = self._rest + self._faults.unsettled * self._shortest(self._now - self._rest)
        return self._now

    def _stepped(self, target: np.ndarray) -> np.ndarray:
        step = self._faults.step
        return step * np.rint(target / step) if step else target

    def _shortest(self, way: np.ndarray) -> np.ndarray:
        return way - self._period * np.rint(way / self._period) if self._period else way


class Light:
    """A source that is unsteady in strength and aim, and the slow detector that sees it."""

    def __init__(self, faults: Faults, n: int, rng: np.random.Generator) -> None:
        self._faults, self._rng = faults, rng
        self._flicker = rng.standard_normal(len(_FLICKER_TIMES))
        self._wander = np.zeros(n)
        self._held: float | None = None

    def next_shift(self) -> np.ndarray:
        """What is added to the controls in this shot."""
        if self._faults.wander:
            self._wander = self._relaxed(self._wander, _WANDER_TIME)
        return self._faults.wander * self._wander

    def detected(self, signal: float) -> float:
        """What the detector makes of this shot, before its own noise."""
        faults = self._faults
        if faults.flicker:
            self._flicker = self._relaxed(self._flicker, _FLICKER_TIMES)
            signal *= 1 + faults.flicker * self._flicker.sum() / np.sqrt(len(self._flicker))
        if faults.scatter:
            signal *= self._rng.gamma(faults.scatter**-2, faults.scatter**2)
        if faults.misfires and self._rng.random() < faults.misfires:
            signal = 0.0
        if faults.detector_memory and self._held is not None:
            signal += faults.detector_memory * (self._held - signal)
        self._held = signal
        return signal

    def _relaxed(self, state: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        """One shot on in an Ornstein-Uhlenbeck process of unit variance."""
        kept = np.exp(-1 / time)
        return kept * state + np.sqrt(1 - kept**2) * self._rng.standard_normal(len(state))
