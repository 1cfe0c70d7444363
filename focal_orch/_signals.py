"""Letting a plan clean up when the process is told to end."""

import contextlib
import io
import signal
import threading
from collections.abc import Iterator
from typing import Any

# From `kill` or a shutdown, from a closed terminal, and from Windows's Ctrl-Break.
ENDINGS = [s for s in signal.Signals if s.name in ("SIGTERM", "SIGHUP", "SIGBREAK")]


@contextlib.contextmanager
def handling_endings(handler: Any) -> Iterator[None]:
    """One that is ignored, as under `nohup`, stays so. Only the main thread gets signals."""
    with contextlib.ExitStack() as stack:
        for number in ENDINGS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextlib.contextmanager
def aborting_first(RE: Any) -> Iterator[None]:
    """For `RE.context_managers`: such a signal aborts the plan, and then has its usual effect."""
    caught: list[int] = []
    over = threading.Event()

    def abort() -> None:
        while RE.state != "running":
            if over.wait(0.01):
                return
        with contextlib.suppress(RuntimeError):  # The plan has just ended.
            RE.abort()

    def catch(number: int, _: object) -> None:
        caught.append(number)
        if len(caught) == 1:
            # Bluesky prints as it aborts, and would fail at that if the terminal is gone.
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            threading.Thread(target=abort, daemon=True).start()

    try:
        with handling_endings(catch), contextlib.ExitStack() as stack:
            yield
    finally:
        over.set()
        if caught:
            signal.raise_signal(caught[0])
