"""Running a search or a lock into a store, however it ends."""

import argparse
import contextlib
import signal
import sys
from collections.abc import Iterator
from typing import Any

from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted

from focal_orch import _bluesky
from focal_orch._runs import StoredRun, stored_result
from focal_orch._signals import aborting_first, handling_endings
from focal_orch.cli._ending import advice, parked, sum_up_lock, sum_up_search
from focal_orch.cli._shell import Stopped
from focal_orch.cli._terminal import Reworded, waiting
from focal_orch.hessian._display import plain
from focal_orch.live import Broadcast, Progress, _network
from focal_orch.live._status import clock
from focal_orch.store import Store


@contextlib.contextmanager
def run_engine() -> Iterator[RunEngine]:
    """A RunEngine. What it and the devices print stays out of the command's own output."""
    with contextlib.redirect_stdout(sys.stderr):
        yield _bluesky.new_run_engine()


def acquire(args: argparse.Namespace, engine: RunEngine, store: Store, plan: Any) -> int:
    """Run the plan, and sum it up or say how to go on. Returns the exit status."""
    began: dict[str, Any] = {}  # the run's start document, and a descriptor once it has one
    engine.subscribe(lambda _, start: _announce(args, start), "start")
    engine.subscribe(store)
    for name in "start", "descriptor":
        engine.subscribe(began.setdefault, name)
    engine.scan_id_source = store.next_scan_id
    try:
        stopped = _take(args, engine, plan)
    except Exception as error:
        if (start := began.get("start")) and "lock" in start["focal"]:
            with contextlib.suppress(Exception):  # The store may be what failed.
                sum_up_lock(args, store.catalog[start["uid"]])
        elif start:
            error.add_note(advice(args, start["uid"]))
        raise
    if not began:
        raise Stopped("Stopped.", stopped)
    run = StoredRun(node := store.catalog[began["start"]["uid"]])
    if lock := run.entry.get("lock"):
        sum_up_lock(args, node)
        endless = not (lock["evaluations"] or lock["duration"])
        return 0 if not stopped or (endless and stopped == signal.SIGINT) else 128 + stopped
    with waiting("Reading the result back"):
        result = stored_result(run)
    if result is not None:  # If a stop came in the last fit, nothing is left to resume.
        sum_up_search(args, run, result)
        return 0
    if not stopped:
        raise OSError(f"run {run.uid} is finished, but its result is not in the catalog yet")
    # Before its first stream, a run has moved nothing.
    where = f"{parked(run.entry['handling'])} " if "descriptor" in began else ""
    raise Stopped(f"Stopped, and every shot is stored. {where}{advice(args, run.uid)}", stopped)


def _take(args: argparse.Namespace, engine: RunEngine, plan: Any) -> int:
    """Run the plan, shown and broadcast. Returns the signal that stopped it, or else 0."""
    signals: list[int] = []
    engine.context_managers = [aborting_first, *engine.context_managers]
    engine.subscribe(Progress())
    with contextlib.redirect_stdout(Reworded(sys.stderr)), contextlib.ExitStack() as stack:
        try:
            if (address := args.broadcast or _network.default_address()) != "off":
                engine.subscribe(stack.enter_context(Broadcast(address, keys=args.keys)))
        except OSError as error:
            if args.broadcast or args.keys:
                raise
            print(f"Going on unwatched: {error}. Try --broadcast PORT.", file=sys.stderr)
        try:
            with handling_endings(lambda number, _: signals.append(number)):
                engine(plan)
        except RunEngineInterrupted:
            if engine.state != "idle":
                engine.abort("Ctrl-C")
            return signals[0] if signals else signal.SIGINT
    return 0


def _announce(args: argparse.Namespace, start: dict[str, Any]) -> None:
    if lock := start["focal"].get("lock"):
        print(_lock_opening(lock), file=sys.stderr)
    elif args.command == "run":
        print(_search_opening(args, start), file=sys.stderr)


def _search_opening(args: argparse.Namespace, start: dict[str, Any]) -> str:
    settings = start["focal"]["settings"]
    bench = args.bench or f"Simulated {str(start['bench']).replace('shg', 'SHG')}"
    basis, prior = settings["basis"], (settings["prior"] or {}).get("uid")
    n = len((basis["controls"] if basis else settings)["x0"])
    what = f"{n:,} control{'s' * (n != 1)}"
    if basis:
        shapes = settings["names"]
        what += f" in {len(shapes)} shape{'s' * (len(shapes) != 1)}"
        what += f" ({plain(', '.join(shapes))})" * (len(shapes) <= 4)
    most = "up to " * any(settings[k] is not None for k in ("tolerance", "target"))
    since = f", starting from run {prior[:8]}" if prior else ""
    return f"{bench}: {what}, {most}{settings['evaluations']:,} shots{since}."


def _lock_opening(lock: dict[str, Any]) -> str:
    ends = [f"{lock['evaluations']:,} shots"] if lock["evaluations"] else []
    ends += [clock(lock["duration"])] if lock["duration"] else []
    until = f"for {' or '.join(ends)}" if ends else "until Ctrl-C"
    whose = f" of run {lock['prior'][:8]}" if lock["prior"] else ""
    return f"Locking on the optimum{whose}, {until}."
