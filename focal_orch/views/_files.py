"""Writing a file whole, or not at all."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

FilePath = str | os.PathLike[str]

_PATIENCE = (0.05, 0.1, 0.2)  # seconds before each further try


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is complete."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} to write {path.name} in")
    partial = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield partial
        _rename(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _rename(partial: Path, path: Path) -> None:
    """Windows renames no file that is open: briefly in a virus scanner, or for long in Excel."""
    for wait in _PATIENCE:
        with contextlib.suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(wait)
    try:
        partial.replace(path)
    except PermissionError as error:
        problem = "it is open in another program, or is read-only"
        raise PermissionError(error.errno, problem, str(path)) from error
