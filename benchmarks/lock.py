"""The signal that a lock loses on a simulated drifting optimum, beside tuned extremum seeking.

    python benchmarks/lock.py [--seeds 10] [--shots 4000] [CASE ...]

The loss is the mean over all shots, so it counts the dither. Every method meets the same drift and
1% noise. Extremum seeking wiggles each control at a frequency of its own, and follows the part of
the signal that keeps time with it. It is given the best of 225 pairs of amplitude and gain, chosen
afterwards by the true loss, which no lab could do. The lock is given a first day's result.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from bluesky import RunEngine

from focal_orch import learn_hessian
from focal_orch.devices import SLM, Photodiode
from focal_orch.physics import SHG
from focal_orch.plans import lock

NOISE = 0.01
AMPLITUDES, GAINS = np.meshgrid(np.geomspace(0.003, 0.4, 15), np.geomspace(1e-4, 1, 15))


@dataclass
class Night:
    signal: Callable[[np.ndarray], np.ndarray]  # of rows of distances from the optimum
    path: np.ndarray  # the optimum at each shot
    first_day: int  # shots
    limit: float = np.nan


def motors(rng: np.random.Generator, shots: int, walk: float, slide: float = 0.0) -> Night:
    """Six coupled motors, whose peak's widths differ fivefold. The rates are in widths a shot."""
    widths = np.linalg.qr(rng.standard_normal((6, 6)))[0] * np.geomspace(0.1, 0.5, 6)
    steps = walk * rng.standard_normal((shots, 6)) + slide * rng.standard_normal(6) / np.sqrt(6)
    inverse = np.linalg.inv(widths)
    return Night(
        lambda x: np.exp(-np.square(x @ inverse.T).sum(axis=-1) / 2),
        np.cumsum(steps, axis=0) @ widths.T,
        900,
        np.nan if slide else 1.5 * 6 * (NOISE * walk / 2) ** (2 / 3),
    )


def shaper(rng: np.random.Generator, shots: int) -> Night:
    """Second harmonic on 32 phases, whose chirp and third order wander."""
    place = np.linspace(-1, 1, 32)
    steps = rng.standard_normal((shots, 2)) * 0.03 @ [place**2, place**3]
    return Night(SHG(32).signal, np.cumsum(steps, axis=0), 3000)


CASES = {
    "slow": lambda rng, shots: motors(rng, shots, 0.001),
    "medium": lambda rng, shots: motors(rng, shots, 0.005),
    "fast": lambda rng, shots: motors(rng, shots, 0.015),
    "steady slide": lambda rng, shots: motors(rng, shots, 0, 0.001),
    "shaper": shaper,
}


def wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def seeking(night: Night, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The mean loss for each pair of amplitude and gain."""
    amplitudes, gains, n = AMPLITUDES.reshape(-1, 1), GAINS.reshape(-1, 1), len(start)
    frequencies = np.pi * (0.5 + 0.45 * (np.arange(n) + 0.5) / n)  # None is twice another.
    phases, centres = rng.uniform(0, 2 * np.pi, n), np.tile(start, (AMPLITUDES.size, 1))
    mean, total = night.signal(centres), np.zeros(AMPLITUDES.size)
    for shot, top in enumerate(night.path):
        wave = np.sin(frequencies * shot + phases)
        signal = night.signal(centres + amplitudes * wave - top)
        change = signal + rng.normal(0, NOISE) - mean
        centres += gains * 2 * change[:, None] * wave / amplitudes
        mean, total = mean + 0.05 * change, total + 1 - signal
    return total / len(night.path)


def locked(night: Night, rng: np.random.Generator, seed: int) -> tuple[float, np.ndarray]:
    """The mean loss, and the first day's optimum."""
    n, delivered = night.path.shape[1], []
    first = learn_hessian(
        lambda x: night.signal(wrapped(x)) + rng.normal(0, NOISE),
        np.zeros(n),
        evaluations=night.first_day,
        period=2 * np.pi,
        seed=seed,
    )
    shown = np.zeros(n)

    def write(levels: np.ndarray) -> None:
        shown[:] = levels / 2**24 * 2 * np.pi

    def read() -> float:
        top = night.path[len(delivered)]
        delivered.append(night.signal(wrapped(shown - top)))
        return delivered[-1] + rng.normal(0, NOISE)

    devices = [Photodiode(read)], SLM(write, n=n, pixels=n, bits=24)
    RunEngine()(lock(first, *devices, evaluations=len(night.path), x0=first.optimum, seed=seed))
    return 1 - float(np.mean(delivered)), wrapped(first.optimum)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--shots", type=int, default=4000)
    args = parser.parse_args()
    print(f"{'median loss':14}{'no lock':>9}{'seeking':>9}{'lock':>8}{'its worst':>11}{'limit':>8}")
    for name in args.cases or CASES:
        unlocked, rivals, ours = [], [], []
        for seed in range(args.seeds):
            night = CASES[name](rng := np.random.default_rng(seed), args.shots)
            loss, start = locked(night, rng, seed)
            ours.append(loss)
            rivals.append(seeking(night, start, rng))
            unlocked.append(1 - night.signal(start - night.path).mean())
        figures = np.median(unlocked), np.median(rivals, axis=0).min(), np.median(ours), max(ours)
        limit = f"{night.limit:8.2%}" if night.limit > 0 else ""
        print("{:14}{:9.2%}{:9.2%}{:8.2%}{:11.2%}".format(name, *figures) + limit, flush=True)


if __name__ == "__main__":
    main()
