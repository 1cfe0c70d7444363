"""A Tiled catalog in a folder, served inside this process with no socket."""

import contextlib
import logging
import os
import secrets
import shutil
import sqlite3
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.exporters import json_seq_exporter
from event_model import pack_datum_page
from filelock import FileLock
from tiled.catalog import from_uri
from tiled.client import Context
from tiled.config import Authentication
from tiled.server.app import build_app

from focal_orch.store import _clients, _tiled
from focal_orch.store._alias import plain_name
from focal_orch.store._folder import Folder, sync
from focal_orch.store._journal import Document, logger, read
from focal_orch.store._metadata import to_json
from focal_orch.store._publication import run_node

# Tiled keeps its settings per process, so all embedded catalogs must share one key.
_API_KEY = secrets.token_hex(32)
DATABASES = ("catalog.db", "tables.db")
# Folders with an empty file for each run that has come from a journal: in full, and at all.
COMPLETE, BEGUN = "complete", "begun"
_open_catalogs: list[Path] = []

# Tiled would print its version on every start.
logging.getLogger("tiled.server.app").setLevel(logging.WARNING)


class EmbeddedCatalog:
    """The catalog at `path` of the journals in `folder`."""

    def __init__(self, folder: Folder, path: Path) -> None:
        self.name = f"The catalog at {path}"
        self._path = path = plain_name(path.parent) / path.name
        self._folder = folder
        self.receipts, self._begun = path / COMPLETE, path / BEGUN
        # SQLite takes one writer at a time, and Tiled's table driver does not wait its turn.
        self._lock = FileLock(path.parent / "locks" / "catalog.lock")
        with self._lock:
            _set_aside_if_unusable(path)
            for needed in path / "arrays", self._begun:
                needed.mkdir(parents=True, exist_ok=True)
            tree = from_uri(
                _tiled.database_url(path / "catalog.db"),
                writable_storage=list(_uris(path)),
                readable_storage=_drives(),
                specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
                init_if_not_exists=True,
            )
            _prepare(path)
            app = build_app(
                tree,
                authentication=Authentication(single_user_api_key=_API_KEY),
                serialization_registry=_formats(folder),
            )
            _tiled.skip_idle_overrides(app)
            self._context = Context.from_app(app, api_key=_API_KEY)
            _open_catalogs.append(path)
        self._writer = _clients.writer(self._context, [])
        self._reader = _clients.reader(self._context, [])

    def reader(self) -> Any:
        return self._reader

    @contextlib.contextmanager
    def writing(self) -> Iterator[Any]:
        with self._lock:
            yield self._writer

    def before_reading(self, fill: Callable[[str], None]) -> None:
        """Have `fill` called with a run's uid before a user reads its streams."""
        # The thread that holds the lock is writing.
        _tiled.before_reading_runs(
            self._context, lambda uid: None if self._lock.is_locked else fill(uid)
        )

    def reserve(self, start: Document) -> bool:
        uid = start["uid"]
        may_have_a_writer = Path(self._folder.lock(uid).lock_file).exists()
        if may_have_a_writer or (stop := self._folder.stop(uid)) is None:
            return False
        with self._lock:
            (self._begun / uid).touch()
            return "stop" in run_node(self._writer, start, stop=stop).metadata

    def prune(self) -> None:
        ours = {mark.name for marks in (self.receipts, self._begun) for mark in marks.glob("*")}
        # Unlike a glob, this fails if the folder cannot be read, and so takes no run for deleted.
        journals = {path.stem for path in self._folder.journals.iterdir()} if ours else set()
        for uid in ours - journals:
            with self._lock:
                self._remove(uid)

    def _remove(self, uid: str) -> None:
        """The run's mark goes last, so that the next process finishes what a killed one began."""
        (self._begun / uid).touch()
        (self.receipts / uid).unlink(missing_ok=True)
        if uid in self._writer:
            self._writer.delete_contents(uid, recursive=True, external_only=False)
        else:
            with _connect(self._path / "catalog.db") as catalog:
                _tiled.drop_stray_rows(catalog, _uris(self._path)[1])
        arrays = _tiled.arrays_of(self._path / "arrays", uid)
        with contextlib.suppress(OSError):  # In a snapshot, it is a link.
            arrays.unlink()
        if arrays.exists():
            shutil.rmtree(arrays)
        (self._begun / uid).unlink()

    def sweep(self, uid: str) -> None:
        (self._begun / uid).touch()
        shutil.rmtree(_tiled.arrays_of(self._path / "arrays", uid), ignore_errors=True)

    def settle(self, uid: str) -> None:
        # SQLite syncs itself. A chunk of an array that a power cut took would read as zeros.
        for path in _tiled.arrays_of(self._path / "arrays", uid).rglob("*"):
            sync(path)

    def close(self) -> None:
        def refuse(*_: Any, **__: Any) -> None:
            raise ValueError("The store is closed. Read its runs before closing it.")

        self._context.close()
        _open_catalogs.remove(self._path)
        _tiled.around_requests(self._context, refuse)


def _uris(path: Path) -> tuple[str, str]:
    return _tiled.storage_uris(path / "arrays", path / "tables.db")


def _drives() -> list[str]:
    """Detectors may put their files anywhere. Only this process can ask for them."""
    if os.name != "nt":
        return ["/"]
    return [f"{letter}:\\" for letter in "CDEFGHIJKLMNOPQRSTUVWXYZ"]


def _connect(path: Path) -> contextlib.closing[sqlite3.Connection]:
    return contextlib.closing(sqlite3.connect(path, timeout=30))


def _tell_tables(path: Path, statement: str) -> None:
    """Tiled's table driver has its own SQLite, whose locks ours cannot see in the same process.

    On closing, ours would delete the log that the other still writes to.
    """
    if not (path in _open_catalogs and (path / "tables.db-wal").exists()):
        with _connect(path / "tables.db") as tables:
            tables.execute(statement)


def _set_aside_if_unusable(path: Path) -> None:
    """Start afresh if the catalog is incomplete, damaged or from another release of Tiled."""
    if not (path / "catalog.db").exists() and not (path / COMPLETE).exists():
        return
    try:
        if all((path / name).exists() for name in (*DATABASES, "arrays")):
            _tell_tables(path, "SELECT count(*) FROM sqlite_master")
            with _connect(path / "catalog.db") as catalog:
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


def _prepare(path: Path) -> None:
    # Without a write-ahead log, a read fails whenever it meets a write.
    _tell_tables(path, "PRAGMA journal_mode=WAL")
    # Tiled records absolute paths, which are wrong once the folder is moved or copied.
    here = _uris(path)
    with _connect(path / "catalog.db") as catalog, catalog:
        catalog.execute("CREATE TABLE IF NOT EXISTS focal_location (arrays TEXT, tables TEXT)")
        before = catalog.execute("SELECT arrays, tables FROM focal_location").fetchone()
        if before == here:
            return
        for old, new in zip(before or (), here, strict=False):
            _tiled.relocate(catalog, old, new)
        catalog.execute("DELETE FROM focal_location")
        catalog.execute("INSERT INTO focal_location VALUES (?, ?)", here)


def _formats(folder: Folder) -> Any:
    """Tiled's formats, with `run.documents()` answered from the journal, NaN and uids intact."""

    async def export(
        mimetype: str, adapter: Any, metadata: Any, filter_for_access: Any
    ) -> AsyncIterator[str]:
        uid = metadata["start"]["uid"]
        if not folder.journal(uid).exists():  # Another writer put the run into the catalog.
            async for line in json_seq_exporter(mimetype, adapter, metadata, filter_for_access):
                yield line
            return
        lines = []
        name = ""
        doc: Any
        for name, doc, _ in read(folder.journal(uid)):
            if name == "datum":  # Clients know only pages of these.
                name, doc = "datum_page", pack_datum_page(doc)
            lines.append(_line(name, doc))
            if len(lines) == 1000:
                yield "".join(lines)
                lines = []
        if name != "stop" and "stop" in metadata:
            lines.append(_line("stop", metadata["stop"]))
        yield "".join(lines)

    return _tiled.formats_with("BlueskyRun", "application/json-seq", export)


def _line(name: str, doc: Any) -> str:
    return f"\x1e{to_json({'name': name, 'doc': doc})}\n"
