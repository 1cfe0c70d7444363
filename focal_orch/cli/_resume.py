"""Go on with an interrupted search or lock, or extend a finished one."""

import argparse

from focal_orch.cli._acquire import (
    HANDLING,
    acquire,
    add_acquisition,
    refuse_read_only,
    report,
    run_engine,
)
from focal_orch.cli._arguments import add_run, find_uid, given, seconds
from focal_orch.cli._bench import bench_for
from focal_orch.cli._lock import hold
from focal_orch.cli._terminal import waiting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser, latest="search or lock")
    add = parser.add_argument
    add("--evaluations", type=int, metavar="N", help="a new budget, the shots so far included")
    add("--duration", type=seconds, metavar="TIME", help="a lock's new time, that so far included")
    add("--bench", metavar="FILE", help="the run's bench file; a simulated bench is rebuilt")
    add("--spectrum", metavar="FILE", help="the measured spectrum, if the simulation had one")
    add("--force", action="store_true", help="go on despite a changed control or an open run")
    add_acquisition(parser)


def run(args: argparse.Namespace) -> int:
    refuse_read_only(args.store)
    uid = find_uid(args.store, args.run, ("search", "lock"))  # before the slow imports
    with waiting("Loading Bluesky, and opening the store"):
        from focal_orch._runs import StoredRun
        from focal_orch.plans._resume import resume, safety_of_today
        from focal_orch.store import open_store

        store = open_store(args.store, create=False)
    with store:
        last = StoredRun(store.catalog[uid]).resumable(bool(args.force))
        with run_engine() as engine:
            bench, _ = bench_for(args, last)
        options = given(args, ["evaluations", "duration", "force", *HANDLING])
        if callable(objective := bench.options.get("objective")):
            options["objective"] = objective if last.entry["objective"].endswith("()") else None
        options = safety_of_today(bench.options, last) | options
        node = store.catalog[last.uid]
        plan = resume(node, bench.detectors, bench.controls, md=dict(args.md), **options)
        if "lock" in last.entry:
            return hold(args, engine, store, plan)
        report(args, acquire(args, engine, store, plan))
        return 0
