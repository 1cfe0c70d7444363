"""What the commands that take shots show around the run itself."""

import contextlib
import gc
import io
import sys
import threading
import time
from collections.abc import Iterator
from typing import TextIO

# How Bluesky's messages begin, and what is true in a command, which has no prompt to pause at.
_REWORDED = {
    "A 'deferred pause'": "Stopping after this shot or fit. Ctrl-C again stops at once.",
    "A 'hard pause'": "",
    "Deferred pause": "",
    "Pausing...": "",
    "Aborting:": "",
    "Suspending...": "Suspended. Ctrl-C twice stops the run.",
}


class Reworded(io.TextIOBase):
    """Passes text on to a stream, but for Bluesky's talk of pausing."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._line_ends = 0  # that `print` is about to send for messages that were replaced

    def write(self, text: str) -> int:
        ours = next((new for old, new in _REWORDED.items() if text.startswith(old)), None)
        if ours is not None:
            self._line_ends += 1
            self._stream.write(("\n" * self.isatty() + ours + "\n") * bool(ours))
        elif text == "\n" and self._line_ends:
            self._line_ends -= 1
        else:
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        self._stream.flush()

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()


@contextlib.contextmanager
def waiting(what: str) -> Iterator[None]:
    """Show a terminal what is going on, and for how long. Other text writes over it."""
    if not sys.stderr.isatty():
        yield
        return
    began, done = time.monotonic(), threading.Event()

    def tick() -> None:
        line = ""
        while not done.wait(0.5 * bool(line)):
            line = f"{what}... {time.monotonic() - began:.0f} s"
            print(line, end="\r", file=sys.stderr, flush=True)
        print(" " * len(line), end="\r", file=sys.stderr, flush=True)

    (thread := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def loading(what: str) -> Iterator[None]:
    """As `waiting`, for imports. They leave no garbage, and looking for some slows them."""
    with waiting(what), contextlib.ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield
