"""Search once, and then keep the optimum with a few shots along the leading modes."""

import time
from typing import Any

import numpy as np
from _lab import command_line, open_lab, positive, shot_options, tagged, wait_until
from bluesky.utils import MsgGenerator

from focal_orch.plans import focal, reoptimise


def reduced_basis(
    bench: Any, store: Any, rounds: int, minutes: float, modes: int | None
) -> MsgGenerator[None]:
    """Re-optimise `rounds` times, `minutes` apart. A simulated bench is knocked before each."""
    options = tagged(bench, "reduced_basis")
    uid = yield from focal(bench.detectors, bench.controls, **options)
    options = shot_options(options) | {"modes": modes}
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        yield from wait_until(time.monotonic() + 60 * minutes)
        if hasattr(bench, "disturb"):
            bench.disturb(rng.normal(0, 0.25, len(bench.slm.read()["slm"]["value"])))
        found = yield from reoptimise(
            store.catalog[uid], bench.detectors, bench.controls, **options
        )
        options["x0"] = found["optimum"]  # The next round goes on from this one.


if __name__ == "__main__":
    parser = command_line(__doc__, bench="rubidium", evaluations=4000)
    parser.add_argument("--rounds", type=positive, default=3, help="how often to re-optimise")
    parser.add_argument("--minutes", type=float, default=0, help="the wait before each round")
    parser.add_argument("--modes", type=positive, help="None is all that stand above the noise")
    args = parser.parse_args()
    with open_lab(args) as (RE, store, bench):
        RE(reduced_basis(bench, store, args.rounds, args.minutes, args.modes))
