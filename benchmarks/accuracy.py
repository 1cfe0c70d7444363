"""The Hessian's error, beside the paper's method, pycma and finite differences. All simulated.

    python benchmarks/accuracy.py varied     # fourteen landscapes, at 30,000 evaluations
    python benchmarks/accuracy.py benches    # through the plan, the simulated benches and a store

The error is that of the whole matrix, in the Frobenius norm; each figure is a median over seeds.
The rivals get help that the survey does not: both covariances are rescaled to fit the truth best,
and the differences start on the true optimum and use whichever step turns out best.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from landscapes import VARIED, Array, Landscape

from focal_orch import HessianResult, learn_hessian

BUDGET = 30_000
Scores = dict[str, float]


def error(case: Landscape, matrix: Array, near: Array, rescale: bool = False) -> float:
    units = np.outer(*[np.broadcast_to(case.unit, len(near))] * 2)
    found, true = matrix * units, case.truth(near)[1] * units
    if rescale:
        found = found * np.vdot(found, true) / np.vdot(found, found)
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def judge(case: Landscape, result: HessianResult) -> Scores:
    """A fit's error, and how honest it was about it."""
    assert result.stderr is not None
    units = np.outer(*[np.broadcast_to(case.unit, len(case.x0))] * 2)
    misses = result.matrix - case.truth(result.optimum)[1]
    return {
        "survey": error(case, result.matrix, result.optimum),
        "claimed/real": np.linalg.norm(result.stderr * units) / np.linalg.norm(misses * units),
        "within 2σ": np.mean(np.abs(misses) <= 2 * result.stderr),
        "trusted": float(result.trusted),
    }


def survey(case: Landscape, budget: int, seed: int) -> Scores:
    options = case.options | {"evaluations": budget, "seed": seed}
    return judge(case, learn_hessian(case.measure, case.x0, **options))


def paper(case: Landscape, budget: int, seed: int) -> Scores:
    options = case.options | {"evaluations": budget, "seed": seed}
    result = learn_hessian(case.measure, case.x0, survey=0, **options)
    return {"paper": error(case, result.matrix, result.optimum, rescale=True)}


def intervals(case: Landscape) -> Array:
    low, high = case.options.get("bounds", (0, case.options.get("period", 1)))
    return np.broadcast_to(np.subtract(high, low), len(case.x0))


def pycma_steps(case: Landscape, budget: int, seed: int) -> Iterator[tuple[int, Array, Any]]:
    """After each generation: the shots so far, the mean, and a function that gives the matrix."""
    with warnings.catch_warnings(action="ignore"):
        import cma
    unit, sign = intervals(case), -1 if case.options.get("maximize", True) else 1
    search = cma.CMAEvolutionStrategy(case.x0 / unit, 0.075, {"seed": seed + 1, "verbose": -9})

    def matrix() -> Array:
        scales = unit * search.sigma_vec.scaling
        return np.linalg.pinv(search.sm.C) / np.outer(scales, scales)

    while search.countevals + search.popsize <= budget:
        points = search.ask()
        search.tell(points, [sign * float(case.measure(u * unit)) for u in points])
        yield search.countevals, search.mean * unit, matrix
        if {"conditioncov", "noeffectaxis", "tolx"} & search.stop().keys():
            break


def pycma(case: Landscape, budget: int, seed: int) -> Scores:
    *_, (_, mean, matrix) = pycma_steps(case, budget, seed)
    return {"pycma": error(case, matrix(), mean, rescale=True)}


def differences(case: Landscape, budget: int, seed: int) -> Scores:
    """Four points an entry, repeated as often as the budget allows."""
    n, sign = len(case.x0), -1 if case.options.get("maximize", True) else 1
    repeats = budget // (2 * n * (n + 1))
    if not repeats:
        return {"differences": np.nan}
    options = case.options | {"evaluations": 6000, "seed": seed, "survey": 0}
    optimum = case.truth(learn_hessian(case.clean, case.x0, **options).optimum)[0]
    i, j = np.triu_indices(n)

    def attempt(share: float) -> float:
        widths = share * intervals(case)
        steps, matrix = np.diag(widths), np.zeros((n, n))
        for a, b in [(1, 1), (1, -1), (-1, 1), (-1, -1)] * repeats:
            points = optimum + a * steps[i] + b * steps[j]
            matrix[i, j] += a * b * np.array([case.measure(x) for x in points])
        matrix[j, i] = matrix[i, j]
        return error(case, sign * matrix / (4 * repeats * np.outer(widths, widths)), optimum)

    widest = 0.4 if "bounds" in case.options else 0.2
    return {"differences": min(attempt(widest / 2**k) for k in range(0, 4 if n > 30 else 9))}


def through_the_store(name: str, seed: int) -> Scores:
    from bluesky import RunEngine

    from focal_orch import open_store, recover_hessian
    from focal_orch.devices import simulated_bench
    from focal_orch.plans import focal

    extra = {"noise": 0.025, "shifted": True} if name == "ellipse" else {"noise": 0.01}
    bench = simulated_bench(name, n=80, seed=seed, **extra)
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        plan = focal(
            bench.detectors, bench.controls, evaluations=30_000, seed=seed, **bench.options
        )
        (uid,) = RunEngine()(plan, store)
        result = recover_hessian(store.catalog[uid])
    case = Landscape(bench.true_signal, bench.true_signal, result.optimum, bench.options)
    return judge(case, result)


def row(label: str, runs: list[Scores]) -> None:
    scores = {key: float(np.median([run[key] for run in runs])) for key in runs[0]}
    scores["trusted"] = sum(run["trusted"] for run in runs)
    scores["worst"] = max(run["survey"] for run in runs)
    print(
        f"{label:24}",
        *(f"{key} {value:.3g}" for key, value in scores.items()),
        sep="  ",
        flush=True,
    )


def compare(name: str, build: Callable[[Any], Landscape], budget: int, seeds: int) -> None:
    runs: list[Scores] = [{} for _ in range(seeds)]
    for seed, scores in enumerate(runs):
        for method in (survey, paper, pycma, differences):
            scores |= method(build(np.random.default_rng(seed)), budget, seed)
    row(f"{name} {budget}", runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=["varied", "benches"])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    if args.suite == "varied":
        for name, build in VARIED.items():
            compare(name, build, BUDGET, args.seeds)
    else:
        for name in ("shg", "rubidium", "ellipse"):
            row(name, [through_the_store(name, seed) for seed in range(args.seeds)])


if __name__ == "__main__":
    main()
