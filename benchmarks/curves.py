"""Signal and error against shots, beside the paper's method, pycma and finite differences.

    python benchmarks/curves.py [LANDSCAPE ...]
    python benchmarks/curves.py --seeds 10 [LANDSCAPE ...]   # the default search's spread, no plot

Each method runs once, planned for 30,000 simulated shots, and is read off on the way. The rivals
get help that the default search does not: both covariances are rescaled to fit the truth best, and
the differences start on the true optimum and use whichever step turns out best.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import differences, error, pycma_steps
from landscapes import STANDARD, Array, Landscape
from matplotlib.figure import Figure

from focal_orch import Focal

STOPS = (2_000, 3_000, 5_000, 10_000, 15_000, 30_000)
PLOT = Path("curves.png")
STYLES = {
    "default search": ("#0072B2", "o"),
    "best-step differences": ("#009E73", "s"),
    "pycma, rescaled": ("#E69F00", "^"),
    "the paper's, rescaled": ("#D55E00", "v"),
}
Curves = tuple[list[tuple[int, float]], list[tuple[int, float]]]  # the signal's, and the error's


def focal_steps(case: Landscape, seed: int = 0, **options: Any) -> Iterator[tuple[int, Array, Any]]:
    search = Focal(case.x0, evaluations=STOPS[-1], seed=seed, **case.options, **options)
    while len(points := search.ask()):
        search.tell([case.measure(x) for x in points])
        yield search.evaluations, search.generations[-1].mean, lambda: search.result().matrix


def follow(case: Landscape, steps: Iterator[tuple[int, Array, Any]], rescale: bool) -> Curves:
    signals, errors, stops = [], [], list(STOPS)
    for shots, centre, matrix in steps:
        signals.append((shots, float(case.clean(centre))))
        if stops and shots >= stops[0] - 20:  # A rival may stop a generation short.
            errors.append((stops.pop(0), error(case, matrix(), centre, rescale)))
    return signals, errors


def measure(name: str) -> dict[str, Curves]:
    def fresh() -> Landscape:
        return STANDARD[name](np.random.default_rng(0))

    methods = {
        "default search": focal_steps,
        "pycma, rescaled": partial(pycma_steps, budget=STOPS[-1], seed=0),
        "the paper's, rescaled": partial(focal_steps, survey=0),
    }
    curves = {
        label: follow(case := fresh(), steps(case), "rescaled" in label)
        for label, steps in methods.items()
    }
    errors = [(stop, differences(fresh(), stop, 0)["differences"]) for stop in STOPS[-2:]]
    curves["best-step differences"] = [], errors
    for label, (_, errors) in curves.items():
        print(f"{name:16}{label:24}", *(f"{stop}: {e:.1%}" for stop, e in errors), flush=True)
    return curves


def spread(name: str, seeds: int) -> None:
    errors = []
    for seed in range(seeds):
        case = STANDARD[name](np.random.default_rng(seed))
        errors.append([e for _, e in follow(case, focal_steps(case, seed), rescale=False)[1]])
    for stop, found in zip(STOPS, np.transpose(errors), strict=True):
        low, median, high = np.quantile(found, [0, 0.5, 1])
        print(f"{name:16}{stop:6}: median {median:.1%}, from {low:.1%} to {high:.1%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("landscapes", nargs="*", default=["shg", "rubidium", "ellipse", "rank-six"])
    parser.add_argument("--seeds", type=int)
    args = parser.parse_args()
    names = args.landscapes
    if args.seeds:
        for name in names:
            spread(name, args.seeds)
        return
    figure = Figure(figsize=(2.8 * len(names) + 0.5, 5.6), layout="constrained")
    panels = figure.subplots(2, len(names), sharex=True, squeeze=False)
    for (above, below), name in zip(panels.T, names, strict=True):
        for label, (signals, errors) in measure(name).items():
            colour, marker = STYLES[label]
            if signals:
                above.semilogx(*np.transpose(signals), color=colour, lw=1)
            shots, shares = np.transpose(errors)
            below.loglog(shots, 100 * shares, marker=marker, color=colour, label=label)
        valley = "ellipse" in name
        above.set(title=name, yscale="log" if valley else "linear")
        above.set_ylabel("loss at the centre" if valley else "signal at the centre")
        below.set(xlabel="shots", xlim=(100, 36_000), ylim=(0.1, 150))
        below.yaxis.set_major_formatter("{x:g}")
        below.xaxis.set_major_formatter("{x:,g}")
        for axes in above, below:
            axes.grid(alpha=0.3)
    panels[1, 0].set_ylabel("error of the matrix (%)")
    figure.legend(*panels[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(PLOT, dpi=110)


if __name__ == "__main__":
    main()
