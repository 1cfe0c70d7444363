"""Time and memory of the search itself, with the simulator's time left out.

python benchmarks/fit_cost.py shg 80 30000
python benchmarks/fit_cost.py rank-six 640 100000
python benchmarks/fit_cost.py shg-near 640 60000 --seed 1
"""

import argparse
import time

import numpy as np
from landscapes import Landscape, Rng, rank_six, shg
from throughput import peak_gb

from focal_orch import Focal


def shg_near(rng: Rng, n: int) -> Landscape:
    """From within 0.5 rad RMS of flat phase, as after a search in fewer groups."""
    case = shg(rng, n)
    case.x0 = rng.normal(0, 0.5, n)
    return case


LANDSCAPES = {"shg": shg, "shg-near": shg_near, "rank-six": rank_six}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("landscape", choices=LANDSCAPES)
    parser.add_argument("controls", type=int)
    parser.add_argument("evaluations", type=int)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    case = LANDSCAPES[args.landscape](np.random.default_rng(args.seed), args.controls)
    search = Focal(case.x0, evaluations=args.evaluations, seed=args.seed, **case.options)
    started, simulating = time.perf_counter(), 0.0
    while len(points := search.ask()):
        simulating -= time.perf_counter()
        values = [case.measure(x) for x in points]
        simulating += time.perf_counter()
        search.tell(values)
    searched = time.perf_counter()
    result = search.result()
    finished = time.perf_counter()

    error = np.linalg.norm(result.matrix - case.hessian) / np.linalg.norm(case.hessian)
    print(f"error {error:.3f}, claimed {result.error:.3f}, rank {result.rank}, {result.structure}")
    print(
        f"true signal {case.clean(result.optimum):.3f}, trusted {result.trusted}", *result.warnings
    )
    print(f"final fit {finished - searched:.1f} s, peak memory {peak_gb():.2f} GB")
    print(
        f"all its work {1000 * (finished - started - simulating) / args.evaluations:.2f} ms a shot"
    )


if __name__ == "__main__":
    main()
