"""Running a plan into a store, for `focal run` and `focal resume`."""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from focal_orch._signals import aborting_first, handling_endings
from focal_orch.cli._arguments import add_metadata, add_output, emit_result, numbers
from focal_orch.cli._ending import ending, resume_line
from focal_orch.cli._shell import Stopped, say
from focal_orch.cli._terminal import Reworded, waiting
from focal_orch.cli._watch import add_broadcast, showing

HANDLING = ("timeout", "max_failures", "retake", "on_abort")
# A move that fails has its own warning, so these say only where the controls were sent.
_PARKED = {
    "stay": "were left at the last shot, which may be far from the best setting",
    "start": "were sent back to where they were before this command",
    "best": "were sent to the best setting so far",
}


def add_acquisition(parser: argparse.ArgumentParser) -> None:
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
        help="where the controls go: stay (the default), start, best or a setting",
    )


@contextlib.contextmanager
def run_engine() -> Iterator[Any]:
    """A RunEngine. What it and the devices print stays out of the command's own output."""
    from focal_orch._bluesky import new_run_engine

    with contextlib.redirect_stdout(sys.stderr):
        yield new_run_engine()


def acquire(args: argparse.Namespace, engine: Any, store: Any, plan: Any) -> Any:
    """Run the plan, and return its stored run. If it stops early, say how to go on."""
    from bluesky.utils import RunEngineInterrupted

    from focal_orch._runs import StoredRun, stored_result

    uids: list[str] = []
    streams: list[str] = []
    signals: list[int] = []
    engine.scan_id_source = store.next_scan_id
    engine.subscribe(store)
    engine.subscribe(lambda name, start: uids.append(start["uid"]), "start")
    engine.subscribe(lambda name, descriptor: streams.append(descriptor["name"]), "descriptor")
    engine.context_managers = [aborting_first, *engine.context_managers]
    with contextlib.redirect_stdout(Reworded(sys.stderr)), showing(args, engine):
        try:
            with handling_endings(lambda number, _: signals.append(number)):
                engine(plan)
        except RunEngineInterrupted:
            if engine.state != "idle":
                engine.abort("Ctrl-C")
            if uids and stored_result(run := StoredRun(store.catalog[uids[0]])):
                return run  # It came in the last fit, and nothing is left to resume.
            kept = ", and every shot is stored" * bool(uids)
            # Before its first stream, a run has moved nothing.
            where = f"{_parked(run.entry['handling'])} " if streams else ""
            text = f"Stopped{kept}. {where}{_advice(args, uids)}".strip()
            raise Stopped(text, *signals[:1]) from None
        except Exception as error:
            error.add_note(_advice(args, uids))
            raise
    return StoredRun(store.catalog[uids[0]])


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


def _parked(handling: dict[str, Any]) -> str:
    """Where a run that was stopped has put its controls."""
    choice = handling["on_abort"]
    if not isinstance(choice, str):
        return "The controls that on_abort sets were sent to that setting."
    text = f"The controls {_PARKED[choice]}."
    if handling.get("limits") and choice != "start":
        text += " If the last shot broke the limits, they went back to the last good one instead."
    return text


def _advice(args: argparse.Namespace, uids: list[str]) -> str:
    return f"To go on: {resume_line(args, uids[0])}" if uids else ""
