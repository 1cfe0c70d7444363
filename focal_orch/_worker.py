"""A thread for work that must not block the RunEngine's loop."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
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
