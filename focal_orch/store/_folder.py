"""The folder that holds a store's journals, and the locks that let processes share it."""

import contextlib
import errno
import json
import os
import re
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from focal_orch.store._journal import Document, seal, start_of, stop_of
from focal_orch.store._order import in_order

FORMAT = 1
_MARKER = "focal-store.json"
_JOURNALS = "journal"
_SUFFIX = ".journal"
_UID = re.compile(r"[A-Za-z0-9_-]{1,128}")


class Folder:
    """Where things are in a store. Nothing here needs Tiled."""

    def __init__(self, path: str | os.PathLike[str], *, create: bool) -> None:
        self.path = Path(path).expanduser().resolve()
        self.journals = self.path / _JOURNALS
        self.catalog = self.path / "catalog"
        self.reserve = self.path / "reserve"
        self._order = self.path / "order"
        if not (self.path / _MARKER).is_file():
            if not create:
                raise FileNotFoundError(f"There is no store at {self.path}.")
            self._create()
        self._check_format()

    def journal(self, uid: str) -> Path:
        if not _UID.fullmatch(uid):
            raise ValueError(f"A run's uid may hold only letters, digits, - and _, not {uid!r}.")
        return self.journals / f"{uid}{_SUFFIX}"

    def uids(self) -> set[str]:
        stems = (path.stem for path in self.journals.glob(f"*{_SUFFIX}"))
        return set(filter(_UID.fullmatch, stems))

    def starts(self, uids: set[str]) -> list[Document]:
        """The start documents of these runs, in the order taken."""
        starts = []
        for uid in uids:
            with contextlib.suppress(FileNotFoundError):  # It has just been deleted.
                # A stray copy of a journal does not bear its run's name.
                if (start := start_of(self.journal(uid))) and start["uid"] == uid:
                    starts.append(start)
        return in_order(starts, self.listed())

    def listed(self) -> list[str]:
        """The uids of runs as they began. Older releases listed none."""
        try:
            return self._order.read_text(encoding="ascii", errors="replace").split()
        except FileNotFoundError:
            return []

    def list_last(self, uid: str) -> None:
        """Record that this run comes after all that are here."""
        with self.lock("order"):
            uids = self.uids()
            earlier = self.starts(uids) if self.starts(uids - set(self.listed())) else []
            with self._order.open("a", encoding="ascii") as file:
                # A line's break comes first, in case a crash has torn the line before.
                file.writelines(f"\n{each}" for each in (*(s["uid"] for s in earlier), uid))
            sync(self._order)

    def stop(self, uid: str) -> Document | None:
        """A run's stop document; None while its writer lives."""
        path = self.journal(uid)
        if (stop := stop_of(path)) is not None:
            return stop
        with self.claim(uid) as abandoned:
            return seal(path) if abandoned else None

    def lock(self, name: str) -> BaseFileLock:
        """A lock that the operating system frees when its holder dies."""
        return FileLock(self.path / "locks" / f"{name}.lock", thread_local=False)

    @contextlib.contextmanager
    def claim(self, uid: str) -> Iterator[bool]:
        """Take a run over, unless its writer lives."""
        with contextlib.ExitStack() as held:
            try:
                require_writable(self.path)
                # One claim at a time, or a second reader would take the first for the writer.
                held.enter_context(self.lock("claims"))
                lock = self.lock(uid)
                lock.acquire(blocking=False)
                held.callback(release, lock)
                abandoned = True
            except Timeout:
                abandoned = False
            except OSError:
                abandoned = not _is_held(Path(self.lock(uid).lock_file))
            yield abandoned

    def spend_scan_ids(self, up_to: int, more: int = 0) -> int:
        """Count these ids as handed out, and then `more`. Returns the highest that ever was."""
        counter = self.path / "last-scan-id"
        require_writable(self.path)
        with self.lock("scan-id"):
            try:
                last = int(counter.read_text(encoding="ascii"))
            except (FileNotFoundError, ValueError):
                last = 0
            if (scan_id := max(last, up_to) + more) != last:
                counter.write_text(str(scan_id), encoding="ascii")
        return scan_id

    def _create(self) -> None:
        if self.path.is_file():
            raise NotADirectoryError(f"{self.path} is a file, and a store is a folder.")
        marker = self.path / _MARKER
        # The catalog folder is ours to delete and rebuild, so it must never be somebody else's.
        if self.catalog.exists() and not marker.exists():
            raise FileExistsError(
                f"{self.path} holds a 'catalog' but no {_MARKER}, so it is not a store. "
                "Choose another folder."
            )
        self.journals.mkdir(parents=True, exist_ok=True)
        draft = self.path / f".{uuid.uuid4()}"
        draft.write_text(json.dumps({"format": FORMAT}) + "\n", encoding="ascii")
        sync(draft)
        try:
            draft.replace(marker)
        except PermissionError:  # Windows, if another process has just made it and reads it.
            draft.unlink()
            if not marker.is_file():
                raise
        sync(self.path)

    def _check_format(self) -> None:
        marker = self.path / _MARKER
        try:
            found = int(json.loads(marker.read_bytes())["format"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f'{marker} is damaged. It should hold {{"format": 1}}.') from None
        if found > FORMAT:
            raise ValueError(
                f"The store at {self.path} has format {found}, from a newer focal-orch; "
                f"this release reads up to format {FORMAT}. Upgrade to open it."
            )


def require_writable(store: Path) -> None:
    """Raise PermissionError if we may not write to this store, or make it.

    On Windows only trying tells, and a lock in such a folder would be waited for without end.
    """
    nearest = next((path for path in (store, *store.parents) if path.is_dir()), store)
    for folder in filter(Path.is_dir, (nearest, store / _JOURNALS)):
        probe = folder / f".{uuid.uuid4()}"
        try:
            probe.touch()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise PermissionError(
                    f"{folder} is read-only ({error.strerror}), so no run can be stored or "
                    "deleted there."
                ) from error
        with contextlib.suppress(OSError):
            probe.unlink()


def release(lock: BaseFileLock) -> None:
    """Free a run's lock, and leave no file behind."""
    lock.release()
    with contextlib.suppress(OSError):
        Path(lock.lock_file).unlink()


def _is_held(lock_file: Path) -> bool:
    """Test a lock in a folder where we may not write. In doubt, it is held."""
    if not lock_file.exists():
        return False
    with contextlib.suppress(OSError), lock_file.open("rb") as file:
        if sys.platform == "win32":
            import msvcrt

            for mode in msvcrt.LK_NBLCK, msvcrt.LK_UNLCK:  # filelock holds the first byte.
                msvcrt.locking(file.fileno(), mode, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return False
    return True


def sync(path: Path) -> None:
    """Force a file, or a folder's list of names, onto the disk."""
    if os.name == "nt" and path.is_dir():  # Windows has no such call, and needs none.
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
