"""Running a plan into a store, for the commands that take shots."""

import argparse
import contextlib
import signal
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from focal_orch._signals import aborting_first, handling_endings
from focal_orch.cli._arguments import add_metadata, add_output, emit_result, given, numbers
from focal_orch.cli._basis import basis_from
from focal_orch.cli._ending import ending, resume_line
from focal_orch.cli._shell import Stopped, say
from focal_orch.cli._terminal import Reworded, waiting
from focal_orch.cli._watch import add_broadcast, showing

HANDLING = ("timeout", "max_failures", "retake", "on_abort")
# A move that fails has its own warning, so these say only where the controls were sent.
_PARKED = {
    "stay": "were left at the last shot, which may be far from the best setting",
    "start": "were sent back to where they were before this command",
    "best": "were sent to {}",
}


def add_acquisition(parser: argparse.ArgumentParser, parks: str = "stay") -> None:
    add_metadata(parser, "metadata to store with the run; give it once for each key")
    add_output(parser)
    add_broadcast(parser)
    add = parser.add_argument_group("when things go wrong").add_argument
    add("--timeout", type=float, metavar="S", help="a slower move or trigger is a bad reading")
    add("--max-failures", type=int, metavar="N", help="bad readings in a row that stop a run (10)")
    add("--retake", type=int, metavar="N", help="shots taken again after a suspension (10)")
    add(
        "--on-abort",
        type=lambda text: text if text in ("stay", "start", "best") else numbers(text),
        metavar="WHERE",
        help=f"where the controls go: stay, start, best or a setting (default: {parks})",
    )


def refuse_read_only(location: str) -> None:
    """Before anything slow is loaded, and before a bench's file can touch the hardware."""
    from focal_orch.store._folder import require_writable
    from focal_orch.store._location import server_at

    server = server_at(location)
    require_writable(server.default_folder if server else Path(location).expanduser().resolve())


def options_of(
    args: argparse.Namespace, flags: Iterable[str], bench: dict[str, Any], md: dict[str, Any]
) -> dict[str, Any]:
    """A plan's keywords: the bench's options, with the flags over them."""
    options = bench | given(args, [*flags, *HANDLING])
    for name in "max_move", "approach", "max_step":  # One by name leaves the bench's others.
        if isinstance(flag := getattr(args, name, None), dict) and isinstance(
            bench.get(name), dict
        ):
            options[name] = {getattr(key, "name", key): v for key, v in bench[name].items()} | flag
    if args.bounds:
        low, high = args.bounds
        keep = args.command == "lock" or "basis" in options or "prior" in options
        options["bounds"] = _bounds(low, high, bench.get("bounds"), keep)
    if args.limits:
        options["limits"] = {**(bench.get("limits") or {}), **dict(args.limits)}
    if args.basis:
        options["basis"] = basis_from(args.basis)
    return options | {"md": md | bench.get("md", {}) | dict(args.md)}


def _bounds(low: Any, high: Any, bench: Any, keep: bool) -> Any:
    """Those by name add to the bench's. With `keep`, they may not take the place of others."""
    if not (isinstance(low, dict) and isinstance(high, dict)):
        return low, high  # A list could be a pair for each control.
    from focal_orch._keywords import name_of

    named = {name: (low.get(name), high.get(name)) for name in low | high}
    if isinstance(bench, dict):
        return {name_of(key): pair for key, pair in bench.items()} | named
    if keep and bench is not None:
        raise ValueError("--bounds by name would drop the bench file's, which are not by name")
    return named


@contextlib.contextmanager
def run_engine() -> Iterator[Any]:
    """A RunEngine. What it and the devices print stays out of the command's own output."""
    from focal_orch._bluesky import new_run_engine

    with contextlib.redirect_stdout(sys.stderr):
        yield new_run_engine()


def take(args: argparse.Namespace, engine: Any, store: Any, plan: Any, uids: list[str]) -> int:
    """Run the plan, and add its uid to `uids`. Returns the signal that stopped it, or else 0."""
    from bluesky.utils import RunEngineInterrupted

    signals: list[int] = []
    engine.scan_id_source = store.next_scan_id
    engine.subscribe(store)
    engine.subscribe(lambda name, start: uids.append(start["uid"]), "start")
    engine.context_managers = [aborting_first, *engine.context_managers]
    with contextlib.redirect_stdout(Reworded(sys.stderr)), showing(args, engine):
        try:
            with handling_endings(lambda number, _: signals.append(number)):
                engine(plan)
        except RunEngineInterrupted:
            if engine.state != "idle":
                engine.abort("Ctrl-C")
            return signals[0] if signals else signal.SIGINT
    return 0


def acquire(args: argparse.Namespace, engine: Any, store: Any, plan: Any) -> Any:
    """Run a search, and return its stored run. If it stops early, say how to go on."""
    from focal_orch._runs import StoredRun, stored_result

    uids: list[str] = []
    streams: list[str] = []
    engine.subscribe(lambda name, descriptor: streams.append(descriptor["name"]), "descriptor")
    try:
        stopped = take(args, engine, store, plan, uids)
    except Exception as error:
        error.add_note(_advice(args, uids))
        raise
    if not uids:
        raise Stopped("Stopped.", stopped)
    run = StoredRun(store.catalog[uids[0]])
    if stopped and not stored_result(run):  # If it came in the last fit, nothing is left to resume.
        # Before its first stream, a run has moved nothing.
        where = f"{parked(run.entry['handling'])} " if streams else ""
        raise Stopped(f"Stopped, and every shot is stored. {where}{_advice(args, uids)}", stopped)
    return run


def report(args: argparse.Namespace, run: Any) -> None:
    from focal_orch._runs import stored_result

    with waiting("Reading the result back"):
        result = stored_result(run)
    if result is None:
        raise OSError(f"run {run.uid} is finished, but its result is not in the catalog yet")
    emit_result(args, result, [run.start])
    if args.json or args.output:
        print(ending(args, run, result), file=sys.stderr)
    else:
        say(ending(args, run, result))


def parked(handling: dict[str, Any], best: str = "the best setting so far") -> str:
    """Where a run that was stopped has put its controls."""
    choice = handling["on_abort"]
    if not isinstance(choice, str):
        return "The controls that on_abort sets were sent to that setting."
    text = f"The controls {_PARKED[choice].format(best)}."
    if handling.get("limits") and choice != "start":
        text += " If the last shot broke the limits, they went back to the last good one instead."
    return text


def _advice(args: argparse.Namespace, uids: list[str]) -> str:
    return f"To go on: {resume_line(args, uids[0])}" if uids else ""
