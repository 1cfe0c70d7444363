"""Shots to regain the optimum of simulated rubidium after a knock: reduced basis and full search.

    python benchmarks/reduced_basis.py [-n 80] [--hessians 2] [--knocks 5] [--size 0.25]

A knock adds independent Gaussian phases, of RMS --size, to all controls. The optimum is regained
once the noiseless signal at a method's own best estimate is within 1% of what it was before.

`reoptimise` runs on its defaults under a RunEngine, and is charged all its shots. Its rivals, a
default search and a survey in all controls, start from the old optimum too, and are stopped the
moment that they get there, which a real user could not know.
"""

import argparse
import contextlib
import io
from typing import Any

import numpy as np
from bluesky import RunEngine

from focal_orch import Focal, HessianResult, learn_hessian
from focal_orch.devices import simulated_bench
from focal_orch.physics import Rubidium
from focal_orch.plans import reoptimise

NOISE = 0.01
REGAINED = 0.99


def rival_shots(old: HessianResult, bench: Any, goal: float, seed: int, **options: Any) -> float:
    rng = np.random.default_rng([1, seed])
    search = Focal(old.optimum, evaluations=30_000, period=2 * np.pi, seed=seed, **options)
    while len(points := search.ask()):
        # A survey moves its centre as it plans a batch, whose first shot is on it.
        centres = [g.mean for g in search.generations[-1:]] + [points[0]]
        if bench.true_signal(centres).max() >= goal:
            return search.evaluations
        search.tell(bench.true_signal(points) + rng.normal(0, NOISE, len(points)))
    return np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=80)
    parser.add_argument("--evaluations", type=int, default=30_000, help="for each Hessian")
    parser.add_argument("--hessians", type=int, default=2)
    parser.add_argument("--knocks", type=int, default=5, help="for each Hessian")
    parser.add_argument("--size", type=float, default=0.25, help="in radians")
    args = parser.parse_args()
    engine = RunEngine(call_returns_result=True)
    rows = []
    print("seed  modes  knocked  after   reoptimise  search  survey")
    for first in range(args.hessians):
        atom = Rubidium(args.n, noise=NOISE, seed=first)
        old = learn_hessian(
            atom, np.zeros(args.n), evaluations=args.evaluations, period=2 * np.pi, seed=first
        )
        for seed in range(first * args.knocks, (first + 1) * args.knocks):
            bench = simulated_bench("rubidium", args.n, NOISE, seed)
            before = bench.true_signal(old.optimum)
            bench.disturb(np.random.default_rng([0, seed]).normal(0, args.size, args.n))
            counts: list[int] = []
            with contextlib.redirect_stdout(io.StringIO()):
                found = engine(
                    reoptimise(old, bench.detectors, bench.controls),
                    {"stop": lambda _, doc, c=counts: c.append(doc["num_events"]["primary"])},
                ).plan_result
            knocked, after = bench.true_signal([old.optimum, found["optimum"]]) / before
            rivals = [rival_shots(old, bench, REGAINED * before, seed, survey=s) for s in (None, 1)]
            rows.append([after, counts[0], *rivals])
            print(
                f"{seed:>4}  {old.rank:>5}  {knocked:>7.3f}  "
                + "{:.3f}  {:>11.0f}  {:>6.0f}  {:>6.0f}".format(*rows[-1]),
                flush=True,
            )
    signals, reduced, *rivals = np.array(rows).T
    regained = signals >= REGAINED
    print(f"reoptimise regained {regained.sum()} of {len(rows)}; its worst was {signals.min():.3f}")
    for name, shots in zip(("search", "survey"), rivals, strict=True):
        share = np.where(regained, reduced / shots, np.inf)
        print(
            f"share of the {name}'s shots: median {np.median(share):.3f}; "
            f"a fifth or less in {(share <= 0.2).sum()} of {len(rows)}"
        )


if __name__ == "__main__":
    main()
