"""The store: a journal that takes each document at once, and a catalog that follows it."""

import contextlib
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from focal_orch.store._deletion import SERVERS_KEEP, deletable, delete_journals
from focal_orch.store._folder import Folder, require_writable
from focal_orch.store._journal import Document, logger
from focal_orch.store._location import Location, Server, server_at
from focal_orch.store._order import scan_id_of
from focal_orch.store._recorder import Recorder

if TYPE_CHECKING:
    from focal_orch.store._publisher import Publisher

# How long the end of a run waits for a server. Reading `Store.catalog` waits for the rest.
_SERVER_PATIENCE = 3.0
_LITTLE_ROOM_BYTES = 64 << 20

_open_stores: "weakref.WeakKeyDictionary[Store, Folder]" = weakref.WeakKeyDictionary()


def open_store(
    location: Location,
    *,
    create: bool = True,
    api_key: str | None = None,
    journal: Location | None = None,
) -> "Store":
    """Open the store in a folder or on a Tiled server, and repair any interrupted run.

    Parameters
    ----------
    location
        A folder, or a Tiled server's URL.
    create
        Whether to make a store in a folder that has none. If False, raise FileNotFoundError.
    api_key
        The server's key; by default ``$TILED_API_KEY``. It is never stored or logged.
    journal
        The local folder that takes the shots on their way to a server; by default, one under the
        user's data directory.
    """
    server = server_at(location, api_key)
    if server is not None:
        return _open_server(server, journal or server.default_folder)
    if api_key is not None or journal is not None:
        raise ValueError("api_key and journal are for a server, and this store is a folder.")
    return _open_folder(Folder(location, create=create))


class Store:
    """A RunEngine callback that stores every run, and the catalog of those runs.

    Get one from `open_store`. Close it, or use it in a ``with`` block.
    """

    def __init__(
        self,
        folder: Folder,
        publisher: "Publisher",
        cleanup: contextlib.ExitStack,
        *,
        patience: float | None = None,
        lasting: bool = True,
    ) -> None:
        self._folder = folder
        self._catalog = publisher.catalog
        self._patience = patience
        self._highest_scan_id: int | None = None
        self._closed = False
        self._finishes_rebuild = lasting  # It must not hold up whoever came to change the store.
        self._cleanup = cleanup  # frees the catalog and its publisher
        self._recorder = Recorder(folder)
        self._publisher = publisher
        _open_stores[self] = folder

    def __call__(self, name: str, doc: Document) -> None:
        """Store a document. It is safe from a crash of this process once this returns."""
        if self._closed and _open_stores:  # A RunEngine has gone on to the next store.
            if name == "start":
                logger.warning("%r is still subscribed, and ignores this run.", self)
            # By a run's first descriptor, any open store that is subscribed has seen it start.
            if name != "descriptor" or any(
                folder.journal(doc["run_start"]).exists() for folder in _open_stores.values()
            ):
                return
        self._require_open()
        if name == "start":
            self._finishes_rebuild = False
            if run := self._recorder.begin(doc):
                self._publisher.follow(run)
            if self._highest_scan_id is not None:
                self._highest_scan_id = max(self._highest_scan_id, scan_id_of(doc))
            return
        self._recorder.record(name, doc)
        # The end of a nested run must not hold up the run around it.
        if name == "stop" and self._recorder.idle:
            server_is_down = self._patience is not None and self._publisher.error is not None
            self._publisher.catch_up(0 if server_is_down else self._patience)

    @property
    def catalog(self) -> Any:
        """The Tiled catalog of runs, with all that has been stored so far. `Broker` accepts it."""
        self._require_open()
        self._publisher.catch_up(remind=True)
        return self._catalog.reader()

    def next_scan_id(self, md: Any = None) -> int:
        """Take a scan id that no run in this store has.

        ``RE.scan_id_source = store.next_scan_id`` makes ids count on from one process to the next.
        """
        if self._highest_scan_id is None:
            starts = self._folder.starts(self._folder.uids())
            # Other machines may write to a server.
            if self._patience is not None and self._publisher.error is None:
                with contextlib.suppress(OSError):
                    latest = self._catalog.reader().values().tail(1)
                    starts += [run.metadata.get("start", {}) for run in latest]
            self._highest_scan_id = max(map(scan_id_of, starts), default=0)
        return self._folder.spend_scan_ids(self._highest_scan_id, more=1)

    def delete(self, *runs: str | int) -> None:
        """Delete runs for good, by uid or scan id, without asking.

        None is deleted if one is still being written, or was resumed by a run that would stay.
        """
        self._require_open()
        if self._patience is not None:
            raise ValueError(SERVERS_KEEP)
        self._finishes_rebuild = False
        self._publisher.catch_up()  # It holds the lock of each of our runs until then.
        delete_journals(self._folder, deletable(self._folder, runs))
        try:
            self._catalog.prune()
        except Exception as error:
            error.add_note("The runs are deleted, and leave the catalog when it next opens.")
            raise

    def close(self) -> None:
        """Bring the catalog up to date and free it. A run still open is marked as interrupted.

        After taking or deleting a run, this leaves the rest of a rebuild to the next opening.
        """
        if self._closed:
            return
        self._closed = True
        _open_stores.pop(self, None)
        with self._cleanup:
            self._recorder.close()
            self._publisher.catch_up()
            if self._finishes_rebuild:
                self._publisher.rebuild.finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._finishes_rebuild &= error is None
        self.close()

    def __repr__(self) -> str:
        return f"<{'Closed store' if self._closed else 'Store'}: {self._catalog.name}>"

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError(
                "The store is closed. Open it again, and unsubscribe this one from the RunEngine."
            )


def _open_folder(folder: Folder) -> Store:
    from focal_orch.store._embedded import EmbeddedCatalog
    from focal_orch.store._files import NoAlias, snapshot
    from focal_orch.store._publisher import Publisher
    from focal_orch.store._tiled import before_exit

    def with_catalog_at(path: Path) -> Publisher:
        catalog = cleanup.enter_context(contextlib.closing(EmbeddedCatalog(folder, path)))
        publisher = cleanup.enter_context(contextlib.closing(Publisher(folder, catalog)))
        catalog.before_reading(publisher.rebuild.fill)
        before_exit(publisher.wind_down)
        publisher.catch_up(0)
        return publisher

    trouble = f"{folder.path} is full or read-only"
    with contextlib.ExitStack() as cleanup:
        try:
            require_writable(folder.path)
            publisher = with_catalog_at(folder.catalog)
        except NoAlias as error:
            trouble = str(error)
        except Exception:  # Each layer under Tiled has its own error for a disk that refuses.
            if _is_writable(folder):
                raise
        else:
            if _is_writable(folder) or _fits(publisher):
                return Store(folder, publisher, cleanup.pop_all())
    with contextlib.ExitStack() as cleanup:
        try:
            scratch = cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            if not snapshot(folder, path := Path(scratch).resolve() / "catalog"):
                logger.warning("%s, so its catalog is built elsewhere.", trouble)
            publisher = with_catalog_at(path)
        except Exception as error:
            raise OSError(
                f"There is no room for a catalog in {folder.path} or in the temporary folder. "
                "The runs are safe. Free some space, or copy the store to another disk."
            ) from error
        return Store(folder, publisher, cleanup.pop_all(), lasting=False)


def _fits(publisher: "Publisher") -> bool:
    """Only trying tells whether a disk that is nearly full has room for the catalog."""
    publisher.catch_up()
    publisher.rebuild.finish()
    return publisher.error is None and not publisher.rebuild.waiting


def _is_writable(folder: Folder) -> bool:
    try:
        require_writable(folder.path)
    except OSError:
        return False
    return shutil.disk_usage(folder.path).free > _LITTLE_ROOM_BYTES


def _open_server(server: Server, journal: Location) -> Store:
    from focal_orch.store._publisher import Publisher
    from focal_orch.store._remote import RemoteCatalog

    receipts = Path(journal).expanduser().resolve() / "sent" / server.slug
    catalog = RemoteCatalog(server, receipts)
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(catalog.close)
        try:
            catalog.reader()
        except ConnectionError as error:
            if not receipts.exists():  # It has never answered, so the address may be wrong.
                raise
            logger.warning("%s Runs will wait in %s until it is back.", error, journal)
        folder = Folder(journal, create=True)
        receipts.mkdir(parents=True, exist_ok=True)
        publisher = cleanup.enter_context(contextlib.closing(Publisher(folder, catalog)))
        publisher.catch_up(0)
        return Store(folder, publisher, cleanup.pop_all(), patience=_SERVER_PATIENCE)
