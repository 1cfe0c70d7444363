"""Small experiments from other fields, with the noise and the faults that go with them.

    python benchmarks/apparatus.py [--seeds N]

All are simulated. A result is wrong if it is trusted, and its error is above both 3% and 2.5 times
the claimed one.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from landscapes import TAU, Array, Landscape, Rng, Signal

from focal_orch import learn_hessian


def _each(one: Callable[[Array], float]) -> Signal:
    return lambda x: np.apply_along_axis(one, -1, np.asarray(x, float))[()]


def _read(clean: Signal, rng: Rng, added: float, relative: float = 0, kept: float = 0) -> Any:
    """A detector that keeps a share of its last reading."""
    last: list[float] = []

    def measure(x: Array) -> float:
        now = float(clean(x)) * (1 + relative * rng.standard_normal())
        last[:] = [now + kept * (last[0] - now) if last else now]
        return last[0] + added * rng.standard_normal()

    return measure


def fibre_coupling(rng: Rng) -> Landscape:
    """A Gaussian beam into a fibre: two offsets in µm, two tilts in mrad, and the focus in µm."""
    waist, k = 2.5, TAU / 1.064

    def overlap(x: Array) -> float:
        a, b = 1 / waist**2, 1 / (waist**2 + 2j * x[4] / k)
        linear = 2 * a * x[:2] + 1j * k * x[2:4] / 1000
        return (
            abs(2 * b / (a + b) * np.exp(np.sum(linear**2 / (4 * (a + b)) - a * x[:2] ** 2))) ** 2
        )

    clean, unit = _each(overlap), np.array([2.5, 2.5, 130, 130, 35])
    start, options = unit * rng.uniform(-0.5, 0.5, 5), {"bounds": (-6 * unit, 6 * unit)}
    return Landscape(clean, _read(clean, rng, 0.005, 0.02, 0.15), start, options, unit=unit)


def cavity(rng: Rng) -> Landscape:
    """A cavity's transmission against its length and two tilts, which also change the length."""

    def airy(x: Array) -> float:
        phase = x[0] + 0.05 * x[1] + 0.02 * x[2] ** 2
        return np.exp(-(x[1] ** 2) - x[2] ** 2) / (1 + 100 * np.sin(phase / 2) ** 2)

    clean, unit = _each(airy), np.array([0.2, 1, 1])
    start = unit * rng.uniform(-0.7, 0.7, 3)
    return Landscape(clean, _read(clean, rng, 0.01), start, {"bounds": (-2, 2)}, unit=unit)


def pi_pulse(rng: Rng) -> Landscape:
    """A qubit's flip against amplitude, detuning and chirp, counted over 300 trials."""

    def flipped(x: Array) -> float:
        state = np.array([1, 0j])
        for time in np.linspace(-0.45, 0.45, 10):
            drive, detuning = x[0] * np.pi, x[1] + 8 * x[2] * time
            rate = np.hypot(drive, detuning) + 1e-12
            turn = np.array([[detuning, drive], [drive, -detuning]]) / rate
            state = np.cos(rate / 20) * state - 1j * np.sin(rate / 20) * turn @ state
        return 0.02 + 0.96 * abs(state[1]) ** 2

    clean, options = _each(flipped), {"bounds": ([0.2, -5, -1.5], [1.9, 5, 1.5])}
    start = np.array([0.8, 0.7, 0.1]) + rng.normal(0, 0.05, 3)
    return Landscape(
        clean,
        lambda x: rng.binomial(300, clean(x)) / 300,
        start,
        options,
        unit=np.array([0.5, 2, 1]),
    )


def quadrupoles(rng: Rng) -> Landscape:
    """A beam's RMS size in mm behind two thin quadrupoles."""

    def size(x: Array) -> float:
        total = 0.0
        for sign in 1, -1:
            transfer = np.eye(2)
            for strength, drift in (sign * x[0], 0.5), (-sign * x[1], 1.5):
                transfer = np.array([[1, drift], [0, 1]]) @ [[1, 0], [-strength, 1]] @ transfer
            total += np.square(transfer[0] * [1.0, 0.1]).sum()
        return np.sqrt(total)

    clean, options = _each(size), {"maximize": False, "bounds": (0.0, 3.0)}
    return Landscape(clean, _read(clean, rng, 0, 0.03), rng.uniform(0.8, 1.3, 2), options)


def shims(rng: Rng) -> Landscape:
    """An NMR line's height against eight shim currents, with backlash in the supplies' dials."""
    x, y, z = rng.uniform(-1, 1, (3, 200)) * [[0.6], [0.6], [1]]
    fields = np.array([x, y, z, z * z - 0.3, x * z, y * z, x * y, z**3 - 0.6 * z])
    fields = fields - fields.mean(axis=1, keepdims=True)
    clean = _each(lambda c: np.mean(1 / (1 + (c @ fields) ** 2)))
    read, dial = _read(clean, rng, 0.004), np.zeros(8)

    def measure(currents: Array) -> float:
        dial[:] = np.clip(dial, currents - 0.04, currents + 0.04)
        return read(dial)

    return Landscape(clean, measure, rng.normal(0, 0.7, 8), {"bounds": (-10, 10)})


def deformable_mirror(rng: Rng) -> Landscape:
    """Photons through a pinhole, behind a mirror with twelve overlapping actuators."""
    pupil, actuators = rng.uniform(-1, 1, (2, 300)), rng.uniform(-1, 1, (2, 12))
    influence = np.exp(-np.square(actuators[:, :, None] - pupil[:, None]).sum(axis=0) / 0.25)
    flat = rng.normal(0, 0.8, 12)
    clean = _each(
        lambda volts: 40 + 3000 * abs(np.exp(1j * (volts - flat) @ influence).mean()) ** 2
    )
    return Landscape(clean, lambda x: rng.poisson(clean(x)), np.zeros(12), {"bounds": (-8, 8)})


def atom_trap(rng: Rng) -> Landscape:
    """Atoms caught against detuning, gradient, and two shim fields, with 8% scatter a load."""

    def atoms(x: Array) -> float:
        detuning, gradient = abs(x[0]), abs(x[1])
        cooling = detuning / (1 + detuning**2 / 6) ** 2 * gradient * np.exp(-gradient / 12)
        return 1e6 * cooling / (1 + (x[2] ** 2 + x[3] ** 2) / (0.05 * gradient + 0.1))

    clean, unit = _each(atoms), np.array([1.5, 12, 0.7, 0.7])
    start = np.array([2.2, 8, 0.3, -0.3]) * rng.uniform(0.9, 1.1, 4)
    options = {"bounds": ([0.1, 1, -3, -3], [6, 40, 3, 3])}
    return Landscape(clean, _read(clean, rng, 0, 0.08), start, options, unit=unit)


def field_nulling(rng: Rng) -> Landscape:
    """A slow magnetometer's |B| inside three skewed coils, with a gradient that none can cancel."""
    coils, ambient = np.eye(3) + rng.normal(0, 0.15, (3, 3)), rng.normal(0, 20, 3)
    clean = _each(lambda amperes: np.sqrt(4 + np.square(50 * coils @ amperes + ambient).sum()))
    options = {"maximize": False, "bounds": (-2, 2)}
    return Landscape(clean, _read(clean, rng, 0.03, kept=0.1), np.zeros(3), options)


def variational_energy(rng: Rng) -> Landscape:
    """The energy of three coupled spins in a transverse field, for a product of rotations."""

    def energy(angles: Array) -> float:
        z, x = np.cos(angles[:3]), np.sin(angles[:3]) * np.cos(angles[3:])
        return -(z[0] * z[1] + z[1] * z[2]) - 0.9 * x.sum() - 0.2 * z.sum()

    clean, options = _each(energy), {"maximize": False, "period": TAU}
    return Landscape(clean, _read(clean, rng, 0.04), rng.uniform(0.3, 1.2, 6), options)


def matching_network(rng: Rng) -> Landscape:
    """The power that an antenna reflects at 100 MHz, against farads and henries with no bounds."""

    def reflected(x: Array) -> float:
        impedance = 1 / (1 / 200 + 1j * TAU * 1e8 * x[0]) + 1j * TAU * 1e8 * x[1]
        return abs((impedance - 50) / (impedance + 50)) ** 2

    clean, unit = _each(reflected), np.array([1e-11, 1e-7])
    start = np.array([1.1e-11, 1.2e-7]) * rng.uniform(0.9, 1.1, 2)
    return Landscape(clean, _read(clean, rng, 0.001), start, {"maximize": False}, unit=unit)


APPARATUS = (
    *(fibre_coupling, cavity, pi_pulse, quadrupoles, shims, deformable_mirror, atom_trap),
    *(field_nulling, variational_energy, matching_network),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds, trusted, wrong = range(parser.parse_args().seeds), 0, 0
    for build in APPARATUS:
        cells = []
        for seed in seeds:
            case = build(np.random.default_rng(seed))
            options = case.options | {"evaluations": 250 * len(case.x0), "seed": seed}
            result = learn_hessian(case.measure, case.x0, **options)
            units = np.outer(*[np.broadcast_to(case.unit, len(case.x0))] * 2)
            true = case.truth(result.optimum)[1] * units
            misses = result.matrix * units - true, result.stderr * units
            error, claimed = np.linalg.norm(misses, axis=(1, 2)) / np.linalg.norm(true)
            bad = result.trusted and error > max(0.03, 2.5 * claimed)
            trusted, wrong = trusted + result.trusted, wrong + bad
            verdict = " WRONG" if bad else "" if result.trusted else " untrusted"
            cells.append(f"{error:.1%} (claimed {claimed:.1%}){verdict}")
        print(f"{build.__name__:20}", *cells, sep="  ", flush=True)
    print(f"{trusted} of {len(APPARATUS) * len(seeds)} trusted, and {wrong} of those wrong")


if __name__ == "__main__":
    main()
