"""What a warm start and a basis regain in few shots, beside a search from nothing. Simulated.

    python benchmarks/next_morning.py [--seeds 10]

Overnight the optimum moves and the laser loses a fifth. Each figure is the share of today's best
signal at the setting that a run with goal="optimum" ends on. The noise is 1% of the first day's.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from focal_orch import Basis, learn_hessian
from focal_orch.physics import SHG, Laser

Signal = Callable[[np.ndarray], Any]
PHASES = {"period": 2 * np.pi}


def noisy(signal: Signal, moved: Any, gain: float, rng: np.random.Generator) -> Signal:
    return lambda x: gain * signal(x + moved) + rng.normal(0, 0.01)


def mornings(rng: np.random.Generator) -> Iterator[tuple[str, Signal, Any, int, Any, dict]]:
    """A name, the signal, its move, the budget, the start, and the aid with the other keywords."""
    widths = np.linalg.qr(rng.standard_normal((4, 4)))[0] * [0.3, 0.6, 1, 1.5]

    def beam(x: np.ndarray) -> float:
        return np.exp(-np.square(np.linalg.solve(widths, x)).sum() / 2)

    first = learn_hessian(noisy(beam, 0, 1, rng), np.zeros(4), evaluations=240, bounds=(-9, 9))
    aid = {"prior": first, "bounds": (-9, 9)}
    yield "4 motors, knocked", beam, widths @ rng.choice([-0.6, 0.6], 4), 20, first.optimum, aid

    pulse, chirp = SHG(80).signal, Basis.dispersion(Laser().wavelengths(80)).matrix[:, 0]
    first = learn_hessian(noisy(pulse, 0, 1, rng), np.zeros(80), evaluations=5000, **PHASES)
    aid = {"prior": first, **PHASES}
    yield "80 phases, 200 fs² more", pulse, 200 * chirp, 30, first.optimum, aid
    yield "80 phases, 0.25 rad each", pulse, rng.normal(0, 0.25, 80), 480, first.optimum, aid

    basis = Basis.dispersion(Laser().wavelengths(640), orders=(2, 3, 4))
    moved = basis.matrix @ (rng.uniform(-1, 1, 3) * [1500, 2e4, 2e5])
    yield (
        "640 pixels, by a basis",
        SHG(640).signal,
        moved,
        100,
        np.zeros(640),
        {"basis": basis, **PHASES},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    rows: dict[str, list[list[float]]] = {}
    for seed in range(parser.parse_args().seeds):
        for name, signal, moved, shots, start, aid in mornings(rng := np.random.default_rng(seed)):
            plain = {key: value for key, value in aid.items() if key not in ("prior", "basis")}
            today, ends = noisy(signal, moved, 0.8, rng), [start]
            for keywords in plain, aid:
                found = learn_hessian(today, start, evaluations=shots, goal="optimum", **keywords)
                ends.append(found.setting)
            rows.setdefault(f"{name}, {shots} shots", []).append([signal(x + moved) for x in ends])
    print(f"{'median':38}{'before':>7}{'without':>9}{'with':>7}{'its worst':>11}")
    for name, shares in rows.items():
        figures = *np.median(shares, axis=0), np.min(shares, axis=0)[2]
        print("{:38}{:7.3f}{:9.3f}{:7.3f}{:11.3f}".format(name, *figures))


if __name__ == "__main__":
    main()
