"""Check the paper's table of c_cov and α, and our defaults, against their neighbours.

    python benchmarks/paper_table.py [FILE] [--seeds 3] [--workers N]

Each landscape is the paper's noisy ellipse, at full rank or with only six controls that matter.
The table's c_cov is halved and doubled, and its α moved by 0.07 either way. The paper has no row
for n = 10, so there our default stands in. A second call goes on from FILE.
"""

import argparse

from focal_orch.search._resolve import table_defaults
from focal_orch.study import run_study, summarise

# (n, rank): (c_cov, α)
TABLE = {
    (10, 10): table_defaults(10, 10),
    (30, 6): (0.10, 0.25),
    (30, 30): (0.08, 0.19),
    (50, 6): (0.08, 0.22),
    (50, 50): (0.06, 0.15),
    (80, 6): (0.07, 0.20),
    (80, 80): (0.04, 0.10),
}


def describe(name: str, row: dict) -> str:
    return (
        f"  {name:<8} c_cov {row['c_cov']:<7.3g} alpha {row['alpha']:<6.3g} spectrum "
        f"{row['spectrum_error']:.2f} ({row['spectrum_low']:.2f} to {row['spectrum_high']:.2f})  "
        f"matrix {row['matrix_error']:.2f}  loss {row['loss']:.2g}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", default="paper-table.jsonl")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    for (n, rank), (c_cov, alpha) in TABLE.items():
        common = {"n": n, "rank": rank, "seeds": args.seeds, "workers": args.workers}
        rates = [c_cov / 2, c_cov, 2 * c_cov]
        powers = [round(alpha - 0.07, 4), alpha, round(alpha + 0.07, 4)]
        grid = summarise(run_study(args.file, c_cov=rates, alpha=powers, **common))
        (default,) = summarise(run_study(args.file, **common))
        place = [(row["c_cov"], row["alpha"]) for row in grid].index((c_cov, alpha))
        print(f"n = {n}, rank {rank}: the table's entry is number {place + 1} of {len(grid)}")
        for name, row in ("table", grid[place]), ("default", default), ("best", grid[0]):
            print(describe(name, row), flush=True)


if __name__ == "__main__":
    main()
