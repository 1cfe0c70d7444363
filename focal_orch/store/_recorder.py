"""Writing documents into journals. This is all that an acquisition waits for."""

import contextlib
import errno
import os
import threading
from dataclasses import dataclass
from typing import BinaryIO

from filelock import BaseFileLock

from focal_orch._wire import salvaged
from focal_orch.store._folder import Folder, release, require_writable, sync
from focal_orch.store._journal import MAX_DOCUMENT_BYTES, Document, append, frame, logger
from focal_orch.store._metadata import without_bulk

_SYNC_SECONDS = 0.5
_RESERVE_BYTES = 1 << 20
# The field by which a document names the earlier one that it belongs to.
_PARENTS = {
    "descriptor": "run_start",
    "resource": "run_start",
    "stream_resource": "run_start",
    "stop": "run_start",
    "event": "descriptor",
    "event_page": "descriptor",
    "stream_datum": "descriptor",
    "datum": "resource",
    "datum_page": "resource",
}


@dataclass(eq=False)
class Recording:
    """A run that this process writes. Its lock tells other processes that the writer lives."""

    uid: str
    file: BinaryIO
    lock: BaseFileLock
    size: int = 0
    synced: int = 0
    ended: bool = False
    sync_error: OSError | None = None
    failed: bool = False


class Recorder:
    """Routes documents to their runs' journals, and syncs those to the disk."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._open: list[Recording] = []
        self._owners: dict[str, Recording] = {}
        self._warned = False
        self._noted: set[str] = set()
        self._syncing = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_synced, name="focal-sync", daemon=True)
        self._thread.start()

    @property
    def idle(self) -> bool:
        return not self._open

    def begin(self, start: Document) -> Recording | None:
        """Open the journal of a new run, or refuse the run. None if another store records it."""
        self._noted.clear()
        record = self._frame("start", start)
        path = self._folder.journal(start["uid"])
        if path.exists():
            # Running a notebook's cell again leaves two stores of one folder subscribed.
            if self._folder.stop(start["uid"]) is None:
                self._warned = True
                return None
            raise ValueError(f"Run {start['uid']} is already in the store.")
        lock = self._folder.lock(start["uid"])
        require_writable(self._folder.path)
        try:
            with contextlib.ExitStack() as undo:
                self._fill_reserve()
                lock.acquire()
                undo.callback(release, lock)
                path.parent.mkdir(exist_ok=True)
                self._folder.list_last(start["uid"])
                file = path.open("xb", buffering=0)
                undo.callback(path.unlink)
                undo.callback(file.close)
                append(file, record)
                sync(path.parent)
                undo.pop_all()
        except OSError as error:
            raise self._explain(error, "so the run did not start") from error
        run = Recording(start["uid"], file, lock, size=len(record))
        self._open.append(run)
        self._owners[run.uid] = run
        return run

    def record(self, name: str, doc: Document) -> None:
        """Append any later document to its run's journal."""
        run = self._owner(name, doc)
        if run is None:
            return
        try:
            self._append(run, self._frame(name, doc))
        finally:
            if name in ("descriptor", "resource"):
                self._owners[doc["uid"]] = run
            elif name == "stop":
                self._end(run)

    def close(self) -> None:
        for run in list(self._open):
            self._end(run)
        self._closed.set()
        self._thread.join()

    def _frame(self, name: str, doc: Document) -> bytes:
        """A document's record. Nothing that it holds is a reason to end a run."""
        try:
            return frame(name, doc)
        except ValueError as error:
            self._note(f"The run's {name} document is stored with text in one place: {error}.")
        try:
            return frame(name, salvaged(doc))
        except ValueError:
            return frame(name, without_bulk(salvaged(doc), MAX_DOCUMENT_BYTES // 2))

    def _note(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            logger.warning("%s", message)

    def _owner(self, name: str, doc: Document) -> Recording | None:
        if name not in _PARENTS:
            self._note(f"The store does not know documents named {name!r}, and leaves them out.")
            return None
        parent = doc.get(_PARENTS[name])
        if parent is None and self._open:  # Older resource documents do not name their run.
            return self._open[-1]
        run = self._owners.get(str(parent))
        # A lone stop document follows every start that we refuse.
        if run is None and name != "stop" and not self._warned:
            self._warned = True
            logger.warning("A run began before the store was subscribed, and is not stored.")
        return run

    def _append(self, run: Recording, record: bytes) -> None:
        error = run.sync_error
        try:
            append(run.file, record)
        except OSError as caught:
            error = caught
            # Spend the reserve on this shot, and on what the plan emits as it stops.
            with contextlib.suppress(OSError):
                self._folder.reserve.unlink()
                append(run.file, record)
        run.size = run.file.tell()
        # Raise once: a second error would cut short the plan's clean-up of the hardware.
        if error is not None and not run.failed:
            run.failed = True
            raise self._explain(error, "so the run stops. Its earlier shots are safe") from error

    def _end(self, run: Recording) -> None:
        with self._syncing:
            self._sync(run)
            run.file.close()
            self._open.remove(run)
        for uid, owner in list(self._owners.items()):
            if owner is run:
                del self._owners[uid]
        run.ended = True
        if run.sync_error is not None and not run.failed:
            logger.error("Run %s may not be on the disk: %s", run.uid, run.sync_error)

    def _keep_synced(self) -> None:
        while not self._closed.wait(_SYNC_SECONDS):
            with self._syncing:
                for run in self._open:
                    self._sync(run)

    def _sync(self, run: Recording) -> None:
        if (size := run.size) != run.synced:
            try:
                os.fsync(run.file.fileno())
            except OSError as error:
                run.sync_error = error
            run.synced = size

    def _fill_reserve(self) -> None:
        reserve = self._folder.reserve
        if not reserve.exists():
            try:
                reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # Zeros might take no room.
            except OSError as error:
                if error.errno != errno.EFBIG:
                    reserve.unlink(missing_ok=True)
                    raise

    def _explain(self, error: OSError, outcome: str) -> OSError:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "The disk is full" if full else "The disk cannot be written"
        cure = " Free some space, then resume or run again." if full else ""
        message = f"{cause} at {self._folder.path} ({error.strerror}), {outcome}.{cure}"
        return OSError(error.errno, message)
