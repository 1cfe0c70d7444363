"""Focusing through a scattering medium: goal="optimum", beside phase stepping by hand.

    python benchmarks/many_phases.py [-n 256] [--passes 2] [--seeds 10]

By hand, half the controls, picked by a Hadamard pattern, are stepped by thirds of a turn, and left
at the top of the cosine that those three shots give. A pass does so for every pattern. Both methods
get the same shots. Each figure is a share of the ideal focus, without noise.
"""

import argparse
from collections.abc import Callable

import numpy as np
from scipy.linalg import hadamard

from focal_orch import learn_hessian

TAU = 2 * np.pi
THIRDS = TAU * np.arange(3) / 3
Signal = Callable[[np.ndarray], float]
# From the intensity, in units of the mean speckle, to the reading before its noise.
DETECTORS: dict[str, Callable[[float, np.random.Generator], float]] = {
    "linear": lambda light, rng: light,
    "two-photon": lambda light, rng: light**2,
    "3% misfires": lambda light, rng: light * (rng.random() > 0.03),
    "noise of one speckle": lambda light, rng: light + rng.normal(),
}


def by_hand(read: Signal, patterns: np.ndarray) -> np.ndarray:
    phases = np.zeros(patterns.shape[1])
    for pattern in patterns:
        readings = [read(phases + step * pattern) for step in THIRDS]
        phases += np.angle(readings @ np.exp(1j * THIRDS)) * pattern
    return phases


def trial(detector: str, patterns: np.ndarray, seed: int) -> list[float]:
    rng, n = np.random.default_rng([1, seed]), patterns.shape[1]
    paths = rng.normal(0, np.sqrt(0.5 / n), (n, 2)) @ [1, 1j]

    def light(phases: np.ndarray) -> float:
        return float(abs(paths @ np.exp(1j * phases)) ** 2)

    def read(phases: np.ndarray) -> float:
        return DETECTORS[detector](light(phases), rng) * rng.normal(1, 0.02) + rng.normal(0, 0.05)

    shots = len(THIRDS) * len(patterns)
    ours = learn_hessian(read, [0] * n, evaluations=shots, period=TAU, goal="optimum", seed=seed)
    return [light(x) / np.abs(paths).sum() ** 2 for x in (ours.optimum, by_hand(read, patterns))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=256)
    parser.add_argument("--passes", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    halves = hadamard(2 ** int(np.ceil(np.log2(args.n))))[1:, : args.n] < 0
    patterns = np.tile(halves, (args.passes, 1))
    print(f"{args.n} phases, {len(THIRDS) * len(patterns):,} shots: median (worst)")
    print(f"{'detector':22}{'ours':15}by hand")
    for detector in DETECTORS:
        shares = np.array([trial(detector, patterns, seed) for seed in range(args.seeds)]).T
        cells = (f"{np.median(each):.3f} ({each.min():.3f})" for each in shares)
        print(f"{detector:22}" + "  ".join(cells), flush=True)


if __name__ == "__main__":
    main()
