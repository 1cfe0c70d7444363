"""`focal watch`: a broadcast as a terminal view, or as live plots."""

import contextlib
import logging
import sys
import time
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from focal_orch._runs import entry_of, user_metadata
from focal_orch._runs._night import TRACK, thinned
from focal_orch._runs._schema import result_from
from focal_orch.hessian import HessianResult
from focal_orch.hessian._display import printable
from focal_orch.live import Progress
from focal_orch.live._status import LockStatus, Status, clock, status_of
from focal_orch.live._watcher import PAUSE, Watcher
from focal_orch.search._generation import Generation

logger = logging.getLogger("focal_orch")

# What a well-formed document with senseless contents can raise.
_SENSELESS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
_REDRAW = 0.25  # seconds
_SILENCE = 10
_KEPT = 500  # rows of a lock's track, or up to twice as many


class Seen:
    """The latest FOCAL run on a stream."""

    def __init__(self) -> None:
        self.status: Status | None = None
        self.generations: list[Generation] = []
        self.best: dict[int, float] = {}  # the status's signal, by the number of shots
        self.result: HessianResult | None = None
        self.track: list[dict[str, Any]] = []

    def update(self, name: str, doc: dict[str, Any]) -> None:
        if name == "start" and entry_of(doc):
            before = self.status.uid if self.status else ""
            self.status, self.generations, self.best, self.result = status_of(doc), [], {}, None
            if entry_of(doc).get("resumes") != before:  # A resumed lock goes on with its curves.
                self.track = []
        stream = self.status.update(name, doc) if self.status else None
        if self.status and stream == "generations":
            values: dict[str, Any] = {
                name: (kind if kind in (int, float, str) else np.array)(doc["data"][name])
                for name, kind in get_type_hints(Generation).items()
            }
            new = Generation(**values)
            while self.generations and self.generations[-1].generation >= new.generation:
                self.generations.pop()  # taken again after a suspension
            self.generations.append(new)
            self.best[new.evaluations] = self.status.signal
        elif stream == "result":
            self.result = result_from(doc["data"])
        elif self.status and stream == "track":
            row = {key: doc["data"][key] for key in TRACK}
            self.track.append(row | {"time": float(doc["time"]), "run": self.status.uid})
            if len(self.track) > 2 * _KEPT:
                self.track = [self.track[i] for i in thinned(self.columns(), _KEPT)]

    def columns(self) -> dict[str, Any]:
        names = self.track[0] if self.track else ()
        return {name: np.array([row[name] for row in self.track]) for name in names}


def follow(watcher: Watcher, *, plot: bool, image: Path | None, once: bool) -> int:
    """Show runs until Ctrl-C, or with `once` until one ends. Returns the exit status."""
    seen, console, board = Seen(), Console(highlight=False), None
    if plot or image:
        from focal_orch.views._board import Board

        board = Board(window=plot, image=image)
    exit_status = 130 if once else 0  # With `once`, a watch that is given up is no success.
    log = None if console.is_terminal else Progress(sys.stdout)
    terminal, due = Live(console=console, auto_refresh=False, transient=True), 0.0
    print(f"Watching {watcher.host}:{watcher.port}. Ctrl-C stops the watch only.", flush=True)
    with (
        contextlib.suppress(KeyboardInterrupt),
        contextlib.closing(watcher.poll()) as documents,
        terminal if console.is_terminal else contextlib.nullcontext(),
    ):
        for document in documents:
            ended = False
            try:
                if document:
                    seen.update(*document)
                    if log:
                        log(*document)
                    ended = seen.status is not None and seen.status.stop is document[1]
                if console.is_terminal and time.monotonic() > due:
                    due = time.monotonic() + _REDRAW
                    terminal.update(_view(seen, watcher, console), refresh=True)
                if ended and seen.status:
                    console.print(Text(_ending(seen, seen.status)), soft_wrap=True)
                if board and (ended or not document):
                    board.show(seen, now=ended)
            except _SENSELESS as error:
                watcher.malformed += 1
                if watcher.malformed == 1:
                    logger.warning("Skipped a document that makes no sense: %r", error)
            if once and seen.status and (ended or seen.status.uid in watcher.incomplete):
                if not ended or seen.status.state != "done":
                    return 1
                exit_status = 0
                break
            if board and board.closed:
                break
            if not document:
                time.sleep(PAUSE)
        if board:
            board.linger()
    return exit_status


def _view(seen: Seen, watcher: Watcher, console: Console) -> Any:
    if (status := seen.status) is None or status.stop is not None:
        return Text("Waiting for a run...", "dim")
    width = min(console.width, 100) - 2
    about = "  ".join(f"{key}={value}" for key, value in user_metadata(status.start).items())
    lines: list[Any] = [
        Text.assemble((_name(status), "bold"), "  ", printable(about), no_wrap=True),
        Text.assemble((status.state, "bold"), "  ", "  ".join(status.figures())),
    ]
    if status.share is not None:
        lines.insert(1, Group(ProgressBar(1, status.share, width, complete_style="blue"), Text()))
    best = np.array([row["signal"] for row in seen.track] or list(seen.best.values()))
    if len(best := best[np.isfinite(best)]) > 1 and not console.options.ascii_only:
        span = f" {best[0]:.3g} to {best[-1]:.3g}"
        lines.append(Text.assemble("signal ", (_sparkline(best, width - 30), "blue"), span))
    interval = 0.0
    if isinstance(status, LockStatus):
        interval = status.lock["interval"] or 0.0
        lines += [_moves(status.lock, row["moved"]) for row in seen.track[-1:]]
    notes = [f"missed {watcher.missed:,} events"] * bool(watcher.missed)
    notes += [f"skipped {watcher.malformed:,} malformed messages"] * bool(watcher.malformed)
    if status.uid in watcher.incomplete:
        notes.append("the broadcast went away")
    elif (silence := time.time() - status.time) > _SILENCE + interval:
        notes.append(f"last shot {clock(silence)} ago")
    return Group(*lines, Text("; ".join(notes), "yellow"))


def _moves(lock: dict[str, Any], moved: Any) -> Text:
    moves = zip(lock["names"], np.ravel(moved), lock["units"], strict=True)
    words = ", ".join(f"{name} {value:+.2g} {unit}".strip() for name, value, unit in moves)
    return Text(printable(f"moved  {words}"), no_wrap=True, overflow="ellipsis")


def _sparkline(values: Any, width: int) -> str:
    parts = np.array_split(values, max(1, min(width, len(values))))
    heights = (np.array([part.mean() for part in parts]) - values.min()) / (np.ptp(values) or 1)
    return "".join("▁▂▃▄▅▆▇█"[round(7 * height)] for height in heights)


def _name(status: Status) -> str:
    return printable(f"Run {status.uid[:8]} (scan id {status.start.get('scan_id')})")


def _ending(seen: Seen, status: Status) -> str:
    reason = (status.stop or {}).get("reason")
    lines = [f"{_name(status)}: {status.state}" + f". {reason}" * bool(reason)]
    lines += str(seen.result).splitlines() if seen.result else []
    return "\n".join(map(printable, lines)) + "\n"
