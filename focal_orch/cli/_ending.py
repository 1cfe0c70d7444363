"""What follows a run's result: what was gained, where it is kept, and what to type next."""

import argparse
import math
import os
import shutil
import sys
from pathlib import Path
from typing import Any

from focal_orch.cli._shell import command_line


def ending(args: argparse.Namespace, run: Any, result: Any) -> str:
    from focal_orch.hessian._budget import longer_budget
    from focal_orch.hessian._display import plain

    uid, first, last = run.uid[:8], {}, {}
    if budget := longer_budget(result):
        more = "--evaluations", str(budget)
        first["To extend the run, keeping its shots"] = resume_line(args, uid, *more)
    if not any(finding.fault for finding in result.findings):
        if result.trusted or run.settings.prior:  # A warm start hands its prior's Hessian on.
            last["To keep the controls on this optimum"] = bench_line(args, "lock", uid)
        last["To find it again another day, in few shots"] = again_line(args, uid)
    steps = first | files(args, uid, "the answer and its pictures") | last
    return "\n".join([*map(plain, _gain(run, result)), what_next(args, steps)])


def files(args: argparse.Namespace, uid: str, contents: str) -> dict[str, str]:
    return {
        f"For a page with {contents}": _line("report", uid[:8], *_store(args)),
        "For the numbers, as tables": _line("export", uid[:8], "--format", "csv", *_store(args)),
    }


def what_next(args: argparse.Namespace, steps: dict[str, str]) -> str:
    """Where the shots are, and each purpose with its line to type."""
    from focal_orch.store._location import server_at

    server = server_at(args.store)
    where = server.url if server else Path(args.store).expanduser().resolve()
    lines = [f"  {purpose}:\n    {line}" for purpose, line in steps.items()]
    return "\n".join([f"Every shot is stored in {where}", "", "What next:", *lines])


def resume_line(args: argparse.Namespace, uid: str, *more: str) -> str:
    return bench_line(args, "resume", uid[:8], *more)


def again_line(args: argparse.Namespace, uid: str) -> str:
    return bench_line(args, "run", "--prior", uid[:8], "--goal", "optimum")


def bench_line(args: argparse.Namespace, *words: str) -> str:
    """A command that takes shots, on this store and this bench."""
    more = _store(args)
    for flag in "bench", "spectrum":
        more += [f"--{flag}", getattr(args, flag)] if getattr(args, flag) else []
    return _line(*words, *more)


def _gain(run: Any, result: Any) -> list[str]:
    from focal_orch.hessian._display import measured

    names = ["stage", "evaluations", "yield_mean", "yield_std"]
    parts = filter(None, (part.read("generations", names) for part in run.chain()))
    rows = [row for part in parts for row in zip(*map(part.get, names), strict=True)]
    # A resume that finds the optimum moved measures a new start.
    first = max((k for k, row in enumerate(rows) if row[0] == "start"), default=0)
    if not rows or not math.isfinite(rows[first][2] + result.signal):
        return []
    stage, used, before, spread = rows[first]
    count = used - (rows[first - 1][1] if first else 0)
    stderr, after = spread / math.sqrt(max(1, count - 1)), result.signal
    unit = f" {run.unit(run.entry['objective'])}".rstrip()
    place = "at" if stage in ("start", "probe") else "about"
    lines = [
        f"Signal before: {measured(before, stderr)}{unit}, {place} the starting setting",
        f"Signal after:  {measured(after, result.signal_stderr)}{unit}",
    ]
    if before > 4 * stderr and after > 1.5 * before and result.maximize:
        lines[1] += f", about {float(f'{after / before:.2g}'):,g} times as much"
    if (run.stop or {}).get("exit_status") == "abort":  # perhaps in the midst of the last move
        return [*lines, "The run was stopped at its end: the controls may not be at the optimum."]
    return [*lines, "The controls were left at the best setting."]


def _store(args: argparse.Namespace) -> list[str]:
    from focal_orch.store._location import server_at

    if args.store == "focal-runs" and not os.environ.get("FOCAL_STORE"):
        return []
    server = server_at(args.store)  # whose `url` leaves out any API key
    return ["--store", server.url if server else args.store]


def _line(*words: str) -> str:
    """With the program named as the user did, for an environment that is not activated."""
    own, found = Path(sys.argv[0]), shutil.which("focal")
    by_path = own.stem == "focal" and not (found and Path(found).parent == own.absolute().parent)
    return command_line([str(own) if by_path else "focal", *words])
