"""How often a trusted result is wrong, on ten small experiments with each of eight faults.

    python benchmarks/apparatus.py [--seeds N] [--first SEED] [-v]

All are simulated. A result is wrong if it is trusted, and its error is above both 3% and 2.5 times
the claimed one.

The peer is a Gaussian peak, fitted by SciPy's least squares to the same shots, and believed if it
converges and claims an error under 25%. It gets help: it starts on the truth, and sees only the
later half of the run, which is near the top.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np
from landscapes import TAU, Array, Landscape, Rng, Signal
from scipy.optimize import least_squares
from scipy.special import exprel

from focal_orch import learn_hessian
from focal_orch.devices._faults import Faults, Light, Mechanism

# Whether it is trusted, its error, the claimed one, and the share of entries within 2σ.
Score = tuple[bool, float, float, float]
SHOTS_A_CONTROL = 200
# Lengths are in units of each control's width.
FAULTS: dict[str, dict[str, float]] = {
    "none": {},
    "slow detector": {"detector_memory": 0.2},
    "not settled": {"unsettled": 0.12},
    "backlash": {"backlash": 0.08},
    "coarse steps": {"step": 0.05},
    "flicker": {"flicker": 0.03},
    "wandering optimum": {"wander": 0.04},
    "scattering source": {"scatter": 0.15},
    "misfires": {"misfires": 0.03},
}


@dataclass
class Apparatus:
    clean: Callable[[Array], float]
    read: Callable[[float], float]  # adds the detector's own noise
    start: Array
    options: dict[str, Any]
    width: Array | float  # of the peak, roughly

    def with_fault(self, sizes: dict[str, float], rng: Rng) -> Landscape:
        faults = Faults(**{field.name: 0.0 for field in fields(Faults)} | sizes)
        mechanism = Mechanism(faults, self.options.get("period"), self.start / self.width)
        light = Light(faults, len(self.start), rng)

        def measure(x: Array) -> float:
            mechanism.move(x / self.width)
            place = (mechanism.at_next_shot() + light.next_shift()) * self.width
            return self.read(light.detected(self.clean(place)))

        return Landscape(_each(self.clean), measure, self.start, self.options, unit=self.width)


def _each(one: Callable[[Array], float]) -> Signal:
    return lambda x: np.apply_along_axis(one, -1, np.asarray(x, float))[()]


def _noise(rng: Rng, added: float, relative: float = 0) -> Callable[[float], float]:
    return lambda signal: signal * rng.normal(1, relative) + rng.normal(0, added)


def fibre_coupling(rng: Rng) -> Apparatus:
    """A Gaussian beam into a fibre: two offsets in µm, two tilts in mrad, and the focus in µm."""
    waist, k = 2.5, TAU / 1.064

    def overlap(x: Array) -> float:
        a, b = 1 / waist**2, 1 / (waist**2 + 2j * x[4] / k)
        linear = 2 * a * x[:2] + 1j * k * x[2:4] / 1000
        return (
            abs(2 * b / (a + b) * np.exp(np.sum(linear**2 / (4 * (a + b)) - a * x[:2] ** 2))) ** 2
        )

    width = np.array([2.5, 2.5, 130, 130, 35])
    start, options = width * rng.uniform(-0.5, 0.5, 5), {"bounds": (-6 * width, 6 * width)}
    return Apparatus(overlap, _noise(rng, 0.005, 0.02), start, options, width)


def cavity(rng: Rng) -> Apparatus:
    """A cavity's transmission against its length and two tilts, which also change the length."""

    def airy(x: Array) -> float:
        phase = x[0] + 0.05 * x[1] + 0.02 * x[2] ** 2
        return np.exp(-(x[1] ** 2) - x[2] ** 2) / (1 + 100 * np.sin(phase / 2) ** 2)

    width = np.array([0.2, 1, 1])
    start = width * rng.uniform(-0.7, 0.7, 3)
    return Apparatus(airy, _noise(rng, 0.01), start, {"bounds": (-2, 2)}, width)


def pi_pulse(rng: Rng) -> Apparatus:
    """A qubit's flip against amplitude, detuning and chirp, counted over 300 trials."""

    def flipped(x: Array) -> float:
        state = np.array([1, 0j])
        for time in np.linspace(-0.45, 0.45, 10):
            drive, detuning = x[0] * np.pi, x[1] + 8 * x[2] * time
            rate = np.hypot(drive, detuning) + 1e-12
            turn = np.array([[detuning, drive], [drive, -detuning]]) / rate
            state = np.cos(rate / 20) * state - 1j * np.sin(rate / 20) * turn @ state
        return 0.02 + 0.96 * abs(state[1]) ** 2

    def counted(chance: float) -> float:
        return rng.binomial(300, np.clip(chance, 0, 1)) / 300

    start = np.array([0.8, 0.7, 0.1]) + rng.normal(0, 0.05, 3)
    options = {"bounds": ([0.2, -5, -1.5], [1.9, 5, 1.5])}
    return Apparatus(flipped, counted, start, options, np.array([0.5, 2, 1]))


def quadrupoles(rng: Rng) -> Apparatus:
    """A beam's RMS size in mm behind two thin quadrupoles."""

    def size(x: Array) -> float:
        total = 0.0
        for sign in 1, -1:
            transfer = np.eye(2)
            for strength, drift in (sign * x[0], 0.5), (-sign * x[1], 1.5):
                transfer = np.array([[1, drift], [0, 1]]) @ [[1, 0], [-strength, 1]] @ transfer
            total += np.square(transfer[0] * [1.0, 0.1]).sum()
        return np.sqrt(total)

    options = {"maximize": False, "bounds": (0.0, 3.0)}
    return Apparatus(size, _noise(rng, 0, 0.03), rng.uniform(0.8, 1.3, 2), options, 0.1)


def shims(rng: Rng) -> Apparatus:
    """An NMR line's height against eight shim currents."""
    x, y, z = rng.uniform(-1, 1, (3, 200)) * [[0.6], [0.6], [1]]
    shapes = np.array([x, y, z, z * z - 0.3, x * z, y * z, x * y, z**3 - 0.6 * z])
    shapes = shapes - shapes.mean(axis=1, keepdims=True)

    def height(currents: Array) -> float:
        return np.mean(1 / (1 + (currents @ shapes) ** 2))

    return Apparatus(height, _noise(rng, 0.004), rng.normal(0, 0.7, 8), {"bounds": (-10, 10)}, 1.0)


def deformable_mirror(rng: Rng) -> Apparatus:
    """Photons through a pinhole, behind a mirror with twelve overlapping actuators."""
    pupil, actuators = rng.uniform(-1, 1, (2, 300)), rng.uniform(-1, 1, (2, 12))
    influence = np.exp(-np.square(actuators[:, :, None] - pupil[:, None]).sum(axis=0) / 0.25)
    flat = rng.normal(0, 0.8, 12)

    def photons(volts: Array) -> float:
        return 40 + 3000 * abs(np.exp(1j * (volts - flat) @ influence).mean()) ** 2

    return Apparatus(photons, rng.poisson, np.zeros(12), {"bounds": (-8, 8)}, 1.0)


def atom_trap(rng: Rng) -> Apparatus:
    """Atoms caught against detuning, gradient, and two shim fields, with 8% scatter a load."""

    def atoms(x: Array) -> float:
        detuning, gradient = abs(x[0]), abs(x[1])
        cooling = detuning / (1 + detuning**2 / 6) ** 2 * gradient * np.exp(-gradient / 12)
        return 1e6 * cooling / (1 + (x[2] ** 2 + x[3] ** 2) / (0.05 * gradient + 0.1))

    width = np.array([1.5, 12, 0.7, 0.7])
    start = np.array([2.2, 8, 0.3, -0.3]) * rng.uniform(0.9, 1.1, 4)
    options = {"bounds": ([0.1, 1, -3, -3], [6, 40, 3, 3])}
    return Apparatus(atoms, _noise(rng, 0, 0.08), start, options, width)


def field_nulling(rng: Rng) -> Apparatus:
    """A magnetometer's |B| inside three skewed coils, with a gradient that none can cancel."""
    coils, ambient = np.eye(3) + rng.normal(0, 0.15, (3, 3)), rng.normal(0, 20, 3)

    def field(amperes: Array) -> float:
        return np.sqrt(4 + np.square(50 * coils @ amperes + ambient).sum())

    options = {"maximize": False, "bounds": (-2, 2)}
    return Apparatus(field, _noise(rng, 0.03), np.zeros(3), options, 0.04)


def variational_energy(rng: Rng) -> Apparatus:
    """The energy of three coupled spins in a transverse field, for a product of rotations."""

    def energy(angles: Array) -> float:
        z, x = np.cos(angles[:3]), np.sin(angles[:3]) * np.cos(angles[3:])
        return -(z[0] * z[1] + z[1] * z[2]) - 0.9 * x.sum() - 0.2 * z.sum()

    options = {"maximize": False, "period": TAU}
    return Apparatus(energy, _noise(rng, 0.04), rng.uniform(0.3, 1.2, 6), options, 1.0)


def matching_network(rng: Rng) -> Apparatus:
    """The power that an antenna reflects at 100 MHz, against farads and henries with no bounds."""

    def reflected(x: Array) -> float:
        impedance = 1 / (1 / 200 + 1j * TAU * 1e8 * x[0]) + 1j * TAU * 1e8 * x[1]
        return abs((impedance - 50) / (impedance + 50)) ** 2

    start, width = np.array([1.1e-11, 1.2e-7]) * rng.uniform(0.9, 1.1, 2), np.array([5e-12, 5e-8])
    return Apparatus(reflected, _noise(rng, 0.001), start, {"maximize": False}, width)


APPARATUS = (
    *(fibre_coupling, cavity, pi_pulse, quadrupoles, shims, deformable_mirror, atom_trap),
    *(field_nulling, variational_energy, matching_network),
)


def gaussian_fit(steps: Array, losses: Array, true: Array) -> tuple[bool, Array, Array]:
    """Whether it converged, the Hessian and its errors. The steps count from the true optimum."""
    n, size = len(true), np.std(losses)
    i, j = np.triu_indices(n)

    def matrix(entries: Array) -> Array:
        full = np.empty((n, n))
        full[i, j] = full[j, i] = entries
        return full

    def misses(p: Array) -> Array:
        top, bend, away = p[0], p[1], steps - p[2 : n + 2]
        drop = np.sum(away @ matrix(p[n + 2 :]) * away, axis=1) / 2
        return top + drop * exprel(np.minimum(-bend * drop, 50)) - losses / size

    start = np.r_[np.quantile(losses, 0.1) / size, 0.1, np.zeros(n), true[i, j] / size]
    fit = least_squares(misses, start, x_scale="jac", max_nfev=100)
    variance = 2 * fit.cost / (len(losses) - len(start))
    stderr = np.sqrt(variance * np.linalg.pinv(fit.jac.T @ fit.jac).diagonal())
    return fit.success, size * matrix(fit.x[n + 2 :]), size * matrix(stderr[n + 2 :])


def score(trusted: bool, matrix: Array, stderr: Array, true: Array) -> Score:
    error, claimed = np.linalg.norm([matrix - true, stderr], axis=(1, 2)) / np.linalg.norm(true)
    return trusted, error, claimed, np.mean(np.abs(matrix - true) <= 2 * stderr)


def trial(build: Callable[[Rng], Apparatus], fault: str, seed: int) -> tuple[Score, Score]:
    """Ours, and the peer's."""
    rng = np.random.default_rng([seed, *(build.__name__ + fault).encode()])
    case = build(rng).with_fault(FAULTS[fault], rng)
    options = {"evaluations": SHOTS_A_CONTROL * len(case.x0), "seed": int(rng.integers(2**32))}
    shots = []

    def measure(x: Array) -> float:
        shots.append([*x, case.measure(x)])
        return shots[-1][-1]

    result = learn_hessian(measure, case.x0, **case.options | options)
    units = np.outer(*[np.broadcast_to(case.unit, len(case.x0))] * 2)
    top, true = case.truth(result.optimum)
    ours = score(result.trusted, result.matrix * units, result.stderr * units, true * units)

    later = np.array(shots[len(shots) // 2 :])
    steps, losses = later[:, :-1] - top, later[:, -1] * (-1 if result.maximize else 1)
    if period := case.options.get("period"):
        steps = (steps + period / 2) % period - period / 2
    converged, matrix, stderr = gaussian_fit(steps / case.unit, losses, true * units)
    believed = converged and np.linalg.norm(stderr) < 0.25 * np.linalg.norm(matrix)
    return ours, score(believed, matrix, stderr, true * units)


def is_wrong(error: Any, claimed: Any) -> Any:
    """Of one trusted result, or of an array of them."""
    return error > np.maximum(0.03, 2.5 * claimed)


def summary(label: str, trials: Sequence[Score]) -> str:
    table = np.array(trials)
    _, error, claimed, covered = table[table[:, 0] > 0].T
    return (
        f"{label:18} {len(error)} of {len(table)} trusted, "
        f"{is_wrong(error, claimed).sum()} wrong; of those trusted, median error "
        f"{np.median(error):.1%}, claimed {np.median(claimed):.1%}, {covered.mean():.0%} within 2σ"
    )


def compared(label: str, trials: list[tuple[Score, Score]]) -> None:
    ours, peer = zip(*trials, strict=True)
    print(summary(label, ours), summary("  least squares", peer), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("-v", action="store_true", help="print each trial")
    args = parser.parse_args()
    trials: dict[str, list[tuple[Score, Score]]] = {fault: [] for fault in FAULTS}
    for fault, rows in trials.items():
        for build, seed in product(APPARATUS, range(args.first, args.first + args.seeds)):
            rows.append(trial(build, fault, seed))
            if args.v:
                print(" ", build.__name__, seed, *(f"{value:.3f}" for value in rows[-1][0]))
        compared(fault, rows)
    compared("all", [row for rows in trials.values() for row in rows])


if __name__ == "__main__":
    main()
