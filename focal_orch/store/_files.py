"""The files of a catalog in a folder, which may be damaged, moved, read-only or oddly named."""

import contextlib
import hashlib
import locale
import os
import shutil
import sqlite3
import sys
from pathlib import Path

from platformdirs import user_cache_path

from focal_orch.store import _tiled
from focal_orch.store._folder import Folder
from focal_orch.store._journal import logger

_DATABASES = ("catalog.db", "tables.db")
# Folders with an empty file for each run that has come from a journal: in full, and at all.
COMPLETE, BEGUN = "complete", "begun"
open_catalogs: list[Path] = []


def set_aside_if_unusable(path: Path) -> None:
    """Start afresh if the catalog is incomplete, damaged or from another release of Tiled."""
    if not (path / "catalog.db").exists() and not (path / COMPLETE).exists():
        return
    try:
        if all((path / name).exists() for name in (*_DATABASES, "arrays")):
            _tell_tables(path, "SELECT count(*) FROM sqlite_master")
            with connect(path / "catalog.db") as catalog:
                located = catalog.execute("SELECT * FROM focal_location").fetchone()
                if located and _tiled.is_current(catalog):
                    return
    except sqlite3.DatabaseError as error:
        damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
        if error.sqlite_errorcode & 0xFF not in damage:
            raise
    logger.warning("Rebuilding the catalog at %s from the journals.", path)
    aside = path.with_name("catalog.old")  # Somebody may have annotated runs in it.
    shutil.rmtree(aside, ignore_errors=True)
    try:
        path.rename(aside)
    except PermissionError as error:  # Windows renames no folder in which a file is open.
        raise PermissionError(
            f"The catalog at {path} must be rebuilt, and cannot be moved aside. Close the other "
            "programs that have this store open."
        ) from error


def prepare(path: Path) -> None:
    # Without a write-ahead log, a read fails whenever it meets a write.
    _tell_tables(path, "PRAGMA journal_mode=WAL")
    # Tiled records absolute paths, which are wrong once the folder is moved or copied.
    here = uris(path)
    with connect(path / "catalog.db") as catalog, catalog:
        catalog.execute("CREATE TABLE IF NOT EXISTS focal_location (arrays TEXT, tables TEXT)")
        before = catalog.execute("SELECT arrays, tables FROM focal_location").fetchone()
        if before == here:
            return
        for old, new in zip(before or (), here, strict=False):
            _tiled.relocate(catalog, old, new)
        catalog.execute("DELETE FROM focal_location")
        catalog.execute("INSERT INTO focal_location VALUES (?, ?)", here)


def uris(path: Path) -> tuple[str, str]:
    return _tiled.storage_uris(path / "arrays", path / "tables.db")


def connect(path: Path) -> contextlib.closing[sqlite3.Connection]:
    return contextlib.closing(sqlite3.connect(path, timeout=30))


def _tell_tables(path: Path, statement: str) -> None:
    """Tiled's table driver has its own SQLite, whose locks ours cannot see in the same process.

    On closing, ours would delete the log that the other still writes to.
    """
    if not (path in open_catalogs and (path / "tables.db-wal").exists()):
        with connect(path / "tables.db") as tables:
            tables.execute(statement)


def snapshot(folder: Folder, path: Path) -> bool:
    """Copy the folder's catalog to `path`, if it can be. Finished runs' arrays are only linked."""
    try:
        # In the reverse of a writer's order, so that no part names what the next one lacks.
        for marks in COMPLETE, BEGUN:
            _copy_files(folder.catalog / marks, path / marks)
        for name in _DATABASES:
            _copy_database(folder.catalog / name, path / name)
        (path / "arrays").mkdir()
        for uid in (entry.name for entry in (folder.catalog / "arrays").iterdir()):
            arrays, copy = (_tiled.arrays_of(at / "arrays", uid) for at in (folder.catalog, path))
            if (path / COMPLETE / uid).exists() and folder.journal(uid).exists():
                _make_link(copy, arrays)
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


class NoAlias(OSError):
    """The folder needs a link, and none can be made."""


def plain_name(folder: Path) -> Path:
    """The folder itself, or else a link to it that is the same for each of the user's processes."""
    if _is_plain(folder):
        return folder
    name = hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
    link = user_cache_path("focal-orch", appauthor=False) / "links" / name
    if _is_plain(link):
        with contextlib.suppress(OSError):  # It may be there already.
            link.parent.mkdir(parents=True, exist_ok=True)
            _make_link(link, folder)
        if link.resolve() == folder:
            return link
    raise NoAlias(f"Tiled cannot use the name of {folder}, and {link} cannot be made a link to it")


def _is_plain(path: Path) -> bool:
    try:
        # Tiled writes the URL of a new database into a file, in the locale's encoding.
        _tiled.database_url(path).encode("utf-8" if sys.flags.utf8_mode else locale.getencoding())
    except UnicodeEncodeError:
        return False
    return _tiled.survives_as_uri(path)


def _make_link(link: Path, folder: Path) -> None:
    if sys.platform == "win32":  # A symbolic link takes a privilege there, and a junction none.
        import _winapi

        _winapi.CreateJunction(str(folder), str(link))
    else:
        link.symlink_to(folder)
