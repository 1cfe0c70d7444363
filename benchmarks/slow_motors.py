"""What a few slow motors get from few shots, in lab minutes, beside three other methods.

    python benchmarks/slow_motors.py [--seeds N]           # the plot; it needs the extra `peers`
    python benchmarks/slow_motors.py --table [--seeds N]   # ten experiments, and our own time

All is simulated. A shot takes 2 s, a motor takes 20 s for its peak's width, and all move at once.
Each method's own computing time counts too. The optimisers' Hessians are fitted by `fit_hessian`.
The finite differences start on the true optimum, and use whichever step turns out best.
"""

import argparse
import logging
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import differences
from apparatus import APPARATUS, Apparatus, fibre_coupling, is_wrong
from landscapes import Array, Landscape, Rng
from matplotlib.figure import Figure

from focal_orch import fit_hessian, learn_hessian

SHOT_SECONDS, WIDTH_SECONDS = 2.0, 20.0
BUDGETS = (14, 21, 28, 42, 60, 84, 120, 180, 240, 360)
BAYESIAN_SHOTS = 84  # It is slow to think.
TOP, GOOD = 0.98, 0.1  # a signal, and an error of the Hessian
PLOT = Path("slow-motors.png")


class Lab:
    """A landscape that keeps its shots, and the lab's clock."""

    def __init__(self, build: Callable[[Rng], Apparatus], seed: int) -> None:
        rng = np.random.default_rng([seed, *build.__name__.encode()])
        self.case: Landscape = build(rng).with_fault({}, rng)
        self.points, self.values, self.minutes = [self.case.x0], [], [0.0]
        self.computing, self._since = 0.0, time.process_time()

    def __call__(self, point: Array) -> float:
        self.computing += (thought := time.process_time() - self._since)
        travel = np.max(np.abs(point - self.points[-1]) / self.case.unit)
        self.minutes.append(
            self.minutes[-1] + (thought + SHOT_SECONDS + WIDTH_SECONDS * travel) / 60
        )
        self.points.append(np.array(point))
        self.values.append(self.case.measure(self.points[-1]))
        self._since = time.process_time()
        return self.values[-1]

    def error(self, result: Any, near: Array) -> tuple[float, float]:
        """The true one, and the claimed one."""
        units = np.outer(*[np.broadcast_to(self.case.unit, len(near))] * 2)
        true = self.case.truth(near)[1] * units
        sizes = np.linalg.norm([result.matrix * units - true, result.stderr * units], axis=(1, 2))
        return tuple(np.nan_to_num(sizes / np.linalg.norm(true), nan=np.inf))


def ours(seed: int) -> list[tuple[float, float, float]]:
    """For each budget: the minutes, the signal at the setting found, and the Hessian's error."""
    rows = []
    for budget in BUDGETS:
        lab = Lab(fibre_coupling, seed)
        result = learn_hessian(lab, lab.case.x0, evaluations=budget, seed=seed, **lab.case.options)
        error = lab.error(result, 0 * result.optimum)[0]
        rows.append((lab.minutes[-1], lab.case.clean(result.optimum), error))
    return rows


def read_off(lab: Lab, most: int = BUDGETS[-1]) -> list[tuple[float, float, float]]:
    """The same on the way through one run. It ends on its best shot, or on a trusted fit's top."""
    rows = []
    for budget in (budget for budget in BUDGETS if budget <= most):
        points, values = np.array(lab.points[1 : budget + 1]), lab.values[:budget]
        fit = fit_hessian(points, values)
        end = fit.optimum if fit.trusted else points[np.argmax(values)]
        rows.append((lab.minutes[len(values)], lab.case.clean(end), lab.error(fit, 0 * end)[0]))
    return rows


def bobyqa(seed: int) -> list[tuple[float, float, float]]:
    import pybobyqa

    lab = Lab(fibre_coupling, seed)
    np.random.seed(seed)  # noqa: NPY002 (It has no generator of its own.)
    options = {"objfun_has_noise": True, "scaling_within_bounds": True, "rhobeg": 0.04}
    bounds = lab.case.options["bounds"]
    pybobyqa.solve(lambda x: -lab(x), lab.case.x0, bounds=bounds, maxfun=BUDGETS[-1], **options)
    return read_off(lab)


def bayesian(seed: int) -> list[tuple[float, float, float]]:
    from bayes_opt import BayesianOptimization

    lab = Lab(fibre_coupling, seed)
    # It gets help: a box of three widths, where the others have twelve, and the noise.
    names, width = [f"x{i}" for i in range(len(lab.case.x0))], lab.case.unit
    search = BayesianOptimization(
        lambda **x: lab(width * [x[name] for name in names]),
        dict.fromkeys(names, (-1.5, 1.5)),
        random_state=seed,
        verbose=0,
        allow_duplicate_points=True,
    )
    search.set_gp_params(alpha=0.01, n_restarts_optimizer=1)
    search.probe(dict(zip(names, lab.case.x0 / width, strict=True)))
    search.maximize(init_points=5, n_iter=BAYESIAN_SHOTS - 6)
    return read_off(lab, BAYESIAN_SHOTS)


def first_budget(good: Array) -> str:
    """From which the median run is good enough at every budget tried."""
    if not good[-1]:
        return f"more than {BUDGETS[len(good) - 1]}"
    return str(BUDGETS[max(np.flatnonzero(~good), default=-1) + 1])


def finite_differences(seeds: int) -> None:
    def error(budget: int, seed: int) -> float:
        return differences(Lab(fibre_coupling, seed).case, budget, seed)["differences"]

    errors = np.array([np.median([error(b, seed) for seed in range(seeds)]) for b in BUDGETS])
    print("Finite differences:", *(f"{b}: {e:.1%}" for b, e in zip(BUDGETS, errors, strict=True)))
    print(f"Finite differences: {first_budget(errors <= GOOD)} shots to a Hessian")


def plot(seeds: int) -> None:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    methods = {"focal-orch": ours, "Py-BOBYQA": bobyqa, "Bayesian optimiser": bayesian}
    for (name, method), colour in zip(
        methods.items(), ("#0072B2", "#E69F00", "#D55E00"), strict=True
    ):
        minutes, signals, errors = np.median([method(seed) for seed in range(seeds)], axis=0).T
        left.plot(minutes, signals, "o-", color=colour, label=name)
        right.plot(minutes, 100 * np.where(errors < 1, errors, np.nan), "o-", color=colour)
        for row in zip(BUDGETS, minutes, signals, errors, strict=False):
            print(f"{name:20}", "{:4} shots {:5.1f} min  signal {:.3f}  error {:.1%}".format(*row))
        top, hessian = first_budget(signals >= TOP), first_budget(errors <= GOOD)
        print(f"{name}: {top} shots to the top, {hessian} to a Hessian", flush=True)
    finite_differences(seeds)
    left.set(ylabel="signal where it ends, of the peak's", xscale="log")
    right.set(ylabel="error of the Hessian (%)", yscale="log")
    for axes in left, right:
        axes.set_xlabel("lab minutes, travel included")
        axes.set_xticks([2, 5, 10, 20, 50, 100], labels=[2, 5, 10, 20, 50, 100])
        axes.grid(alpha=0.3)
    right.set_yticks([3, 5, 10, 20, 50, 100], labels=[3, 5, 10, 20, 50, 100])
    right.minorticks_off()
    left.legend()
    figure.suptitle(f"Fibre coupling with five motors, simulated: medians of {seeds} runs")
    figure.savefig(PLOT, dpi=110)


def table(seeds: int) -> None:
    for shots in 6, 12, 40:
        rows, times = [], []
        for build, seed in product(APPARATUS, range(seeds)):
            lab = Lab(build, seed)
            case, n = lab.case, len(lab.case.x0)
            result = learn_hessian(
                lab, case.x0, evaluations=shots * (n + 2), seed=seed, **case.options
            )
            sign = 1 if result.maximize else -1
            top = case.truth(result.optimum)[0]
            start, end, best = (sign * case.clean(x) for x in (case.x0, result.optimum, top))
            slack, (error, claimed) = 0.02 * max(abs(best), best - start), lab.error(result, top)
            wrong = result.trusted and is_wrong(error, claimed)
            rows.append((end < start - slack, end > best - slack, result.trusted, wrong, error))
            times += [1000 * lab.computing / len(lab.values)] * (n == 8)
        worse, reached, trusted, wrong, _ = np.sum(rows, axis=0)
        print(
            f"{shots:2} shots a control, of {len(rows)} runs: {worse:.0f} end worse, {reached:.0f} "
            f"reach the top, {trusted:.0f} trusted, {wrong:.0f} wrong; median error "
            f"{np.median(np.array(rows)[:, -1]):.1%}; "
            f"{np.median(times):.1f} ms a shot with 8 controls",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--table", action="store_true")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    (table if args.table else plot)(args.seeds)


if __name__ == "__main__":
    main()
