"""A study's file: one line of JSON for each finished trial."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from focal_orch.study._trial import INPUTS, SCORES, Row

_MAX_BYTES = 500_000_000
_OPENING = b'{"n": '


@contextlib.contextmanager
def open_study(path: Path) -> Iterator[tuple[list[Row], Callable[[Row], None]]]:
    """The rows so far, and a function that adds one. Only one study may write at a time."""
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path} is not a file in a folder that exists")
    path.open("ab").close()  # On Windows, a lock that may not be made looks like one that is held.
    try:
        lock = FileLock(f"{path}.lock").acquire(timeout=0)
    except Timeout:
        raise OSError(f"another study is writing to {path}") from None
    with lock, path.open("a+b") as file:
        if path.stat().st_size > _MAX_BYTES:
            raise ValueError(f"{path} is larger than a study's limit of {_MAX_BYTES:,} bytes")
        file.seek(0)
        content = file.read()
        rows, torn = _parse(content, path)
        file.truncate(len(content) - torn)
        if content and not torn and not content.endswith(b"\n"):
            file.write(b"\n")

        def add(row: Row) -> None:
            file.write(json.dumps(row).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

        yield rows, add


def _parse(content: bytes, path: Path) -> tuple[list[Row], int]:
    """The rows, and the length of a last line that a kill cut short."""
    rows: list[Row] = []
    lines = content.removeprefix(b"\xef\xbb\xbf").splitlines(keepends=True)
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            row = json.loads(line.decode())
            if not all(isinstance(row[name], int | float) for name in (*INPUTS, *SCORES)):
                raise TypeError
        except (ValueError, TypeError, KeyError, RecursionError):
            ours = _OPENING.startswith(line[: len(_OPENING)])
            if ours and number == len(lines) and not line.endswith((b"\n", b"}")):
                return rows, len(line)
            raise ValueError(
                f"{path}, line {number}, is not a study's row of JSON in UTF-8. The file was left "
                "as it is; mend it, or name another."
            ) from None
        rows.append(row)
    return rows, 0
