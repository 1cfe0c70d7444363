"""How often `fit_hessian` is trusted, and how often wrongly, on good and poor scans. All simulated.

    python benchmarks/foreign_data.py --first 1000 --count 400
    python benchmarks/foreign_data.py --plain --count 60   # 7 × 7 × 7 grids, and pycma's traces

Each seed makes a peak, a way of scanning it, a noise and perhaps a fault. A trusted result is wrong
if its error, in the Frobenius norm, is above both 3% and 2.5 times the claimed one.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from focal_orch import fit_hessian

Array = np.typing.NDArray[Any]

# Of q = xᵀHx / 2 and the whitened step u. Each has the value 1 and the Hessian H at its top.
SHAPES: dict[str, Callable[[float, Array], float]] = {
    "gaussian": lambda q, u: np.exp(-q),
    "lorentzian": lambda q, u: 1 / (1 + q),
    "parabola": lambda q, u: 1 - q,
    "sech²": lambda q, u: np.cosh(min(np.sqrt(q), 50)) ** -2,
    "sinc²": lambda q, u: np.prod(np.sinc(np.sqrt(1.5) * u / np.pi) ** 2),
    "skewed": lambda q, u: np.exp(-np.sum(np.expm1(np.minimum(0.6 * u, 9)) - 0.6 * u) / 0.36),
    "bent": lambda q, u: np.exp(-q + u[0] ** 2 / 2 - (u[0] + 0.3 * u[1:] @ u[1:]) ** 2 / 2),
    "rounded cone": lambda q, u: 1.3 - 0.3 * np.sqrt(1 + q / 0.15),
    "halo": lambda q, u: (np.exp(-q / 0.6) + np.exp(-q / 3)) / 2,
    "pedestal": lambda q, u: 0.6 + 0.4 * np.exp(-q / 0.4),
}
FAULTS = ("none", "none", "none", "trend", "swing", "walk", "slow detector", "spikes")


class Experiment:
    """Controls are in units of about a peak's width, from its top."""

    def __init__(self, rng: np.random.Generator, plain: bool = False) -> None:
        self.rng, self.n = rng, int(rng.choice([1, 2, 3, 4, 6], p=[0.05, 0.3, 0.45, 0.15, 0.05]))
        self.shape, self.fault = str(rng.choice(list(SHAPES))), str(rng.choice(FAULTS))
        self.noise = rng.choice([0.001, 0.003, 0.01, 0.01, 0.03])
        if plain:
            self.n, self.shape, self.fault, self.noise = 3, "gaussian", "none", 0.01
        axes = np.linalg.qr(rng.standard_normal((self.n, self.n)))[0]
        self.root = axes * np.exp(rng.uniform(-0.6, 0.6, self.n))
        self.size, self.phase = rng.uniform(0.3, 1), rng.uniform(0, 2 * np.pi)
        self.walk = np.cumsum(rng.standard_normal(5000))
        self.points: list[Array] = []
        self.values: list[float] = []
        self.length, self.held = 1, 0.0

    def measure(self, point: Array) -> float:
        u, shot = point @ self.root, len(self.values)
        value, time = SHAPES[self.shape](u @ u / 2, u), shot / self.length
        if self.fault == "trend":
            value *= 1 - 0.15 * self.size * (time - 0.5)
        elif self.fault == "swing":
            value *= 1 + 0.05 * self.size * np.sin(7 * time + self.phase)
        elif self.fault == "walk":
            walk = self.walk[: self.length]
            value += 0.03 * self.size * (self.walk[shot] - walk.mean()) / walk.std()
        elif self.fault == "slow detector":
            value = self.held = value + 0.4 * self.size * (self.held - value) * (shot > 0)
        elif self.fault == "spikes" and self.rng.random() < 0.02:
            value = self.rng.choice([0, value + 0.5])
        self.points.append(np.array(point))
        self.values.append(value + self.noise * self.rng.standard_normal())
        return self.values[-1]

    def visit(self, points: Array) -> None:
        self.length = len(points)
        for point in points:
            self.measure(point)

    def start(self, length: int) -> Array:
        self.length = length
        return self.rng.uniform(-1.2, 1.2, self.n) / np.sqrt(self.n / 2)


def grid(lab: Experiment, half: float, count: int = 0, shift: float = 0.2) -> None:
    rng, n = lab.rng, lab.n
    count = count or rng.choice({1: [21, 51], 2: [7, 11, 20], 3: [5, 7, 10], 4: [5, 6], 6: [3]}[n])
    count = min(count, int(1500 ** (1 / n)))
    index = np.indices([count] * n).reshape(n, -1).T
    if rng.random() < 0.5:
        turns = np.arange(len(index))[:, None] // count ** np.arange(n, 0, -1)
        index = np.where(turns % 2, count - 1 - index, index)
    lab.visit(half * (2 * index / (count - 1) - 1 + shift * rng.uniform(-1, 1, n)))


def scatter(lab: Experiment, shift: float = 0.0) -> None:
    points = lab.rng.uniform(-1, 1, (lab.rng.choice([60, 200, 600]), lab.n))
    points[:, 0] += shift
    lab.visit(points * lab.rng.uniform(0.5, 2.5))


def lines(lab: Experiment) -> None:
    centre, way = lab.rng.normal(0, 0.2, lab.n), np.linspace(-1.5, 1.5, 31)[:, None]
    axes = np.eye(lab.n) if lab.rng.random() < 0.5 else lab.rng.standard_normal((1, lab.n))
    lab.visit(np.vstack([centre + way * axis for axis in axes]))


def coordinate_search(lab: Experiment) -> None:
    point = lab.start(4 * lab.n * 11)
    for axis in np.tile(np.eye(lab.n), (4, 1)):
        point = max(point + np.linspace(-1, 1, 11)[:, None] * axis, key=lab.measure)


def nelder_mead(lab: Experiment) -> None:
    start = lab.start(200)
    simplex = np.vstack([start, start + 0.6 * np.eye(lab.n)])
    options = {"maxfev": 200, "initial_simplex": simplex, "xatol": 0, "fatol": 0}
    minimize(lambda x: -lab.measure(x), start, method="Nelder-Mead", options=options)


def pycma(lab: Experiment) -> None:
    if lab.n == 1:  # which pycma does not support
        return nelder_mead(lab)
    with warnings.catch_warnings(action="ignore"):
        import cma
    options = {"seed": int(lab.rng.integers(1, 2**31)), "verbose": -9}
    search = cma.CMAEvolutionStrategy(lab.start(600), lab.rng.uniform(0.3, 1), options)
    while len(lab.values) < 600:
        points = search.ask()
        search.tell(points, [-lab.measure(point) for point in points])


SCANS: dict[str, Callable[[Experiment], None]] = {
    "grid": lambda lab: grid(lab, lab.rng.uniform(0.8, 2)),
    "coarse grid": lambda lab: grid(lab, lab.rng.uniform(0.6, 2), lab.rng.choice([3, 4, 5])),
    "narrow grid": lambda lab: grid(lab, lab.rng.uniform(0.1, 0.5)),
    "wide grid": lambda lab: grid(lab, lab.rng.uniform(2.5, 6)),
    "off-centre grid": lambda lab: grid(lab, lab.rng.uniform(0.8, 2), shift=1.3),
    "random": scatter,
    "one-sided": lambda lab: scatter(lab, lab.rng.uniform(0.8, 1.4)),
    "lines": lines,
    "coordinate search": coordinate_search,
    "Nelder-Mead": nelder_mead,
    "pycma": pycma,
}

PLAIN = {"7 × 7 × 7 grid": lambda lab: grid(lab, lab.rng.uniform(0.8, 2), 7), "pycma": pycma}


def trial(seed: int, plain: bool = False) -> tuple[str, Experiment, Any, float]:
    """The scan, the experiment, the result and its real error."""
    scans = PLAIN if plain else SCANS
    lab, scan = Experiment(np.random.default_rng(seed), plain), list(scans)[seed % len(scans)]
    scans[scan](lab)
    result, truth = fit_hessian(lab.points, lab.values), lab.root @ lab.root.T
    return scan, lab, result, float(np.linalg.norm(result.matrix - truth) / np.linalg.norm(truth))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="seed")
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--plain", action="store_true", help="a Gaussian of three, with 1%% noise")
    args = parser.parse_args()
    rows = defaultdict(list)
    for seed in range(args.first, args.first + args.count):
        scan, lab, result, error = trial(seed, args.plain)
        wrong = result.trusted and error > max(0.03, 2.5 * result.error)
        if wrong:
            print(
                f"Wrong: seed {seed}, {scan} of {lab.n}, {lab.shape}, fault {lab.fault}, "
                f"error {error:.1%}, claimed {result.error:.1%}"
            )
        for name in scan, "all":
            rows[name].append((result.trusted, wrong, error, result.error))
    print(f"{'scan':20}  sets trusted wrong <10%  median error, and claimed, if trusted")
    for name in filter(rows.get, [*(PLAIN if args.plain else SCANS), "all"]):
        table = np.array(rows[name])
        trusted = table[table[:, 0] > 0]
        error, claimed = np.median(trusted[:, 2:], axis=0) if len(trusted) else (np.nan, np.nan)
        counts = f"{len(table):5} {len(trusted):7} {int(table[:, 1].sum()):5}"
        print(f"{name:20} {counts} {(table[:, 2] < 0.1).sum():4}  {error:6.1%} {claimed:6.1%}")


if __name__ == "__main__":
    main()
