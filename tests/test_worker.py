import sys
import threading

import pytest

from focal_orch._worker import Worker


def test_calls_run_in_order_on_one_thread_that_ends_with_its_worker():
    worker, done = Worker("test"), []
    outcomes = [
        worker.submit(lambda i=i: done.append(i) or threading.current_thread()) for i in range(5)
    ]
    (thread,) = {outcome.result(10) for outcome in outcomes}
    assert done == list(range(5))
    assert thread.daemon and thread is not threading.current_thread()
    del worker
    thread.join(10)
    assert not thread.is_alive()


def test_no_failure_ends_the_thread():
    worker = Worker("test")
    with pytest.raises(ZeroDivisionError):
        worker.submit(lambda: 1 / 0).result(10)
    with pytest.raises(RuntimeError, match="SystemExit"):
        worker.submit(sys.exit).result(10)
    assert worker.submit(lambda: 3).result(10) == 3
