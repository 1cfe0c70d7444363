"""What the campaigns share: their command line, a RunEngine with a store, and a stored Hessian."""

import argparse
import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import bluesky.plan_stubs as bps
from bluesky import RunEngine
from bluesky.utils import MsgGenerator

from focal_orch import HessianResult, open_store, recover_hessian
from focal_orch.devices import load_bench, simulated_bench
from focal_orch.live import Progress


def command_line(description: str | None, bench: str, evaluations: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--bench", default=bench, help="a bench file, or a simulated shg, rubidium or ellipse")
    add("-n", type=int, default=16, help="a simulated bench's controls")
    add("--store", default=os.environ.get("FOCAL_STORE") or "focal-runs", help="a folder or a URL")
    add("--evaluations", type=int, default=evaluations, help="the first search's budget")
    add("--seed", type=int, help="the first search's seed")
    return parser


@contextlib.contextmanager
def open_lab(args: argparse.Namespace) -> Iterator[tuple[RunEngine, Any, Any]]:
    """A RunEngine, the store that it writes to, and the bench, with the flags in its options."""
    engine = RunEngine()
    is_file = args.bench.endswith(".py")
    bench = load_bench(args.bench) if is_file else simulated_bench(args.bench, args.n)
    bench.options |= {"evaluations": args.evaluations, "seed": args.seed}
    with open_store(args.store) as store:
        engine.subscribe(store)
        engine.subscribe(Progress())
        engine.scan_id_source = store.next_scan_id
        yield engine, store, bench


def recovered(store: Any, uid: str) -> MsgGenerator[HessianResult]:
    """Fit a stored run on a thread, so that the RunEngine goes on serving its devices."""
    with ThreadPoolExecutor(1) as thread:
        fit = thread.submit(lambda: recover_hessian(store.catalog[uid]))
        while not fit.done():
            yield from bps.checkpoint()
            yield from bps.sleep(0.05)
    return fit.result()


def shot_options(bench: Any) -> dict[str, Any]:
    """Those of the bench's options that `scan_modes` and `reoptimise` take too."""
    names = ("objective", "timeout", "max_failures", "retake", "on_abort")
    return {name: bench.options[name] for name in names if name in bench.options}
