"""Search once, and then keep the optimum with a few shots along the leading modes."""

from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from _lab import command_line, open_lab, shot_options
from bluesky.utils import MsgGenerator

from focal_orch.plans import focal, reoptimise


def reduced_basis(
    bench: Any, store: Any, rounds: int, minutes: float, modes: int | None
) -> MsgGenerator[None]:
    """Re-optimise `rounds` times, `minutes` apart. A simulated bench is knocked before each."""
    md = {"campaign": "reduced_basis"}
    uid = yield from focal(bench.detectors, bench.controls, md=md, **bench.options)
    options = shot_options(bench) | {"modes": modes, "md": md}
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        yield from bps.checkpoint()
        yield from bps.sleep(60 * minutes)
        if hasattr(bench, "disturb"):
            bench.disturb(rng.normal(0, 0.25, len(bench.slm.read()["slm"]["value"])))
        found = yield from reoptimise(
            store.catalog[uid], bench.detectors, bench.controls, **options
        )
        options["x0"] = found["optimum"]  # The next round goes on from this one.


if __name__ == "__main__":
    parser = command_line(__doc__, bench="rubidium", evaluations=4000)
    parser.add_argument("--rounds", type=int, default=3, help="how often to re-optimise")
    parser.add_argument("--minutes", type=float, default=0, help="the wait before each round")
    parser.add_argument("--modes", type=int, help="None is all that stand above the noise")
    args = parser.parse_args()
    with open_lab(args) as (RE, store, bench):
        RE(reduced_basis(bench, store, args.rounds, args.minutes, args.modes))
