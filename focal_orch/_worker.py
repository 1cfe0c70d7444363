"""A thread for work that must not block the RunEngine's loop."""

import threading
import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar, cast

T = TypeVar("T")
WAKE_SECONDS = 0.25  # On Windows, Ctrl-C does not interrupt a wait for a lock.
_Job = tuple[Callable[[], Any], Future[Any]]


class Worker:
    """Runs calls in order on one thread, which starts with the first and ends with this object.

    One thread, because many vendors' libraries demand it and each new one may keep a heap of its
    own. A daemon, unlike an executor's, so that a hung driver or a long fit cannot keep Python
    from exiting.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._thread = threading.Thread(target=_serve, args=(self._jobs,), name=name, daemon=True)
        weakref.finalize(self, self._jobs.put, None)

    def submit(self, work: Callable[[], T]) -> Future[T]:
        if self._thread.ident is None:
            self._thread.start()
        outcome: Future[T] = Future()
        self._jobs.put((work, outcome))
        return outcome


def _serve(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        _run(*job)
        del job  # It refers to the worker's owner, which must be free to go.


def _run(work: Callable[[], T], outcome: Future[T]) -> None:
    try:
        outcome.set_result(work())
    except Exception as error:
        outcome.set_exception(error)
    except BaseException as error:  # A driver's sys.exit() must not end this thread, or another.
        outcome.set_exception(RuntimeError(f"the driver raised {error!r}"))


class Ahead:
    """Work whose result is needed later. A copy of this has none under way, and does it anew."""

    def __init__(self, name: str) -> None:
        self._worker = Worker(name)
        self._begun: tuple[Hashable, Future[Any]] | None = None

    def begin(self, key: Hashable, work: Callable[[], T]) -> None:
        """Start the work, unless that of this key is under way or done."""
        if self._begun is None or self._begun[0] != key:
            self._begun = key, self._worker.submit(work)

    def result(self, key: Hashable, work: Callable[[], T]) -> T:
        """Wait for it, or if it was never begun, do it here."""
        begun, self._begun = self._begun, None
        if begun is None or begun[0] != key:
            return work()
        while not wait([begun[1]], WAKE_SECONDS).done:
            pass
        return cast(T, begun[1].result())

    def __reduce__(self) -> tuple[Any, ...]:
        return Ahead, (self._worker.name,)
