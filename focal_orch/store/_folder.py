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

FORMAT = 1
_MARKER = "focal-store.json"
_SUFFIX = ".journal"
_UID = re.compile(r"[A-Za-z0-9_-]{1,128}")


class Folder:
    """Where things are in a store. Nothing here needs Tiled."""

    def __init__(self, path: str | os.PathLike[str], *, create: bool) -> None:
        self.path = Path(path).expanduser().resolve()
        self.journals = self.path / "journal"
        self.catalog = self.path / "catalog"
        self.reserve = self.path / "reserve"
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
        """The start documents of these runs, oldest first."""
        found = {uid: start_of(self.journal(uid)) for uid in uids}
        # A stray copy of a journal does not bear its run's name.
        starts = [start for uid, start in found.items() if start and start["uid"] == uid]
        return sorted(starts, key=start_order)

    def stop(self, uid: str) -> Document | None:
        """A run's stop document; None while its writer lives."""
        path = self.journal(uid)
        if (stop := stop_of(path)) is not None:
            return stop
        with self.claim(uid) as abandoned:
            return seal(path) if abandoned else None

    def require_permission(self) -> None:
        """Raise OSError if we may not write here.

        On Windows only trying tells, and a lock in such a folder would be waited for without end.
        """
        probe = self.path / f".{uuid.uuid4()}"
        try:
            probe.touch()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
        with contextlib.suppress(OSError):
            probe.unlink()

    def lock(self, name: str) -> BaseFileLock:
        """A lock that the operating system frees when its holder dies."""
        return FileLock(self.path / "locks" / f"{name}.lock", thread_local=False)

    @contextlib.contextmanager
    def claim(self, uid: str) -> Iterator[bool]:
        """Take a run over, unless its writer lives."""
        with contextlib.ExitStack() as held:
            try:
                self.require_permission()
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

    def take_scan_id(self, highest_elsewhere: int) -> int:
        """A scan id above all that were stored or handed out."""
        counter = self.path / "last-scan-id"
        self.require_permission()
        with self.lock("scan-id"):
            try:
                last = int(counter.read_text(encoding="ascii"))
            except (FileNotFoundError, ValueError):
                last = 0
            scan_id = max(last, highest_elsewhere) + 1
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


def start_order(start: Document) -> tuple[float, int]:
    """Windows's clock ticks only 64 times a second, so two runs can start at the same time."""
    return start["time"], scan_id_of(start)


def scan_id_of(start: Document) -> int:
    scan_id = start.get("scan_id")
    return scan_id if isinstance(scan_id, int) else 0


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
