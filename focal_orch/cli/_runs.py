"""List the stored runs."""

import argparse
import json
import re
import time
from datetime import datetime
from typing import Any

from focal_orch.cli._arguments import SECONDS, add_metadata, add_output, add_store, emit, table

_HEADINGS = ("scan id", "uid", "started", "plan", "status", "shots", "metadata")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store(parser)
    add = parser.add_argument
    when = "a local time, as 2026-03-01 or 2026-03-01T18:30, or an age, as 30m, 12h, 7d or 2w"
    add("--since", type=_moment, metavar="TIME", help=f"started at or after {when}")
    add("--until", type=_moment, metavar="TIME", help="started before this")
    add("--plan", metavar="NAME", help="of this plan, such as focal, survey or resume")
    add_metadata(parser, "with this metadata; KEY may be dotted, as sample.name")
    add_output(parser)


def run(args: argparse.Namespace) -> None:
    from focal_orch.store._listing import list_runs

    entries = list_runs(
        args.store, since=args.since, until=args.until, plan_name=args.plan, metadata=dict(args.md)
    )
    runs = [describe(*entry) for entry in entries]
    emit(args, listing(runs) if runs else "No runs match.", runs)


def listing(runs: list[dict[str, Any]]) -> str:
    return table([_HEADINGS, *map(_cells, runs)], str.ljust)


def describe(start: Any, stop: Any) -> dict[str, Any]:
    from focal_orch._runs import entry_of, user_metadata

    status = "running" if stop is None else stop.get("exit_status")
    return {
        "uid": start["uid"],
        "scan_id": start.get("scan_id"),
        "time": datetime.fromtimestamp(start["time"]).astimezone().isoformat(timespec="seconds"),
        "plan_name": start.get("plan_name"),
        "status": "interrupted" if stop and stop.get("interrupted") else status,
        "reason": stop and stop.get("reason"),
        "shots": stop and stop.get("num_events", {}).get("primary", 0),
        "resumes": entry_of(start).get("resumes"),
        "metadata": user_metadata(start),
    }


def _cells(run: dict[str, Any]) -> tuple[str, ...]:
    plan = f"{run['plan_name']} of {run['resumes'][:8]}" if run["resumes"] else run["plan_name"]
    simple = {k: v for k, v in run["metadata"].items() if isinstance(v, str | int | float)}
    metadata = " ".join(f"{key}={value}" for key, value in simple.items())
    metadata = metadata if len(metadata) <= 60 else metadata[:57] + "..."
    started = run["time"][:16].replace("T", " ")
    cells = (run["scan_id"], run["uid"][:8], started, plan, run["status"], run["shots"], metadata)
    return tuple("" if cell is None else _printable(str(cell)) for cell in cells)


def _printable(text: str) -> str:
    """Users' text must not break a row, or steer the terminal."""
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)


def _moment(text: str) -> float:
    if age := re.fullmatch(r"(\d+(?:\.\d+)?)([mhdw])", text):
        return time.time() - float(age[1]) * SECONDS[age[2]]
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time such as 2026-03-01T18:30, or an age such as 7d"
        ) from None
