"""What follows a run: what was gained, where it is kept, and what to type next."""

import argparse
import math
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from focal_orch._runs import StoredRun
from focal_orch.cli._output import emit, emit_result, run_name
from focal_orch.cli._shell import command_line, say
from focal_orch.cli._terminal import waiting
from focal_orch.hessian import HessianResult
from focal_orch.hessian._budget import longer_budget
from focal_orch.hessian._display import measured, plain
from focal_orch.search._generation import signal_before
from focal_orch.store._location import server_at

_ROWS = 8  # of a table in the summary
# A move that fails has its own warning, so these say only where the controls were sent.
_PARKED = {
    "stay": "were left at the last shot, which may be far from the best setting",
    "start": "were sent back to where they were before this command",
    "best": "were sent to {}",
}


def sum_up_search(args: argparse.Namespace, run: StoredRun, result: HessianResult) -> None:
    emit_result(args, result, [run.start])
    uid, steps = run.uid[:8], {}
    if budget := longer_budget(result):
        more = "--evaluations", str(budget)
        steps["To extend the run, keeping its shots"] = resume_line(args, uid, *more)
    steps |= _files(args, uid, "the answer and its pictures")
    if not any(finding.fault for finding in result.findings):
        if result.trusted or run.settings.prior:  # A warm start hands its prior's Hessian on.
            steps["To keep the controls on this optimum"] = _bench_line(args, "lock", uid)
        steps["To find it again another day, in few shots"] = _again_line(args, uid)
    _end(args, list(map(plain, _gain(run, result))), steps)


def sum_up_lock(args: argparse.Namespace, node: Any) -> None:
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
        steps["To measure the Hessian again"] = _bench_line(args, "run", "--prior", prior[:8])
    else:
        steps["To go on"] = resume_line(args, run.uid)
    if ending == "lost" and prior:
        steps["To look for the peak again"] = _again_line(args, prior)
    _end(args, [where], steps | _files(args, run.uid, "its history"))


def parked(handling: dict[str, Any], best: str = "the best setting so far") -> str:
    """Where a run that was stopped has put its controls."""
    choice = handling["on_abort"]
    if not isinstance(choice, str):
        return "The controls that on_abort sets were sent to that setting."
    text = f"The controls {_PARKED[choice].format(best)}."
    if handling.get("limits") and choice != "start":
        text += " If the last shot broke the limits, they went back to the last good one instead."
    return text


def advice(args: argparse.Namespace, uid: str) -> str:
    return f"To go on: {resume_line(args, uid)}"


def _end(args: argparse.Namespace, lines: list[str], steps: dict[str, str]) -> None:
    """Give these lines, where the shots are, and each purpose with its line to type."""
    server = server_at(args.store)
    where = server.url if server else Path(args.store).expanduser().resolve()
    lines = [*lines, f"Every shot is stored in {where}", "", "What next:"]
    lines += [f"  {purpose}:\n    {line}" for purpose, line in steps.items()]
    if args.json or args.output:
        print("\n".join(lines), file=sys.stderr)
    else:
        say("\n".join(lines))


def _gain(run: StoredRun, result: HessianResult) -> list[str]:
    names = ["stage", "evaluations", "yield_mean", "yield_std"]
    parts = list(filter(None, (part.read("generations", names) for part in run.chain())))
    if not any(len(part["stage"]) for part in parts):
        return []
    batches = {name: np.concatenate([part[name] for part in parts]) for name in names}
    unit = f" {run.unit(run.entry['objective'])}".rstrip()
    (stage, before, stderr, text), after = signal_before(batches, unit), result.signal
    if not math.isfinite(before + after):
        return []
    place = "at" if stage in ("start", "probe") else "about"
    lines = [
        f"Signal before: {text}, {place} the starting setting",
        f"Signal after:  {measured(after, result.signal_stderr)}{unit}",
    ]
    if before > 4 * stderr and after > 1.5 * before and result.maximize:
        lines[1] += f", about {float(f'{after / before:.2g}'):,g} times as much"
    if (run.stop or {}).get("exit_status") == "abort":  # perhaps in the midst of the last move
        return [*lines, "The run was stopped at its end: the controls may not be at the optimum."]
    return [*lines, "The controls were left at the best setting."]


def _files(args: argparse.Namespace, uid: str, contents: str) -> dict[str, str]:
    return {
        f"For a page with {contents}": _line(args, "report", uid[:8]),
        "For the numbers, as tables": _line(args, "export", uid[:8], "--format", "csv"),
    }


def resume_line(args: argparse.Namespace, uid: str, *more: str) -> str:
    return _bench_line(args, "resume", uid[:8], *more)


def _again_line(args: argparse.Namespace, uid: str) -> str:
    return _bench_line(args, "run", "--prior", uid[:8], "--goal", "optimum")


def _bench_line(args: argparse.Namespace, *words: str) -> str:
    """A command that takes shots, on this store and this bench."""
    bench = ["--bench", args.bench] if args.bench else []
    bench += ["--spectrum", args.spectrum] if args.spectrum else []
    return f"{_line(args, *words)} {command_line(bench)}".rstrip()


def _line(args: argparse.Namespace, *words: str) -> str:
    """A command on this store. The program is named as the user did, as it may be off the PATH."""
    if args.store != "focal-runs" or os.environ.get("FOCAL_STORE"):
        server = server_at(args.store)  # whose `url` leaves out any API key
        words += ("--store", server.url if server else args.store)
    own, found = Path(sys.argv[0]), shutil.which("focal")
    by_path = own.stem == "focal" and not (found and Path(found).parent == own.absolute().parent)
    return command_line([str(own) if by_path else "focal", *words])
