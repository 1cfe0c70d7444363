"""What the campaigns share: their command line, a RunEngine with a store, and a stored Hessian."""

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import bluesky.plan_stubs as bps
from bluesky import RunEngine
from bluesky.utils import MsgGenerator, RunEngineInterrupted

import focal_orch.lab
from focal_orch import HessianResult, recover_hessian


def command_line(description: str | None, bench: str, evaluations: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--bench", default=bench, help="a bench file, or a simulated shg, rubidium or ellipse")
    add("-n", type=int, default=16, help="a simulated bench's controls")
    add("--store", default=os.environ.get("FOCAL_STORE") or "focal-runs", help="a folder or a URL")
    budget = f"the first search's budget; None is the bench's, or else {evaluations}"
    add("--evaluations", type=positive, help=budget)
    add("--seed", type=int, help="the first search's seed")
    parser.set_defaults(usual_evaluations=evaluations)
    return parser


def positive(text: str) -> int:
    """A count. Checking it with the flags saves finding the slip after the first search."""
    if (count := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return count


@contextlib.contextmanager
def open_lab(args: argparse.Namespace) -> Iterator[tuple[RunEngine, Any, Any]]:
    """A RunEngine, the store that it writes to, and the bench, with the flags in its options."""
    try:
        lab = focal_orch.lab.open_lab(args.bench, args.store, n=args.n)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    flags = {"evaluations": args.evaluations, "seed": args.seed}
    lab.bench.options.setdefault("evaluations", args.usual_evaluations)
    lab.bench.options |= {name: value for name, value in flags.items() if value is not None}
    with lab:
        try:
            yield lab.RE, lab.store, lab.bench
        except RunEngineInterrupted:  # A script has no prompt at which to resume.
            lab.RE.abort("Ctrl-C")
            print("Stopped. `focal resume` goes on with an unfinished search.", file=sys.stderr)
            sys.exit(130)


def wait_until(moment: float) -> MsgGenerator[None]:
    """Wait for this `time.monotonic()` in short sleeps, since Ctrl-C acts only at a checkpoint."""
    while (left := moment - time.monotonic()) > 0:
        yield from bps.checkpoint()
        yield from bps.sleep(min(left, 0.5))


def recovered(store: Any, uid: str) -> MsgGenerator[HessianResult]:
    """Fit a stored run on a thread, so that the RunEngine goes on serving its devices."""
    with ThreadPoolExecutor(1) as thread:
        fit = thread.submit(lambda: recover_hessian(store.catalog[uid]))
        while not fit.done():
            yield from bps.checkpoint()
            yield from bps.sleep(0.05)
    return fit.result()


def tagged(bench: Any, campaign: str) -> dict[str, Any]:
    """The bench's options, with the campaign's name added to its metadata."""
    return bench.options | {"md": bench.options.get("md", {}) | {"campaign": campaign}}


def shot_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those of a search's options that `scan_modes` and `reoptimise` take too."""
    names = (
        "md",
        "objective",
        "allowed",
        "timeout",
        "max_move",
        "approach",
        "max_failures",
        "retake",
        "on_abort",
    )
    return {name: options[name] for name in names if name in options}
