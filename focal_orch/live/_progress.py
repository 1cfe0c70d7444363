"""A progress display for the process that runs the plan."""

import contextlib
import html
import math
import os
import sys
import time
from collections.abc import Mapping
from typing import Any, TextIO

from focal_orch._runs import entry_of
from focal_orch.live._status import Status

_REDRAW = 0.2  # seconds, in a terminal or a notebook
_LOG_EVERY = 600.0


class Progress:
    """Shows the stage, shots, time left, yield and Hessian uncertainty of each FOCAL run.

    Subscribe it to a RunEngine. A terminal gets one line that is redrawn, and a notebook a bar. A
    log gets a plain line at each stage and every ten minutes. `file` defaults to standard error.
    """

    def __init__(self, file: TextIO | None = None) -> None:
        self._file = file
        self._status: Status | None = None
        self._shown, self._due = "", 0.0
        self._handle: Any = None

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        if name == "start" and entry_of(doc):
            self._status, self._shown, self._handle = Status(doc), "start", None
            self._due = math.inf
        if (status := self._status) is None:
            return
        status.update(name, doc)
        if status.state != self._shown or time.monotonic() >= self._due:
            # A closed terminal or a full log must not end a night's run.
            with contextlib.suppress(OSError, ValueError):
                self._show(status)
        if status.stop is not None:
            self._status = None

    def _show(self, status: Status) -> None:
        file = self._file or sys.stderr
        self._shown, self._due = status.state, time.monotonic() + _REDRAW
        if file is None:  # under pythonw
            return
        if type(file).__module__.startswith("ipykernel"):
            return self._show_in_notebook(status)
        if file.isatty():
            text = "\r" + _line(status, _columns(file) - 1) + "\n" * (status.stop is not None)
        else:
            self._due += _LOG_EVERY
            text = f"Run {status.uid[:8]} {status.state}: {', '.join(status.figures())}\n"
            text = text.replace("±", "+/-")
        encoding = getattr(file, "encoding", None) or "utf-8"
        if "━".encode(encoding, "replace") == b"?":
            text = text.translate(str.maketrans("━─±", "#-~"))
        file.write(text)
        file.flush()

    def _show_in_notebook(self, status: Status) -> None:
        from IPython.display import HTML, display

        words = html.escape(" · ".join([status.state, *status.figures()]))
        bar = HTML(f'<progress value="{status.shots}" max="{status.budget}"></progress> {words}')
        if self._handle is None:
            self._handle = display(bar, display_id=True)
        else:
            self._handle.update(bar)


def _line(status: Status, width: int) -> str:
    """Exactly `width` characters, so that it covers the line before and never wraps."""
    head, tail = f"{status.state:7}", "  ".join(status.figures())
    # The bar keeps its length while the figures come and go, unless they need the room.
    size = max(0, min(40, width - 70, width - len(head) - len(tail) - 1))
    full = round(size * min(1, status.shots / status.budget))
    bar = "━" * full + "─" * (size - full) + " " * bool(size)
    return (head.ljust(len(status.state) + 1) + bar + tail).ljust(width)[:width]


def _columns(file: TextIO) -> int:
    with contextlib.suppress(OSError):
        return os.get_terminal_size(file.fileno()).columns or 80
    return 80
