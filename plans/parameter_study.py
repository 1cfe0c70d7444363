"""Choose c_cov and alpha in simulation, and then run the paper's algorithm with them."""

import os
from typing import Any

from _lab import command_line, open_lab, recovered, tagged
from bluesky.utils import MsgGenerator

from focal_orch.plans import focal
from focal_orch.study import run_study, summarise


def best_parameters(
    path: str, n: int, rank: int | None, evaluations: int, workers: int | None
) -> dict[str, float]:
    """Those that give the best spectrum on a noisy ellipse of `n` controls."""
    grid: dict[str, Any] = {"c_cov": [None, 0.02, 0.05, 0.1], "alpha": [None, 0.1, 0.3]}
    trials = run_study(path, n=n, rank=rank, evaluations=evaluations, workers=workers, **grid)
    best = summarise(trials)[0]
    print("Best: c_cov {c_cov:g}, alpha {alpha:g}, {spectrum_error:.2f} decades".format(**best))
    return {name: best[name] for name in ("c_cov", "alpha")}


def tuned_search(bench: Any, store: Any, parameters: dict[str, float]) -> MsgGenerator[None]:
    options = tagged(bench, "parameter_study") | parameters | {"survey": 0}
    uid = yield from focal(bench.detectors, bench.controls, **options)
    print((yield from recovered(store, uid)))


if __name__ == "__main__":  # The study's workers import this file, and must not run it.
    parser = command_line(__doc__, bench="ellipse", evaluations=4000)
    parser.add_argument("--rank", type=int, help="how many controls matter; None is all -n")
    parser.add_argument("--study", default="study.jsonl", help="the study's file")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="local processes")
    args = parser.parse_args()
    with open_lab(args) as (RE, store, bench):
        budget = bench.options["evaluations"]
        parameters = best_parameters(args.study, args.n, args.rank, budget, args.workers)
        RE(tuned_search(bench, store, parameters))
