"""The commands that read stored runs: hessian, compare, report and export."""

import argparse
import contextlib
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import Any

from focal_orch._runs import StoredRun, same_signal, signal_name
from focal_orch._runs._kinds import SCRIPTS, kind_of
from focal_orch.cli._output import check_page, emit, emit_result, run_name
from focal_orch.cli._shell import say
from focal_orch.hessian import compare as compare_results
from focal_orch.store import open_store, recover_hessian
from focal_orch.store._listing import find_run

_ANY_KIND = ("search", "lock", *SCRIPTS)


def hessian(args: argparse.Namespace) -> None:
    how = {name: getattr(args, name) for name in ("generation", "regularization", "epsilon")}
    with _open_runs(args.store, args.run or [None]) as runs:
        emit_result(args, recover_hessian(runs, args.method, **how), [run.start for run in runs])


def compare(args: argparse.Namespace) -> int:
    with _open_runs(args.store, [args.earlier, args.later]) as runs:
        _check_comparable(runs)
        starts = {"earlier": runs[0].start, "later": runs[1].start}
        comparison = compare_results(*map(recover_hessian, runs), modes=args.modes)
    names = [f"{role.capitalize()} run {run_name(start)}" for role, start in starts.items()]
    uids = {role: start["uid"] for role, start in starts.items()}
    emit(args, "\n".join([repr(comparison), "", *names]), uids | vars(comparison))
    return 3 if args.check and comparison.changed else 0


def _check_comparable(runs: list[Any]) -> None:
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


def report(args: argparse.Namespace) -> None:
    check_page(args.output)
    spectrum = None
    if args.spectrum:
        from focal_orch.devices import read_spectrum

        spectrum = read_spectrum(args.spectrum)
    with _open_runs(args.store, [args.run], _ANY_KIND) as (stored,):
        from focal_orch.views import write_report

        path = args.output or f"focal-{stored.start['uid'][:8]}.html"
        say(write_report(stored, path, spectrum=spectrum))


def export(args: argparse.Namespace) -> None:
    from focal_orch.views._export import export as write
    from focal_orch.views._export import writer

    if args.output:
        writer(args.output)  # A wrong ending should show before the store takes its time to open.
    with _open_runs(args.store, [args.run], _ANY_KIND) as (stored,):
        path = args.output or Path(f"focal-{stored.start['uid'][:8]}.{args.format or 'nc'}")
        say("\n".join(map(str, write(stored, path))))


def find_uid(location: str, name: str | None, kinds: Container[str] = ("search",)) -> str:
    """With no name, the latest run of these kinds: a count or a scan since then is no use."""
    return find_run(location, name, lambda start: kind_of(start) in kinds)


@contextlib.contextmanager
def _open_runs(
    location: str, names: Sequence[str | None], kinds: Container[str] = ("search",)
) -> Iterator[list[Any]]:
    """The catalog's runs of these names, while their store is open."""
    uids = [find_uid(location, name, kinds) for name in names]
    with open_store(location, create=False) as store:
        yield [store.catalog[uid] for uid in uids]
