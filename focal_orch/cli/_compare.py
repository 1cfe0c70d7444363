"""Say whether two runs differ beyond their error bars."""

import argparse
from typing import Any

from focal_orch.cli._arguments import add_output, add_store, emit, open_runs, run_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("earlier", help="a run's uid, uid prefix or scan id")
    add("later", nargs="?", help="another (default: the latest search or survey)")
    add_store(parser)
    add("--modes", type=int, metavar="K", help="how many leading modes to list (default: up to 6)")
    add("--check", action="store_true", help="exit with status 3 if the runs differ")
    add_output(parser)


def run(args: argparse.Namespace) -> int:
    from focal_orch._runs._recover import recover_hessian
    from focal_orch.hessian import compare

    with open_runs(args.store, [args.earlier, args.later]) as runs:
        _check_comparable(runs)
        starts = {"earlier": runs[0].start, "later": runs[1].start}
        comparison = compare(*map(recover_hessian, runs), modes=args.modes)
    names = [f"{role.capitalize()} run {run_name(start)}" for role, start in starts.items()]
    uids = {role: start["uid"] for role, start in starts.items()}
    emit(args, "\n".join([repr(comparison), "", *names]), uids | vars(comparison))
    return 3 if args.check and comparison.changed else 0


def _check_comparable(runs: list[Any]) -> None:
    from focal_orch._runs import StoredRun, same_signal, signal_name

    first, second = (StoredRun(run).chain()[0] for run in runs)
    if first.uid == second.uid:
        raise ValueError(
            f"both hold the shots of run {first.uid[:8]}; name two runs that were taken separately"
        )
    one, other = first.entry, second.entry
    if one["controls"] != other["controls"]:
        raise ValueError(
            f"the runs differ in their controls: {one['controls']} and {other['controls']}"
        )
    if not same_signal(one, other):
        raise ValueError(
            f"the runs differ in their objective: {signal_name(one)} and {signal_name(other)}"
        )
