"""Search once, and then regain the optimum now and then, by warm starts from that search."""

import time
from typing import Any

import numpy as np
from _lab import command_line, open_lab, positive, recovered, tagged, wait_until
from bluesky.utils import MsgGenerator

from focal_orch.plans import focal


def reduced_basis(
    bench: Any, store: Any, rounds: int, minutes: float, modes: int | None, shots: int = 100
) -> MsgGenerator[None]:
    """Re-optimise `rounds` times, `minutes` apart. A simulated bench is knocked before each."""
    options = tagged(bench, "reduced_basis")
    prior = store.catalog[(yield from focal(bench.detectors, bench.controls, **options))]
    options = {name: value for name, value in options.items() if name not in ("survey", "x0")}
    options |= {"prior": prior, "goal": "optimum", "evaluations": shots}
    options |= {"basis": f"modes:{modes}"} if modes else {}
    rng = np.random.default_rng(0)
    for number in range(1, rounds + 1):
        yield from wait_until(time.monotonic() + 60 * minutes)
        if hasattr(bench, "disturb"):
            bench.disturb(rng.normal(0, 0.25, len(bench.slm.read()["slm"]["value"])))
        uid = yield from focal(bench.detectors, bench.controls, **options)
        signal = (yield from recovered(store, uid)).signal
        print(f"Round {number} of {rounds}, {uid[:8]}: the signal is {signal:.4g}")


if __name__ == "__main__":
    parser = command_line(__doc__, bench="rubidium", evaluations=4000)
    parser.add_argument("--rounds", type=positive, default=3, help="how often to re-optimise")
    parser.add_argument("--minutes", type=float, default=0, help="the wait before each round")
    parser.add_argument("--modes", type=positive, help="move in so many only; None is all controls")
    parser.add_argument("--shots", type=positive, default=100, help="each round's budget")
    args = parser.parse_args()
    with open_lab(args) as (RE, store, bench):
        RE(reduced_basis(bench, store, args.rounds, args.minutes, args.modes, args.shots))
