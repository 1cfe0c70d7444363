"""A progress display for the process that runs the plan."""

import contextlib
import html
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Mapping
from typing import Any, TextIO

from focal_orch._runs import entry_of
from focal_orch.live._status import Status, status_of

_REDRAW = 0.2  # seconds, in a terminal or a notebook
_TICK = 0.5
_LOG_EVERY = 600.0


class Progress:
    """Shows each FOCAL run's stage, shots, time left, best signal and Hessian uncertainty.

    Subscribe it to a RunEngine. A terminal gets a sentence for each stage and one line that is
    redrawn, and a notebook a bar. A log gets a plain line at each stage and every ten minutes.
    A lock shows its state, its signal and its loss. `file` defaults to standard error.
    """

    def __init__(self, file: TextIO | None = None) -> None:
        self._file = file
        self._status: Status | None = None
        self._shown, self._due = "", 0.0
        self._handle: Any = None
        self._explained: set[str] = set()
        self._lock = threading.Lock()
        self._heard = 0.0  # when the last document came
        self._ticking = False

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        with self._lock:
            if name == "start" and entry_of(doc):
                self._status, self._shown, self._handle = status_of(doc), "start", None
                self._due, self._explained = math.inf, {""}
            if (status := self._status) is None:
                return
            status.update(name, doc)
            self._heard = time.monotonic()
            if self._news(status) != self._shown or self._heard >= self._due:
                self._show(status)
            if status.stop is not None:
                self._status = None

    def _news(self, status: Status) -> str:
        """What is worth showing at once. A log leaves out the fits and the saving."""
        brief = status.state in ("fitting", "saving")
        return status.stage if brief and not _is_live(self._file or sys.stderr) else status.state

    def _tick(self, status: Status, on_ctrl_c: Any) -> None:
        """Keep the clock going through a fit.

        A RunEngine that pauses gives Ctrl-C back, and the prompt must not be written over.
        """
        while True:
            time.sleep(_TICK)
            with self._lock:
                running = self._status is status and signal.getsignal(signal.SIGINT) == on_ctrl_c
                if not (running and status.fitting):
                    self._ticking = False
                    return
                self._show(status)

    def _show(self, status: Status) -> None:
        file = self._file or sys.stderr
        self._shown, self._due = self._news(status), time.monotonic() + _REDRAW
        if not _is_live(file):
            self._due += _LOG_EVERY
        elif status.fitting and not self._ticking:
            self._ticking, handler = True, signal.getsignal(signal.SIGINT)
            threading.Thread(target=self._tick, args=(status, handler), daemon=True).start()
        figures = status.figures(time.monotonic() - self._heard)
        # A closed terminal or a full log must not end a night's run.
        with contextlib.suppress(OSError, ValueError):
            if _is_notebook(file):
                self._show_in_notebook(status, figures)
            elif file is not None:  # as it is under pythonw
                self._write(file, status, figures)

    def _write(self, file: TextIO, status: Status, figures: list[str]) -> None:
        doing = "" if status.doing in self._explained else status.doing
        self._explained.add(doing)
        if file.isatty():
            width = _columns(file) - 3  # with room for the echo of Ctrl-C
            text = f"\r{doing.ljust(width)}\n" * bool(doing)
            text += "\r" + _line(status, figures, width) + "\n" * (status.stop is not None)
        else:
            text = f"Run {status.uid[:8]} {status.state}: {', '.join(figures)}"
            text = text.replace("±", "+/-") + f". {doing}" * bool(doing) + "\n"
        encoding = getattr(file, "encoding", None) or "utf-8"
        if "━".encode(encoding, "replace") == b"?":
            text = text.translate(str.maketrans("━─±", "#-~"))
        file.write(text)
        file.flush()

    def _show_in_notebook(self, status: Status, figures: list[str]) -> None:
        from IPython.display import HTML, display

        words = html.escape(" · ".join([status.state, *figures]))
        words += f"<br>{status.doing}" * (status.stop is None)
        done = f'<progress value="{status.share}" max="1"></progress> '
        bar = HTML(done * (status.share is not None) + words)
        if self._handle is None:
            self._handle = display(bar, display_id=True)
        else:
            self._handle.update(bar)


def _is_notebook(file: TextIO | None) -> bool:
    return type(file).__module__.startswith("ipykernel")


def _is_live(file: TextIO | None) -> bool:
    """Whether what it shows can be redrawn."""
    with contextlib.suppress(OSError, ValueError):
        return _is_notebook(file) or (file is not None and file.isatty())
    return False


def _line(status: Status, figures: list[str], width: int) -> str:
    """Exactly `width` characters, so that it covers the line before and never wraps."""
    head, tail = f"{status.state:7} ", "  ".join(figures)
    # The bar keeps its length while the figures come and go, unless they need the room.
    size = max(0, min(40, width - 68, width - len(head) - len(tail) - 1))
    size *= status.share is not None
    full = round(size * (status.share or 0))
    bar = "━" * full + "─" * (size - full) + " " * bool(size)
    return (head + bar + tail).ljust(width)[:width]


def _columns(file: TextIO) -> int:
    with contextlib.suppress(OSError):
        return os.get_terminal_size(file.fileno()).columns or 80
    return 80
