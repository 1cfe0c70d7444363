"""Statuses for work that is already over, and for work that blocks."""

from collections.abc import Callable
from concurrent.futures import Future

from ophyd.status import Status
from ophyd.utils import StatusTimeoutError, WaitTimeoutError

from focal_orch._worker import Worker


class _Finished(Status):
    def add_callback(self, callback: Callable[[Status], None]) -> None:
        callback(self)  # ophyd would first inspect its signature, which outlasts a simulated shot


FINISHED = _Finished()
FINISHED.set_finished()


def submit(worker: Worker, work: Callable[[], None], timeout: float | None) -> Status:
    status = Status(obj=worker.name, timeout=timeout)

    def unless_too_late() -> None:
        if not status.done:  # What timed out in the queue must not move anything now.
            work()

    def report(outcome: Future[None]) -> None:
        if status.done:
            return
        error = outcome.exception()
        if isinstance(error, StatusTimeoutError | WaitTimeoutError):  # ophyd refuses its own.
            error = TimeoutError(str(error))
        if error is None:
            status.set_finished()
        else:
            status.set_exception(error)

    worker.submit(unless_too_late).add_done_callback(report)
    return status
