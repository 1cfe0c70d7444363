"""Keep the controls on a stored run's optimum as it wanders."""

import argparse
import contextlib
import signal
import sys
from dataclasses import replace
from typing import Any

from focal_orch.cli._acquire import (
    add_acquisition,
    options_of,
    parked,
    refuse_read_only,
    run_engine,
    take,
)
from focal_orch.cli._arguments import (
    Flags,
    add_flags,
    add_run,
    emit,
    find_uid,
    numbers,
    run_name,
    seconds,
)
from focal_orch.cli._bench import FAULTS, SIMULATION, bench_for
from focal_orch.cli._ending import again_line, bench_line, files, resume_line, what_next
from focal_orch.cli._run import SEARCH
from focal_orch.cli._shell import Stopped, say
from focal_orch.cli._terminal import waiting

_ROWS = 8  # of a table in the summary
_TIME = {"type": seconds, "metavar": "TIME"}
_LOCK: Flags = {
    "evaluations": (int, "end after this many shots"),
    "duration": (_TIME, "end after this time; with neither, it goes on until Ctrl-C"),
    "interval": (_TIME, "the least time from shot to shot"),
    "patience": (_TIME, "the time in the dark after which the peak counts as gone"),
    "modes": (int, "how many of the stiffest modes to follow"),
    "basis": SEARCH["basis"],
    "x0": (numbers, "the start (default: where the controls are, or the run's optimum if better)"),
    "bounds": (SEARCH["bounds"][0], "default: the run's"),
    **{name: SEARCH[name] for name in ("limits", "max_move", "approach")},
    "seed": (int, "of the dither (default: drawn, and recorded)"),
}
_REHEARSED = ("noise", "fluctuation", "phase_noise", "drift", "settle_time", "spectrum")
# A bench's start and budget are a search's, and would mislead a lock.
_SEARCH_ONLY = SEARCH.keys() - _LOCK.keys() - {"objective"} | {"x0", "evaluations"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    help = "the run's bench file; a simulated bench is rebuilt"
    parser.add_argument("--bench", metavar="FILE", help=help)
    add_flags(parser.add_argument_group("the lock", "A TIME is seconds, or 90s, 30m or 8h."), _LOCK)
    add_acquisition(parser, parks="best, which is the last good centre")
    rehearsal = parser.add_argument_group("a simulation", "The defaults are the run's own.")
    add_flags(rehearsal, {name: SIMULATION[name] for name in _REHEARSED} | FAULTS)


def run(args: argparse.Namespace) -> int:
    refuse_read_only(args.store)
    uid = find_uid(args.store, args.run)
    with waiting("Loading Bluesky, and opening the store"):
        from focal_orch._runs import StoredRun
        from focal_orch.plans import lock
        from focal_orch.plans._resume import no_looser
        from focal_orch.store import open_store

        store = open_store(args.store, create=False)
    with store:
        prior = StoredRun(store.catalog[uid]).latest()
        with run_engine() as engine:
            bench, md = bench_for(args, prior)
        own = {name: value for name, value in bench.options.items() if name not in _SEARCH_ONLY}
        options = options_of(args, _LOCK, no_looser(own, prior), md)
        plan = lock(prior, bench.detectors, bench.controls, **options)
        return hold(args, engine, store, plan)


def hold(args: argparse.Namespace, engine: Any, store: Any, plan: Any) -> int:
    """Run a lock and sum it up, however it ends. Returns the exit status."""
    uids: list[str] = []
    engine.subscribe(lambda _, start: print(_opening(start), file=sys.stderr), "start")
    try:
        stopped = take(args, engine, store, plan, uids)
    except Exception:
        if uids:
            with contextlib.suppress(Exception):  # The store may be what failed.
                _sum_up(args, store.catalog[uids[0]])
        raise
    if not uids:
        raise Stopped("Stopped.", stopped)
    _sum_up(args, run := store.catalog[uids[0]])
    endless = not any(run.start["focal"]["lock"][end] for end in ("evaluations", "duration"))
    return 0 if not stopped or (endless and stopped == signal.SIGINT) else 128 + stopped


def _opening(start: dict[str, Any]) -> str:
    from focal_orch.live._status import clock

    lock = start["focal"]["lock"]
    ends = [f"{lock['evaluations']:,} shots"] if lock["evaluations"] else []
    ends += [clock(lock["duration"])] if lock["duration"] else []
    until = f"for {' or '.join(ends)}" if ends else "until Ctrl-C"
    whose = f" of run {lock['prior'][:8]}" if lock["prior"] else ""
    return f"Locking on the optimum{whose}, {until}."


def _sum_up(args: argparse.Namespace, node: Any) -> None:
    from focal_orch.hessian._display import plain

    with waiting("Reading the lock back"):
        from focal_orch.views._night import night_account
        from focal_orch.views._subject import Subject

        account = night_account(Subject(node))
    run, ending = account.runs[-1], account.values["ending"]
    lines = [f"Lock: {account.verdict}", *map(": ".join, account.headlines.items())]
    parts = ["\n".join(map(plain, lines))]
    for table in account.tables:
        more = f"\n  and {len(table.rows) - _ROWS} more" * (len(table.rows) > _ROWS)
        parts.append(replace(table, rows=table.rows[:_ROWS]).text() + more)
    data = {"uid": run.uid, "scan_id": run.start.get("scan_id"), "verdict": account.verdict}
    data |= account.values | {"moves": account.columns.get("moves")}
    emit(args, "\n\n".join([*parts, f"Run {run_name(run.start)}"]), data)
    centre, prior, steps = "the last good centre", run.entry["lock"]["prior"], {}
    where = parked(run.entry["handling"], centre)
    if ending == "success":
        where = f"The controls were left at {centre}."
    elif ending == "misfit" and prior:
        steps["To measure the Hessian again"] = bench_line(args, "run", "--prior", prior[:8])
    else:
        steps["To go on"] = resume_line(args, run.uid)
    if ending == "lost" and prior:
        steps["To look for the peak again"] = again_line(args, prior)
    text = f"{where}\n{what_next(args, steps | files(args, run.uid, 'its history'))}"
    if args.json or args.output:
        print(text, file=sys.stderr)
    else:
        say(text)
