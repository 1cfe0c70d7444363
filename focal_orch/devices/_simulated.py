"""Simulated benches: a mask, and a photodiode that sees only what the mask shows."""

import time
from collections.abc import Callable, Iterator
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
from focal_orch.devices._device import FINISHED
from focal_orch.devices._drive import TURN
from focal_orch.devices._faults import Faults, Light, Mechanism
from focal_orch.devices._mask import Mask, checked_controls, seconds
from focal_orch.devices._photodiode import Photodiode
from focal_orch.devices._sequencer import Player
from focal_orch.devices._slm import Controls
from focal_orch.devices._spectrum import Spectrum, read_spectrum
from focal_orch.physics import SHG, Ellipse, Laser, Rubidium
from focal_orch.physics._landscape import Landscape

_KNOB_LIMITS = (-5.0, 5.0)


class _Hardware:
    """What the controls drive: a mask's pixel groups, or with no mask, knobs."""

    def __init__(self, start: np.ndarray, faults: Faults, mask: Mask | None) -> None:
        self.start, self._mask = start, mask
        self.period = TURN if mask else None
        self.limits = None if mask else _KNOB_LIMITS
        self.settings = mask.settings() if mask else {"n": len(start), "limits": self.limits}
        self.mechanism = Mechanism(faults, self.period, self.driven(start))

    def driven(self, controls: np.ndarray) -> np.ndarray:
        """What the hardware is told, for these controls."""
        if mask := self._mask:
            return mask.levels(controls)[..., mask.starts] * mask.step
        low, high = _KNOB_LIMITS
        if controls.min() < low or controls.max() > high:
            raise ValueError(f"slm takes controls from {low} to {high}")
        return controls


class _SimulatedControls(Controls):
    """Goes on showing the old controls until the new ones have settled."""

    def __init__(self, hardware: _Hardware, settle_time: float) -> None:
        super().__init__(hardware.start, settle_time, None, "slm")
        self._hardware, self.period, self.limits = hardware, hardware.period, hardware.limits

    def _move(self, controls: np.ndarray, settle_time: float) -> Status:
        def move() -> None:
            if settle_time:
                time.sleep(settle_time)
            self._hardware.mechanism.move(self._hardware.driven(controls))
            self._value = controls

        if settle_time:
            return self._submit(move, None)
        move()
        return FINISHED

    def _settings(self) -> dict[str, Any]:
        return self._hardware.settings


class _SimulatedPhotodiode(Photodiode):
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
        super().__init__(lambda: self._detected(landscape.signal(self._next_seen())), shots=shots)
        self.landscape, self.offset = landscape, offset
        self._mechanism, self._light, self._rng, self._model = mechanism, light, rng, model
        self._gain = 1.0

    def _submit(self, work: Callable[[], None], timeout: float | None) -> Status:
        work()  # Nothing blocks, so it needs no thread.
        return FINISHED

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
        self, hardware: _Hardware, digitiser: _SimulatedDigitiser, burst: int, rate: float | None
    ) -> None:
        super().__init__(
            len(hardware.start), whole_number("burst", burst, 1, MAX_BURST), None, "slm"
        )
        self._hardware, self._digitiser, self._value = hardware, digitiser, hardware.start
        self._rate = real_number("rate", rate, 0, np.inf)
        self.period, self.limits = hardware.period, hardware.limits

    def _load(self, table: np.ndarray) -> Status:
        return self._submit(partial(time.sleep, self.settle_time.get()), None)

    def _play(self, table: np.ndarray) -> None:
        began = time.time()
        self._digitiser.record(self._hardware.driven(table), began, 1 / (self._rate or np.inf))

    def _show(self, controls: np.ndarray) -> None:
        self._hardware.mechanism.move(self._hardware.driven(controls))

    def _settings(self) -> dict[str, Any]:
        return self._hardware.settings | {"burst": self.capacity, "rate": self._rate}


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

    landscape: Landscape
    if name == "ellipse":
        if dispersion or spectrum is not None:
            raise ValueError("the ellipse has no laser, so it takes no dispersion or spectrum")
        landscape = Ellipse(n, rotated=rotated, shifted=shifted, seed=int(rng.integers(2**63)))
        hardware = _Hardware(landscape.centre + rng.uniform(-1, 1, n), faults, None)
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
        hardware = _Hardware(start, faults, Mask(n, laser.pixels, bits, calibration))
        frequency = laser.frequencies(n)
        offset = dispersion / 2 * (frequency - frequency.mean()) ** 2
        extras = {"dispersion": float(dispersion), "amplitudes": laser.amplitudes(n)}
    record = {"simulation": name, "seed": str(seed), **model, **extras, **faults.settings()}
    # The faults draw from another, so that a bench has the same noise with and without them.
    light = Light(faults, n, rng.spawn(1)[0])
    parts = landscape, hardware.mechanism, light, offset, shots, rng, record
    if burst is None:
        return SimulatedBench(
            _SimulatedControls(hardware, settle_time), _SimulatedPhotodiode(*parts)
        )
    digitiser = _SimulatedDigitiser(*parts)
    player = _SimulatedPlayer(hardware, digitiser, burst, rate)
    player.settle_time.put(seconds("settle_time", settle_time))
    return SimulatedBench(player, digitiser)
