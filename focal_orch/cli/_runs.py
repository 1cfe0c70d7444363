"""The commands that list and delete stored runs."""

import argparse
import contextlib
import json
import sys
from datetime import datetime
from typing import Any

from focal_orch._runs import entry_of, user_metadata
from focal_orch.cli._output import emit, run_name, table
from focal_orch.cli._shell import say
from focal_orch.cli._terminal import waiting
from focal_orch.store import open_store
from focal_orch.store._deletion import SERVERS_KEEP, deletable
from focal_orch.store._folder import Folder
from focal_orch.store._listing import list_runs
from focal_orch.store._location import server_at

_HEADINGS = ("scan id", "uid", "started", "plan", "status", "shots", "metadata")


def runs(args: argparse.Namespace) -> None:
    entries = list_runs(
        args.store, since=args.since, until=args.until, plan_name=args.plan, metadata=dict(args.md)
    )
    found = [_describe(*entry) for entry in entries]
    emit(args, _listing(found) if found else "No runs match.", found)


def delete(args: argparse.Namespace) -> None:
    if server_at(args.store):
        raise ValueError(SERVERS_KEEP)
    folder = Folder(args.store, create=False)
    starts = deletable(folder, args.run)
    if not args.yes:
        _confirm(_listing([_describe(start, folder.stop(start["uid"])) for start in starts]))
    with waiting("Deleting"), open_store(args.store, create=False) as store:
        store.delete(*(start["uid"] for start in starts))
    for start in starts:
        sent = any(folder.path.glob(f"sent/*/{start['uid']}"))
        say(f"Deleted run {run_name(start)}." + " The server's copy stays." * sent)


def _confirm(runs: str) -> None:
    print(runs, file=sys.stderr)
    if not (sys.stdin and sys.stdin.isatty()):
        raise ValueError("nothing is deleted, as there is no terminal to ask at; give --yes")
    print("Delete for good, with every shot? [y/N] ", end="", file=sys.stderr, flush=True)
    with contextlib.suppress(EOFError):
        if input().strip().lower() in ("y", "yes"):
            return
    raise ValueError("nothing is deleted")


def _listing(runs: list[dict[str, Any]]) -> str:
    return table([_HEADINGS, *map(_cells, runs)], str.ljust)


def _describe(start: Any, stop: Any) -> dict[str, Any]:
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
