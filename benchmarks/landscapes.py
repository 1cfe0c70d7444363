"""Landscapes with known Hessians, which differ in every way that the method claims to handle.

The method is given `measure`, `x0` and `options`. The rest is for scoring.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from focal_orch.physics import SHG, Ellipse, Rubidium

Array = NDArray[np.float64]
Signal = Callable[[Array], Any]  # of one point, or of one point a row
Rng = np.random.Generator
TAU = 2 * np.pi


@dataclass
class Landscape:
    clean: Signal
    measure: Callable[[Array], float]
    x0: Array
    options: dict[str, Any]
    hessian: Array | None = None  # None: differentiate at the true optimum nearest the answer
    unit: Array | float = 1.0  # errors are scored in these units of the controls

    def truth(self, near: Array) -> tuple[Array, Array]:
        """The true optimum nearest to a point, and the Hessian of the loss there."""
        sign = -1 if self.options.get("maximize", True) else 1
        unit = np.broadcast_to(self.unit, len(near))
        size = abs(self.clean(near)) or 1.0
        steps = 1e-4 * np.diag(unit)

        def loss(u: Array) -> tuple[float, Array]:
            x = u * unit
            slope = (self.clean(x + steps) - self.clean(x - steps)) / 2e-4
            return sign * self.clean(x) / size, sign * slope / size

        x = minimize(loss, near / unit, jac=True, method="L-BFGS-B", tol=1e-13).x * unit
        if self.hessian is not None:
            return x, self.hessian
        f, steps = self.clean, 10 * steps
        rows = [
            f(x + d + steps) - f(x + d - steps) - f(x - d + steps) + f(x - d - steps) for d in steps
        ]
        return x, sign * np.array(rows) / (4e-6 * np.outer(unit, unit))


def _noisy(clean: Signal, rng: Rng, level: float) -> Callable[[Array], float]:
    return lambda x: float(clean(x) + level * rng.standard_normal())


def _bowl(rng: Rng, curvatures: Array, n: int = 0) -> tuple[Signal, Array, Array]:
    """A rotated, shifted quadratic form, its Hessian and its centre."""
    n = n or len(curvatures)
    axes = np.linalg.qr(rng.standard_normal((n, len(curvatures))))[0]
    centre = rng.uniform(-0.5, 0.5, n)

    def bowl(x: Array) -> Any:
        return ((x - centre) @ axes) ** 2 @ curvatures / 2

    return bowl, (axes * curvatures) @ axes.T, centre


def _peak(
    rng: Rng, curvatures: Array, profile: Signal, slope: float, noise: float, n: int = 0
) -> Landscape:
    """A profile of a quadratic form, whose slope at the top is `slope`."""
    bowl, hessian, centre = _bowl(rng, curvatures, n)

    def clean(x: Array) -> Any:
        return profile(bowl(x))

    start = centre + rng.standard_normal(len(centre)) * np.sqrt(2 / curvatures.sum())
    options = {"maximize": slope < 0, "bounds": (-5.0, 5.0)}
    start = start.clip(-4, 4)
    return Landscape(clean, _noisy(clean, rng, noise), start, options, abs(slope) * hessian)


def shg(rng: Rng, n: int = 80) -> Landscape:
    """Total second-harmonic yield, from random phases."""
    model = SHG(n, noise=0.01, seed=int(rng.integers(2**32)))
    start = rng.uniform(0, TAU, n)
    return Landscape(model.signal, model, start, {"period": TAU}, model.hessian(np.zeros(n)))


def rubidium(rng: Rng) -> Landscape:
    """Two-photon absorption in rubidium, from the transform-limited pulse."""
    model = Rubidium(80, noise=0.01, seed=int(rng.integers(2**32)))
    return Landscape(model.signal, model, np.zeros(80), {"period": TAU})


def ellipse(rng: Rng, rotated: bool = False) -> Landscape:
    """The paper's ellipse, with its noise on the inputs."""
    model = Ellipse(80, rotated=rotated, shifted=True, seed=int(rng.integers(2**32)))
    start, options = model.centre + rng.uniform(-1, 1, 80), {"maximize": False, "bounds": (-5, 5)}
    return Landscape(model.signal, model, start, options, model.hessian(start))


def rotated_ellipse(rng: Rng) -> Landscape:
    """The same, with its axes turned."""
    return ellipse(rng, rotated=True)


def rank_six(rng: Rng, n: int = 80) -> Landscape:
    """A Gaussian peak that depends on six directions only."""
    peak = _peak(rng, np.geomspace(1, 0.1, 6), lambda q: np.exp(-q), -1, 0.01, n)
    peak.x0 = rng.uniform(-1, 1, n)
    return peak


def lorentzian(rng: Rng) -> Landscape:
    """A Lorentzian on a background twice its height."""
    return _peak(rng, np.geomspace(2, 0.1, 30), lambda q: 2 + 1 / (1 + q), -1, 0.01)


def negative_dip(rng: Rng) -> Landscape:
    """A sech² well of negative nanoamperes."""

    def current(q: Array) -> Any:
        return -1e-9 - 4e-9 / np.cosh(np.minimum(np.sqrt(q), 50)) ** 2

    return _peak(rng, np.geomspace(5, 0.1, 12), current, 4e-9, 6e-11)


def photon_counts(rng: Rng) -> Landscape:
    """Millions of counts with 3% proportional noise, from micrometres beside kilovolts."""
    inner = _peak(rng, np.geomspace(4, 0.2, 20), lambda q: 3e6 * np.exp(-q), -3e6, 0)
    unit = np.resize([1e-6, 1e3, 1.0], 20)

    def clean(x: Array) -> Any:
        return inner.clean(x / unit)

    def measure(x: Array) -> float:
        return float(rng.poisson(clean(x)) * (1 + 0.03 * rng.standard_normal()))

    options = {"bounds": (-5 * unit, 5 * unit)}
    return Landscape(clean, measure, inner.x0 * unit, options, unit=unit)


def wild_shots(rng: Rng) -> Landscape:
    """A Gaussian peak where one shot in fifty is a dropout or a spike."""
    peak = _peak(rng, np.geomspace(1, 0.05, 40), lambda q: np.exp(-q), -1, 0.01)
    tame = peak.measure
    peak.measure = lambda x: tame(x) if rng.random() > 0.02 else rng.choice([0.0, 3.0, 100.0])
    return peak


def drifting(rng: Rng) -> Landscape:
    """A Gaussian peak whose source swings by 15% every 7,000 shots."""
    peak = _peak(rng, np.geomspace(1, 0.1, 50), lambda q: 0.2 + np.exp(-q), -1, 0.005)
    steady, shots = peak.measure, count()
    peak.measure = lambda x: steady(x) * (1 + 0.15 * np.sin(TAU * next(shots) / 7000))
    return peak


def narrow_peak(rng: Rng) -> Landscape:
    """A sinc² peak, side lobes and all, a hundredth as wide as its bounds."""
    curvatures = np.geomspace(2000, 100, 5)
    return _peak(rng, curvatures, lambda q: np.sinc(np.sqrt(q) / np.pi) ** 2, -1 / 3, 0.02)


def hundred_controls(rng: Rng) -> Landscape:
    """A heavy-tailed peak that depends on 12 directions out of 100."""
    return _peak(rng, np.geomspace(1, 0.05, 12), lambda q: (1 + q) ** -2.0, -2, 0.01, 100)


def quartic_valley(rng: Rng) -> Landscape:
    """A valley that steepens in its own way along each of 25 rotated axes."""
    axes = np.linalg.qr(rng.standard_normal((25, 25)))[0]
    curvatures, steepening = np.geomspace(20, 1, 25), rng.uniform(0, 3, 25)

    def clean(x: Array) -> Any:
        u = x @ axes
        return 5 + u**2 @ curvatures / 2 + u**4 @ steepening + 0.3 * (u**3).sum(-1)

    options = {"maximize": False, "bounds": (-3.0, 3.0)}
    return Landscape(clean, _noisy(clean, rng, 0.1), rng.uniform(-1, 1, 25), options)


def rosenbrock(rng: Rng) -> Landscape:
    """Rosenbrock's curved valley in ten controls."""

    def clean(x: Array) -> Any:
        return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)

    options = {"maximize": False, "bounds": (-2.0, 3.0)}
    return Landscape(clean, _noisy(clean, rng, 0.05), rng.uniform(0, 2, 10), options)


def skewed_pair(rng: Rng) -> Landscape:
    """Two controls, and two overlapping peaks that make one lopsided top."""

    def clean(x: Array) -> Any:
        a, b = x[..., 0], x[..., 1]
        return np.exp(-(a**2) - 4 * b**2) + 0.6 * np.exp(-3 * (a - 0.6) ** 2 - (b - 0.4) ** 2)

    return Landscape(clean, _noisy(clean, rng, 0.03), rng.uniform(-1, 1, 2), {"bounds": (-3, 3)})


def jittered_valley(rng: Rng) -> Landscape:
    """A valley that straightens into a cone, with no bounds and noise on its inputs."""
    valley = _peak(rng, np.geomspace(100, 1, 15), lambda q: np.sqrt(1 + 2 * q), 1, 0)
    valley.measure = lambda x: float(valley.clean(x + 0.005 * rng.standard_normal(15)))
    valley.options = {"maximize": False}
    return valley


def third_harmonic(rng: Rng) -> Landscape:
    """Third-harmonic yield of a lopsided spectrum, behind residual dispersion."""
    w = np.linspace(-1.3, 1.3, 48)
    amplitude = np.exp(-1.4 * w**2) * (1 + 0.3 * np.sin(3 * w))
    dispersion = 3 * w**2 + 2 * w**3

    def energy(phase: Array) -> Any:
        return (np.abs(np.fft.fft(amplitude * np.exp(1j * phase), 160)) ** 6).sum(-1)

    best = energy(np.zeros(48))

    def clean(x: Array) -> Any:
        return energy(x + dispersion) / best

    return Landscape(clean, _noisy(clean, rng, 0.01), np.zeros(48), {"period": TAU})


def beam_array(rng: Rng) -> Landscape:
    """Sixty beams of unequal power, combined coherently, with phase jitter."""
    power, offsets = rng.uniform(0.2, 1, 60), rng.uniform(0, 360, 60)

    def clean(x: Array) -> Any:
        return np.abs(np.exp(1j * np.radians(x - offsets)) @ power / power.sum()) ** 2

    def measure(x: Array) -> float:
        return float(clean(x + 2 * rng.standard_normal(60)) + 0.01 * rng.standard_normal())

    return Landscape(clean, measure, np.zeros(60), {"period": 360.0}, unit=57.0)


def coupled_chain(rng: Rng) -> Landscape:
    """Forty wells, each coupled to its neighbours, whose losses add."""
    depth, centre = rng.uniform(0.5, 2, 40), rng.uniform(-1, 1, 40)

    def clean(x: Array) -> Any:
        u = x - centre
        return np.log(np.cosh(2 * u)) @ depth + np.log1p(np.diff(u) ** 2).sum(-1)

    options = {"maximize": False, "bounds": (-4.0, 4.0)}
    return Landscape(clean, _noisy(clean, rng, 0.05), np.zeros(40), options)


def _by_name(*builders: Callable[[Rng], Landscape]) -> dict[str, Callable[[Rng], Landscape]]:
    return {build.__name__.replace("_", "-"): build for build in builders}


STANDARD = _by_name(shg, rubidium, ellipse, rotated_ellipse, rank_six)
VARIED = _by_name(
    *(lorentzian, negative_dip, photon_counts, wild_shots, drifting, narrow_peak),
    *(hundred_controls, quartic_valley, rosenbrock, skewed_pair, jittered_valley),
    *(third_harmonic, beam_array, coupled_chain),
)
