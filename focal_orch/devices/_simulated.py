"""Simulated benches: a mask, and a photodiode that sees only what the mask shows."""

import time
from collections.abc import Iterator
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd.status import Status

from focal_orch._keywords import MAX_BURST, real_number, whole_number
from focal_orch._tables import FilePath
from focal_orch.devices._bench import Bench
from focal_orch.devices._calibration import Calibration
from focal_orch.devices._faults import Faults, Light, Mechanism
from focal_orch.devices._mask import Mask, checked_controls
from focal_orch.devices._photodiode import Detector
from focal_orch.devices._sequencer import Player
from focal_orch.devices._slm import Controls
from focal_orch.devices._spectrum import Spectrum, read_spectrum
from focal_orch.devices._status import FINISHED, submit
from focal_orch.physics import SHG, Ellipse, Laser, Rubidium
from focal_orch.physics._landscape import Landscape


class _SimulatedControls(Controls):
    """Goes on showing the old controls until the new ones have settled."""

    period: float | None

    def __init__(self, start: np.ndarray, settle_time: float, faults: Faults) -> None:
        super().__init__(len(start), settle_time, None, name="slm")
        self._value = checked_controls(self.name, start, len(start))
        self.mechanism = Mechanism(faults, self.period, self.driven(self._value))

    def driven(self, controls: np.ndarray) -> np.ndarray:
        """What the hardware is told, for these controls."""
        raise NotImplementedError

    def _move(self, controls: np.ndarray, settle_time: float) -> Status:
        def move() -> None:
            if settle_time:
                time.sleep(settle_time)
            self.mechanism.move(self.driven(controls))
            self._value = controls

        if settle_time:
            return submit(self._worker, move, None)
        move()
        return FINISHED


class _SimulatedKnobs(_SimulatedControls):
    period = None
    limits = (-5.0, 5.0)

    def driven(self, controls: np.ndarray) -> np.ndarray:
        low, high = self.limits
        if controls.min() < low or controls.max() > high:
            raise ValueError(f"{self.name} takes controls from {low} to {high}")
        return controls

    def _settings(self) -> dict[str, Any]:
        return {"n": len(self._value), "limits": self.limits}


class _SimulatedSLM(_SimulatedControls):
    period = 2 * np.pi

    def __init__(self, start: np.ndarray, settle_time: float, faults: Faults, mask: Mask) -> None:
        self._mask = mask
        super().__init__(start, settle_time, faults)

    def driven(self, controls: np.ndarray) -> np.ndarray:
        return self._mask.levels(controls)[..., self._mask.starts] * self._mask.step

    def _settings(self) -> dict[str, Any]:
        return self._mask.settings()


class _SimulatedPhotodiode(Detector):
    def __init__(
        self,
        landscape: Landscape,
        mechanism: Mechanism,
        light: Light,
        offset: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        model: dict[str, Any],
    ) -> None:
        super().__init__(shots, None, name="photodiode")
        self.landscape, self.offset = landscape, offset
        self._mechanism, self._light, self._rng, self._model = mechanism, light, rng, model
        self._gain = 1.0

    def _acquire(self, shots: int) -> Status:
        self._value = sum(self._shoot() for _ in range(shots)) / shots
        return FINISHED

    def _shoot(self) -> float:
        return self._detected(self.landscape.signal(self._next_seen()))

    def _next_seen(self) -> np.ndarray:
        seen = self._mechanism.at_next_shot() + self.offset + self._light.next_shift()
        if jitter := self._model["phase_noise"]:
            seen += jitter * self._rng.standard_normal(len(seen))
        return seen

    def _detected(self, signal: float) -> float:
        model, normal = self._model, self._rng.standard_normal
        gain = self._gain * (1 + model["fluctuation"] * normal())
        self._gain *= (1 + model["drift"]) ** 1e-3
        signal = self._light.detected(gain * signal)
        return float(signal + model["noise"] * normal())

    def _settings(self) -> dict[str, Any]:
        return self._model


class _SimulatedDigitiser(_SimulatedPhotodiode):
    """Also records a reading for each row that a table's player shows it."""

    _page: dict[str, Any] | None = None

    def kickoff(self) -> Status:
        self._page = None
        return FINISHED

    def complete(self) -> Status:
        return FINISHED

    def describe_collect(self) -> dict[str, Any]:
        return self.describe()

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        page, self._page = self._page, None
        yield from [page] if page else []

    def record(self, driven: np.ndarray, began: float, seconds_a_shot: float) -> None:
        shots, seen = self.shots.get(), []
        for row in driven:
            self._mechanism.move(row)
            seen += [self._next_seen() for _ in range(shots)]
        signals = [self._detected(signal) for signal in self.landscape.signal(seen).tolist()]
        readings = np.reshape(signals, (-1, shots)).mean(axis=1)
        time.sleep(max(0, began + len(seen) * seconds_a_shot - time.time()))
        times = np.linspace(began, time.time(), len(driven) + 1)[1:]
        self._page = {"data": {self.name: readings}, "timestamps": {self.name: times}}


class _SimulatedPlayer(Player):
    """The same controls, played from a table. Their settle time is that of loading one."""

    def __init__(
        self, slm: _SimulatedControls, digitiser: _SimulatedDigitiser, capacity: int, rate: Any
    ) -> None:
        super().__init__(len(slm._value), capacity, None, slm.name)  # noqa: SLF001
        self._slm, self._digitiser, self._value = slm, digitiser, slm._value  # noqa: SLF001
        self._rate = real_number("rate", rate, 0, np.inf)
        self.settle_time.put(slm.settle_time.get())
        self.period, self.limits = slm.period, getattr(slm, "limits", None)

    def _load(self, table: np.ndarray) -> Status:
        return submit(self._worker, partial(time.sleep, self.settle_time.get()), None)

    def _play(self, table: np.ndarray) -> None:
        began = time.time()
        self._digitiser.record(self._slm.driven(table), began, 1 / (self._rate or np.inf))

    def _show(self, controls: np.ndarray) -> None:
        self._slm.mechanism.move(self._slm.driven(controls))

    def _settings(self) -> dict[str, Any]:
        return self._slm._settings() | {"burst": self.capacity, "rate": self._rate}  # noqa: SLF001


class SimulatedBench(Bench):
    """A bench with `slm` and `photodiode`, which also knows the truth about its landscape."""

    def __init__(self, slm: Controls, photodiode: _SimulatedPhotodiode) -> None:
        self.slm, self.photodiode = slm, photodiode
        self.maximize = photodiode.landscape.maximize
        super().__init__([photodiode], slm, {"maximize": self.maximize})

    def true_signal(self, x: ArrayLike) -> Any:
        """The signal at a point, or at rows of points, without noise, drift or faults."""
        return self.photodiode.landscape.signal(self._seen(x))

    def true_hessian(self, x: ArrayLike) -> np.ndarray:
        """The exact Hessian of the loss at a point."""
        return self.photodiode.landscape.hessian(self._seen(x))

    def disturb(self, shift: ArrayLike) -> None:
        """Add `shift` to what the light sees from now on, as a knock to the optics would."""
        self.photodiode.offset = self._seen(checked_controls("disturb", shift, self._n))

    @property
    def _n(self) -> int:
        return self.photodiode.landscape.n

    def _seen(self, x: ArrayLike) -> np.ndarray:
        if np.shape(x)[-1:] != (self._n,):  # One number would broadcast.
            raise ValueError(f"expected {self._n} controls, got an array of shape {np.shape(x)}")
        return np.asarray(x, dtype=float) + self.photodiode.offset


def simulated_bench(
    name: str,
    n: int = 80,
    noise: float = 0.01,
    seed: int | None = 0,
    *,
    shots: int = 1,
    fluctuation: float = 0.0,
    phase_noise: float | None = None,
    drift: float = 0.0,
    settle_time: float = 0.0,
    bits: int = 12,
    dispersion: float = 0.0,
    spectrum: Spectrum | FilePath | None = None,
    rotated: bool = False,
    shifted: bool = False,
    detector_memory: float = 0.0,
    unsettled: float = 0.0,
    backlash: float = 0.0,
    step: float = 0.0,
    flicker: float = 0.0,
    scatter: float = 0.0,
    misfires: float = 0.0,
    wander: float = 0.0,
    burst: int | None = None,
    rate: float | None = None,
) -> SimulatedBench:
    """A simulated SLM of `n` controls and a photodiode, on "shg", "rubidium" or "ellipse".

    A reading is the mean of `shots` shots. Each has `noise` added to its signal, a relative
    `fluctuation` of it, and `phase_noise` on each control (0.025 on the ellipse, otherwise 0).
    `drift` is the signal's relative change in 1,000 shots. The mask takes `settle_time` seconds.

    The laser benches have a mask of `bits`, a residual `dispersion` in fs², and optionally a
    measured `spectrum`. The ellipse can be `rotated` and `shifted`.

    With `burst`, the mask plays tables of up to so many rows, at `rate` shots a second or else at
    once. It then takes `settle_time` to load each table.

    The rest are faults. In each shot the detector keeps the share `detector_memory` of the last,
    and the controls have the share `unsettled` of their way still to go. They move in whole
    multiples of `step`, and lose `backlash` on turning round. The source has 1/f noise of relative
    size `flicker`, a skewed relative `scatter` from shot to shot, and is dark in the share
    `misfires` of them. The optimum strays slowly, by `wander` in each control.
    """
    if name not in ("shg", "rubidium", "ellipse"):
        raise ValueError(f"there is no simulated bench {name!r}: choose shg, rubidium or ellipse")
    if rate is not None and burst is None:
        raise ValueError("rate is that of a table's rows, so it needs burst")
    if phase_noise is None:
        phase_noise = 0.025 if name == "ellipse" else 0.0
    levels = {"noise": noise, "fluctuation": fluctuation, "phase_noise": phase_noise}
    for key, level in levels.items():
        if not 0 <= level < np.inf:
            raise ValueError(f"{key} must be finite and not negative, not {level!r}")
    if not (-1 < drift < np.inf and np.isfinite(dispersion)):
        raise ValueError("drift must be above -1, and both drift and dispersion finite")
    model = {key: float(level) for key, level in (levels | {"drift": drift}).items()}
    faults = Faults(detector_memory, unsettled, backlash, step, flicker, scatter, misfires, wander)
    # A stream of its own, so that the noise is unrelated to a search with the same seed.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0xBE9C,)))

    slm: _SimulatedSLM | _SimulatedKnobs
    landscape: Landscape
    if name == "ellipse":
        if dispersion or spectrum is not None:
            raise ValueError("the ellipse has no laser, so it takes no dispersion or spectrum")
        landscape = Ellipse(n, rotated=rotated, shifted=shifted, seed=int(rng.integers(2**63)))
        slm = _SimulatedKnobs(landscape.centre + rng.uniform(-1, 1, n), settle_time, faults)
        offset = np.zeros(n)
        extras: dict[str, Any] = {"rotated": rotated, "shifted": shifted}
    else:
        if rotated or shifted:
            raise ValueError("only the ellipse can be rotated or shifted")
        if isinstance(spectrum, str | PathLike):
            spectrum = read_spectrum(spectrum)
        laser = Laser() if spectrum is None else Laser.measured(*spectrum)
        landscape = (SHG if name == "shg" else Rubidium)(n, laser=laser)
        calibration = Calibration(wavelengths=laser.wavelengths(laser.pixels))
        start = rng.uniform(0, 2 * np.pi, n) if name == "shg" else np.zeros(n)
        slm = _SimulatedSLM(start, settle_time, faults, Mask(n, laser.pixels, bits, calibration))
        frequency = laser.frequencies(n)
        offset = dispersion / 2 * (frequency - frequency.mean()) ** 2
        extras = {"dispersion": float(dispersion), "amplitudes": laser.amplitudes(n)}
    record = {"simulation": name, "seed": str(seed), **model, **extras, **faults.settings()}
    # The faults draw from another, so that a bench has the same noise with and without them.
    light = Light(faults, n, rng.spawn(1)[0])
    parts = landscape, slm.mechanism, light, offset, shots, rng, record
    if burst is None:
        return SimulatedBench(slm, _SimulatedPhotodiode(*parts))
    digitiser, capacity = _SimulatedDigitiser(*parts), whole_number("burst", burst, 1, MAX_BURST)
    return SimulatedBench(_SimulatedPlayer(slm, digitiser, capacity, rate), digitiser)
