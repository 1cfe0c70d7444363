"""Local worker processes."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_MOST_ON_WINDOWS = 61  # ProcessPoolExecutor refuses more there.


@contextlib.contextmanager
def local_pool(workers: int | None) -> Iterator[Executor]:
    """Fresh processes with one BLAS thread each, as more would only fight over the cores."""
    if workers and sys.platform == "win32":
        workers = min(workers, _MOST_ON_WINDOWS)
    # BLAS reads these as it loads, which in a worker may come before any code of ours.
    before = {name: os.environ[name] for name in _THREADS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    try:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _serve) as pool:
            yield pool
    finally:
        for name in _THREADS:
            del os.environ[name]
        os.environ.update(before)


def _serve() -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that is killed."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()
