"""Evaluations a second on the simulated SHG bench, with and without storage.

    python benchmarks/throughput.py

Each loop runs in a fresh process, one after another. A rate counts from the first shot until the
RunEngine returns, so it includes the final fit and the last write to the catalog.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky import RunEngine
from bluesky.utils import MsgGenerator
from ophyd import Signal
from ophyd.sim import SynSignal

from focal_orch import open_store
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal


class Measured(NamedTuple):
    shots: int
    shooting: float  # seconds from the first shot to the last
    total: float  # seconds from the first shot until the RunEngine returns
    peak_gb: float


def peak_gb() -> float:
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def timed(plan: MsgGenerator[Any], *callbacks: Any) -> tuple[str, Measured]:
    """Run a plan, and time the events of its primary stream."""
    primary: set[str] = set()
    moments: list[float] = []

    def clock(name: str, doc: dict[str, Any]) -> None:
        if name == "descriptor" and doc["name"] == "primary":
            primary.add(doc["uid"])
        elif name == "event" and doc["descriptor"] in primary:
            moments.append(time.perf_counter())

    (uid,) = RunEngine()(plan, [*callbacks, clock])
    total = time.perf_counter() - moments[0]
    return uid, Measured(len(moments), moments[-1] - moments[0], total, peak_gb())


def focal_plan(n: int, evaluations: int) -> MsgGenerator[str]:
    bench = simulated_bench("shg", n=n, noise=0.01, seed=0)
    return focal([bench.photodiode], bench.slm, evaluations=evaluations, seed=1)


def plain_plan(n: int, evaluations: int, signals: bool = False) -> MsgGenerator[None]:
    """On the simulated bench, or on the stock ophyd signals that a lab might start with."""
    bench = simulated_bench("shg", n=n, noise=0.01, seed=0)
    slm, photodiode = bench.slm, bench.photodiode
    if signals:
        slm = Signal(name="slm", value=np.zeros(n))
        photodiode = SynSignal(lambda: bench.true_signal(slm.get()), name="photodiode")
    rng = np.random.default_rng(1)

    def shots() -> MsgGenerator[None]:
        for _ in range(evaluations):
            yield from bps.checkpoint()
            yield from bps.mv(slm, rng.uniform(0, 2 * np.pi, n))
            yield from bps.trigger_and_read([photodiode, slm])

    return bpp.run_wrapper(shots())


def focal_stored(n: int, evaluations: int) -> Measured:
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        uid, measured = timed(focal_plan(n, evaluations), store)
        rows = store.catalog[uid]["primary"].read(["seq_num"]).sizes["time"]
    if rows != measured.shots:
        raise RuntimeError(f"{rows} of {measured.shots} shots were stored")
    return measured


def focal_bare(n: int, evaluations: int) -> Measured:
    return timed(focal_plan(n, evaluations))[1]


def plain_stored(n: int, evaluations: int, signals: bool = False) -> Measured:
    from bluesky_tiled_plugins import TiledWriter

    # The store only lends its embedded catalog. It is not subscribed.
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        return timed(plain_plan(n, evaluations, signals), TiledWriter(store.catalog))[1]


def plain_signals(n: int, evaluations: int) -> Measured:
    return plain_stored(n, evaluations, signals=True)


def plain_bare(n: int, evaluations: int) -> Measured:
    return timed(plain_plan(n, evaluations))[1]


def in_fresh_process(loop: Callable[[int, int], Measured], n: int, evaluations: int) -> Measured:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(loop, n, evaluations).result()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=80, help="controls; more than 16")
    parser.add_argument("--evaluations", type=int, default=30_000)
    args = parser.parse_args()
    loops = {
        "mv + trigger_and_read, default TiledWriter": plain_stored,
        "the same on stock ophyd signals": plain_signals,
        "mv + trigger_and_read, bare RunEngine": plain_bare,
        "focal, store": focal_stored,
        "focal, bare RunEngine": focal_bare,
    }
    rates, peaks = {}, {}
    print(f"{'':44}{'a second':>10}{'while shooting':>16}{'peak GB':>9}")
    for label, loop in loops.items():
        # A plain loop's rate does not depend on its length.
        count = args.evaluations // (1 if label.startswith("focal") else 5)
        shots, shooting, total, peaks[loop] = in_fresh_process(loop, args.n, count)
        rates[loop] = shots / total
        print(
            f"{label:44}{rates[loop]:10.0f}{shots / shooting:16.0f}{peaks[loop]:9.2f}", flush=True
        )
    gain = rates[focal_stored] / rates[plain_stored]
    print(f"Stored, focal runs at {gain:.2f} times the plain loop's rate (target: 2),")
    print(f"at {rates[focal_stored] / rates[plain_signals]:.2f} times its rate on stock signals,")
    print(f"and at {rates[focal_stored] / rates[focal_bare]:.0%} of its own rate with no store.")
    print(f"Its peak memory is {peaks[focal_stored]:.2f} GB (target: under 1).")
    return 0 if gain >= 2 and peaks[focal_stored] < 1 else 1


if __name__ == "__main__":
    sys.exit(main())
