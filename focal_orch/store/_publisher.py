"""The thread that keeps a catalog up to date with the journals."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from focal_orch._worker import WAKE_SECONDS
from focal_orch.store._catalog import Catalog
from focal_orch.store._folder import Folder, release
from focal_orch.store._journal import Document, logger, seal, start_of
from focal_orch.store._publication import Publication
from focal_orch.store._rebuild import Rebuild
from focal_orch.store._recorder import Recording

_MIN_REST, _MAX_REST = 1.0, 10.0
# Publishing shares the interpreter with the acquisition, so it mostly rests.
_REST_PER_WORK = 30
# Each array costs a request however few its new rows, and the lesser streams have many arrays.
_ALL_STREAMS_SECONDS = 30.0


class Publisher:
    """Publishes our own runs as they grow, and the runs that dead writers left."""

    def __init__(self, folder: Folder, catalog: Catalog) -> None:
        self._folder = folder
        self.catalog = catalog
        self._runs: dict[Recording, Publication | None] = {}
        self._changed = threading.Condition()
        self._asked = self._answered = 0
        self._closing = False
        self._reported: set[str] = set()
        self.error: Exception | None = None
        self.rebuild = Rebuild(
            self._adopt, lambda: bool(self._runs) or self._asked > self._answered
        )
        self._thread = threading.Thread(target=self._work, name="focal-publish", daemon=True)
        self._thread.start()

    def follow(self, run: Recording) -> None:
        self._runs[run] = None

    def catch_up(self, timeout: float | None = None, *, remind: bool = False) -> None:
        """Ask for all that the journals now hold, and wait until it is published or has failed.

        A run that `rebuild` has taken on counts as published. A failure is logged once for each
        run, or once more with `remind`.
        """
        with self._changed:
            if remind:
                self._reported.clear()
            self._asked += 1
            ticket = self._asked
            self._changed.notify_all()
            deadline = time.monotonic() + (math.inf if timeout is None else timeout)
            while self._answered < ticket and not self._closing:
                if (left := deadline - time.monotonic()) <= 0:
                    return
                self._changed.wait(min(left, WAKE_SECONDS))

    def wind_down(self) -> None:
        """Leave no request under way, but for runs that are still being taken."""
        self.catch_up()
        self.rebuild.close()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        self.rebuild.close()
        for run in self._runs:
            release(run.lock)

    def _work(self) -> None:
        rest = _MIN_REST
        due = time.monotonic() + _ALL_STREAMS_SECONDS
        while True:
            with self._changed:
                asked = self._changed.wait_for(
                    lambda: self._asked > self._answered or self._closing, rest
                )
                if self._closing:
                    return
                ticket = self._asked
            began = time.monotonic()
            all_streams = asked or began > due
            self._publish(orphans=asked or self.error is not None, all_streams=all_streams)
            if all_streams:
                due = time.monotonic() + _ALL_STREAMS_SECONDS
            rest = max(_REST_PER_WORK * (time.monotonic() - began), _MIN_REST)
            # After any other error a run is written again from its start, which may take long.
            if self.error is None or isinstance(self.error, ConnectionError):
                rest = min(rest, _MAX_REST)
            with self._changed:
                self._answered = ticket
                self._changed.notify_all()

    def _publish(self, *, orphans: bool, all_streams: bool) -> None:
        errors: list[Exception] = []
        runs = dict(self._runs)
        # Earlier runs must have their places in the catalog before a new one takes its own.
        orphans = orphans or None in runs.values()

        @contextlib.contextmanager
        def surviving(what: str) -> Iterator[None]:
            try:
                yield
            except Exception as error:  # The journal has the data, so nothing here is fatal.
                errors.append(error)
                if what not in self._reported:
                    self._reported.add(what)
                    logger.warning(
                        "%s is behind with %s: %s. The shots are safe in %s, and will be added "
                        "when that is possible.",
                        *(self.catalog.name, what, str(error).rstrip("."), self._folder.journals),
                    )
                logger.debug("Publishing failed.", exc_info=True)

        def reachable() -> bool:
            return not any(isinstance(error, ConnectionError) for error in errors)

        if orphans:
            with surviving("deleted runs"):
                self.catalog.prune()
        with surviving("its earlier runs"):
            for start in self._orphans() if orphans else ():
                if reachable() and not self._closing:
                    with surviving(f"run {start['uid']}"):
                        later = self.catalog.reserve(start)
                        (self.rebuild.add if later else self._adopt)(start["uid"])
        for run in runs:
            if reachable() and not self._closing:
                with surviving(f"run {run.uid}"):
                    self._advance(run, all_streams)
        self.error = errors[0] if errors else None

    def _orphans(self) -> list[Document]:
        ours = {run.uid for run in list(self._runs)}
        published = {path.name for path in self.catalog.receipts.glob("*")}
        return self._folder.starts(self._folder.uids() - published - ours - {*self.rebuild.waiting})

    def _adopt(self, uid: str) -> None:
        journal = self._folder.journal(uid)
        with self._folder.claim(uid) as abandoned:
            if abandoned and journal.exists() and not (self.catalog.receipts / uid).exists():
                publication = self._begin(journal)
                self._write(publication, journal.stat().st_size, all_streams=True)
                self._finish(publication, journal)

    def _advance(self, run: Recording, all_streams: bool) -> None:
        journal = self._folder.journal(run.uid)
        ended, size = run.ended, run.size
        publication, self._runs[run] = self._runs[run], None  # It is put back only on success.
        publication = publication or self._begin(journal)
        self._write(publication, size, all_streams=all_streams or ended)
        if ended:
            self._finish(publication, journal)
            del self._runs[run]
            release(run.lock)
        else:
            self._runs[run] = publication

    def _begin(self, journal: Path) -> Publication:
        start = start_of(journal)
        if start is None:
            raise ValueError(f"{journal} is damaged")
        with self.catalog.writing() as client:
            publication = Publication(client, journal, start)
            self.catalog.sweep(journal.stem)
        return publication

    def _write(self, publication: Publication, end: int, *, all_streams: bool) -> None:
        while not publication.has(end, all_streams=all_streams):
            with self.catalog.writing():
                publication.advance(end, all_streams=all_streams)

    def _finish(self, publication: Publication, journal: Path) -> None:
        stop = seal(journal)
        with self.catalog.writing():
            publication.finish(stop)
            self.catalog.settle(journal.stem)
        self.catalog.receipts.mkdir(parents=True, exist_ok=True)
        (self.catalog.receipts / journal.stem).touch()
