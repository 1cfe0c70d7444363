"""Time per shot and peak memory of a long stored run, against a run a tenth as long.

python benchmarks/long_run.py
"""

import argparse
import sys

from throughput import focal_stored, in_fresh_process


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=80, help="controls")
    parser.add_argument("--evaluations", type=int, default=300_000, help="of the long run")
    args = parser.parse_args()
    print(f"{'shots':>9}{'ms a shot':>11}{'while shooting':>16}{'peak GB':>9}")
    costs = []
    for evaluations in (args.evaluations // 10, args.evaluations):
        shots, shooting, total, peak = in_fresh_process(focal_stored, args.n, evaluations)
        overall, between = 1e3 * total / shots, 1e3 * shooting / shots
        costs.append((overall, between))
        print(f"{shots:9,}{overall:11.3f}{between:16.3f}{peak:9.2f}", flush=True)
    # The worse of the two, as the fixed cost of ending a run flatters the long one.
    ratio = max(long / short for short, long in zip(*costs, strict=True))
    print(f"A shot of the long run takes {ratio:.2f} times as long (target: at most 1.2).")
    print(f"Its peak memory is {peak:.2f} GB (target: under 2).")
    return 0 if ratio <= 1.2 and peak < 2 else 1


if __name__ == "__main__":
    sys.exit(main())
