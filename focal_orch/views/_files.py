"""Writing a file whole, or not at all."""

import contextlib
import errno
import os
import time
from collections.abc import Iterator
from pathlib import Path

FilePath = str | os.PathLike[str]

# Windows renames no file that is open: briefly in a virus scanner, or for long in Excel.
_PATIENCE = (0, 0.05, 0.1, 0.2)  # seconds before each try


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is complete."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} to write {path.name} in")
    partial = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield partial
        for wait in _PATIENCE:
            time.sleep(wait)
            with contextlib.suppress(PermissionError):
                partial.replace(path)
                return
        problem = "it is open in another program, or is read-only"
        raise PermissionError(errno.EACCES, problem, str(path))
    finally:
        partial.unlink(missing_ok=True)
