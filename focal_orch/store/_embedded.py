"""A Tiled catalog in a folder, served inside this process with no socket."""

import contextlib
import logging
import os
import secrets
import shutil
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

from focal_orch.store import _files, _tiled
from focal_orch.store._catalog import Catalog, plain_client, users_client
from focal_orch.store._folder import Folder, sync
from focal_orch.store._journal import Document, read
from focal_orch.store._metadata import to_json
from focal_orch.store._publication import run_node

# Tiled keeps its settings per process, so all embedded catalogs must share one key.
_API_KEY = secrets.token_hex(32)

# Tiled would print its version on every start.
logging.getLogger("tiled.server.app").setLevel(logging.WARNING)


class EmbeddedCatalog(Catalog):
    """The catalog at `path` of the journals in `folder`."""

    def __init__(self, folder: Folder, path: Path) -> None:
        self.name = f"The catalog at {path}"
        self._path = path = _files.plain_name(path.parent) / path.name
        self._folder = folder
        self.receipts, self._begun = path / _files.COMPLETE, path / _files.BEGUN
        # SQLite takes one writer at a time, and Tiled's table driver does not wait its turn.
        self._lock = FileLock(path.parent / "locks" / "catalog.lock")
        with self._lock:
            _files.set_aside_if_unusable(path)
            for needed in path / "arrays", self._begun:
                needed.mkdir(parents=True, exist_ok=True)
            tree = from_uri(
                _tiled.database_url(path / "catalog.db"),
                writable_storage=list(_files.uris(path)),
                readable_storage=_drives(),
                specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
                init_if_not_exists=True,
            )
            _files.prepare(path)
            app = build_app(
                tree,
                authentication=Authentication(single_user_api_key=_API_KEY),
                serialization_registry=_formats(folder),
            )
            _tiled.skip_idle_overrides(app)
            self._context = Context.from_app(app, api_key=_API_KEY)
            _files.open_catalogs.append(path)
        self._writer = plain_client(self._context, [])
        self._reader = users_client(self._context, [])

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
            with _files.connect(self._path / "catalog.db") as catalog:
                _tiled.drop_stray_rows(catalog, _files.uris(self._path)[1])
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
        _files.open_catalogs.remove(self._path)
        _tiled.around_requests(self._context, refuse)


def _drives() -> list[str]:
    """Detectors may put their files anywhere. Only this process can ask for them."""
    if os.name != "nt":
        return ["/"]
    return [f"{letter}:\\" for letter in "CDEFGHIJKLMNOPQRSTUVWXYZ"]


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
