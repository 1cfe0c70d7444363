"""Statuses for work that is already over, and for work that blocks."""

import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from ophyd.status import Status
from ophyd.utils import StatusTimeoutError, WaitTimeoutError

_Job = tuple[Callable[[], None], Status]


class _Finished(Status):
    def add_callback(self, callback: Callable[[Any], None]) -> None:
        callback(self)  # ophyd would first inspect its signature, which outlasts a simulated shot


FINISHED = _Finished()
FINISHED.set_finished()


class Worker:
    """Runs blocking calls in order, away from the RunEngine's loop.

    They all run on one thread, as many vendors' libraries demand. It is a daemon, unlike an
    executor's, so that a hung driver cannot keep Python from exiting.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._thread: threading.Thread | None = None
        weakref.finalize(self, self._jobs.put, None)

    def submit(self, work: Callable[[], None], timeout: float | None) -> Status:
        if self._thread is None:
            self._thread = threading.Thread(
                target=_serve, args=(self._jobs,), name=self._name, daemon=True
            )
            self._thread.start()
        status = Status(obj=self._name, timeout=timeout)
        self._jobs.put((work, status))
        return status


def _serve(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        _run(*job)
        del job  # It refers to the device, which must be free to go.


def _run(work: Callable[[], None], status: Status) -> None:
    if status.done:  # It timed out in the queue, and must not move anything now.
        return
    try:
        work()
    # ophyd refuses its own timeouts, and what is no Exception. Neither may end this thread.
    except (StatusTimeoutError, WaitTimeoutError) as error:
        status.set_exception(TimeoutError(str(error)))
    except Exception as error:
        status.set_exception(error)
    except BaseException as error:
        status.set_exception(RuntimeError(f"the driver raised {error!r}"))
    else:
        status.set_finished()
