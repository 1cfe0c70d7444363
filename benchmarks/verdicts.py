"""How often the verdicts and error bars are right, over many simulated runs.

python benchmarks/verdicts.py [--runs 200]
"""

import argparse

import numpy as np
from apparatus import is_wrong
from landscapes import Array

from focal_orch import HessianResult, learn_hessian
from focal_orch.hessian import compare

TRUE = np.array([[3.0, 0.8, 0], [0.8, 1.5, -0.3], [0, -0.3, 1]])
START = [0.3, -0.3, 0.4]
HALO = np.array([0.1, 0.5, 3, 15])


def drop(x: Array) -> float:
    return float(x @ TRUE @ x / 2)


def lorentzian(seed: int) -> HessianResult:
    rng = np.random.default_rng(seed)

    def shot(x: Array) -> float:
        return 1 / (1 + drop(x)) + rng.normal(0, 0.02)

    return learn_hessian(shot, START, evaluations=900, bounds=(-4, 4), seed=seed)


def core_on_a_halo(seed: int) -> HessianResult:
    rng = np.random.default_rng(seed)

    def shot(x: Array) -> float:
        return float(np.mean(1 / (1 + HALO * drop(x))) * rng.normal(1, 0.15))

    return learn_hessian(shot, START, evaluations=600, bounds=(-10, 10), seed=seed)


def wrong(result: HessianResult, true: Array) -> bool:
    error = np.linalg.norm(result.matrix - true) / np.linalg.norm(true)
    return bool(result.trusted and is_wrong(error, result.error))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs

    plain = [result for result in map(lorentzian, range(runs)) if result.trusted]
    within = np.mean([np.abs(result.matrix - TRUE) < 2 * result.stderr for result in plain])
    print(f"A plain peak: {len(plain)} of {runs} trusted,", end=" ")
    print(f"{sum(wrong(result, TRUE) for result in plain)} wrong,", end=" ")
    print(f"{within:.0%} of the entries within two error bars")
    alarms = [bool(compare(*pair).changed) for pair in zip(plain[::2], plain[1::2], strict=False)]
    print(f"Two runs of that peak: {sum(alarms)} false alarms in {len(alarms)} comparisons")
    hidden = [core_on_a_halo(seed) for seed in range(runs)]
    print(
        f"A core on a halo: {sum(result.trusted for result in hidden)} of {runs} trusted,", end=" "
    )
    print(f"{sum(wrong(result, HALO.mean() * TRUE) for result in hidden)} wrong")


if __name__ == "__main__":
    main()
