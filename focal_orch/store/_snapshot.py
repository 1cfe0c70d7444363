"""A catalog to work in, made from one that may only be read."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

from focal_orch.store import _tiled
from focal_orch.store._alias import make_link
from focal_orch.store._embedded import BEGUN, COMPLETE, DATABASES
from focal_orch.store._folder import Folder


def snapshot(folder: Folder, path: Path) -> bool:
    """Copy the folder's catalog to `path`, if it can be. Finished runs' arrays are only linked."""
    try:
        # In the reverse of a writer's order, so that no part names what the next one lacks.
        for marks in COMPLETE, BEGUN:
            _copy_files(folder.catalog / marks, path / marks)
        for name in DATABASES:
            _copy_database(folder.catalog / name, path / name)
        (path / "arrays").mkdir()
        for uid in (entry.name for entry in (folder.catalog / "arrays").iterdir()):
            arrays, copy = (_tiled.arrays_of(at / "arrays", uid) for at in (folder.catalog, path))
            if (path / COMPLETE / uid).exists() and folder.journal(uid).exists():
                make_link(copy, arrays)
            else:  # These will be replaced or removed.
                _copy_files(arrays, copy)
    except (OSError, sqlite3.Error):
        shutil.rmtree(path, ignore_errors=True)
        return False
    return True


def _copy_files(source: Path, target: Path) -> None:
    """Unlike `copytree`, this leaves behind the modes that forbid writing."""
    target.mkdir(parents=True)
    for entry in source.glob("*"):
        (_copy_files if entry.is_dir() else shutil.copyfile)(entry, target / entry.name)


def _copy_database(source: Path, target: Path) -> None:
    # Even to read, SQLite would make a write-ahead log, unless it is told that nothing writes.
    how = "mode=ro" if source.with_name(f"{source.name}-wal").exists() else "mode=ro&immutable=1"
    with (
        contextlib.closing(sqlite3.connect(f"{source.as_uri()}?{how}", uri=True)) as original,
        contextlib.closing(sqlite3.connect(target)) as copy,
    ):
        original.backup(copy)
