"""Every combination of some parameters, on any executor."""

import contextlib
import itertools
import math
import queue
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from os import PathLike
from pathlib import Path
from typing import Any

from focal_orch._keywords import whole_number
from focal_orch.study._file import open_study
from focal_orch.study._pool import local_pool
from focal_orch.study._trial import INPUTS, LANDSCAPE, PARAMETERS, SCORES, Row, resolved, run_trial

MAX_TRIALS = 100_000

Values = float | Sequence[float | None] | None


def run_study(
    path: str | PathLike[str],
    *,
    n: Values,
    rank: Values = None,
    c_cov: Values = None,
    alpha: Values = None,
    sigma0: Values = None,
    population: Values = None,
    seeds: int = 3,
    evaluations: Values = 30_000,
    condition: Values = 1e4,
    noise: Values = 0.025,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[Row]:
    """Run the paper's algorithm on a noisy ellipse, at every combination of the values given.

    Each finished trial is added to the file at `path` as a line of JSON, and trials that are
    already there are not run again. Returns a dictionary for each trial: its settings, and the
    scores ``spectrum_error``, ``matrix_error`` and ``loss``.

    Parameters
    ----------
    n, rank, condition, noise
        The ellipse: its controls, how many of them matter (None for all), its condition number,
        and the noise on each control. Each is a number or a list, as are the next ones.
    c_cov, alpha, sigma0, population, evaluations
        As for `focal_orch.Focal`, with None for the default at that size and rank.
    seeds
        How often each combination is run, with the seeds 0, 1, ….
    executor, workers
        Any `concurrent.futures` executor. Without one, `workers` local processes are started, by
        default one for each core; a script then needs ``if __name__ == "__main__":``.
    progress
        Called with the number of trials done and the number in all.
    """
    given = (n, rank, condition, noise, evaluations, c_cov, alpha, sigma0, population)
    trials = _trials([*map(_listed, given), range(whole_number("seeds", seeds, 1, MAX_TRIALS))])
    if workers is not None:
        workers = whole_number("workers", workers, 1, 1024)
        if executor is not None:
            raise ValueError("workers counts local processes, so it cannot go with an executor")
    report = progress or (lambda done, total: None)
    with open_study(Path(path)) as (stored, add), contextlib.ExitStack() as stack:
        rows = {_key(row): row for row in stored if _key(row) in trials}
        report(len(rows), len(trials))
        pool = executor or stack.enter_context(local_pool(workers))
        futures = []
        try:
            for key, trial in trials.items():
                if key not in rows:
                    futures.append(pool.submit(run_trial, trial))
            for future in _as_completed(futures):
                add(row := future.result())
                rows[_key(row)] = row
                report(len(rows), len(trials))
        finally:
            for future in futures:
                future.cancel()
    return [rows[key] for key in trials]


def summarise(rows: Iterable[Row]) -> list[Row]:
    """Each combination's median scores over its seeds; for each landscape, the best spectrum first.

    ``seeds`` counts the trials, and ``spectrum_low`` and ``spectrum_high`` give their range.
    """
    names = (*LANDSCAPE, *PARAMETERS)
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(_key(row, names), []).append(row)
    summary = [
        dict(zip(names, key, strict=True))
        | {score: statistics.median(row[score] for row in group) for score in SCORES}
        | {
            "seeds": len(group),
            "spectrum_low": min(row["spectrum_error"] for row in group),
            "spectrum_high": max(row["spectrum_error"] for row in group),
        }
        for key, group in groups.items()
    ]
    return sorted(summary, key=lambda row: _key(row, (*LANDSCAPE, "spectrum_error")))


def _as_completed(futures: list[Future[Row]]) -> Iterator[Future[Row]]:
    """In short waits, as on Windows Ctrl-C does not interrupt one."""
    done: queue.SimpleQueue[Future[Row]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    for _ in futures:
        finished = None
        while finished is None:
            with contextlib.suppress(queue.Empty):
                finished = done.get(timeout=0.25)
        yield finished


def _trials(axes: list[Sequence[Any]]) -> dict[tuple[Any, ...], Row]:
    for name, axis in zip(INPUTS, axes, strict=True):
        if not axis:
            raise ValueError(f"{name} needs at least one value")
    if (count := math.prod(map(len, axes))) > MAX_TRIALS:
        raise ValueError(f"that is {count:,} trials, and the limit is {MAX_TRIALS:,}")
    trials = (resolved(dict(zip(INPUTS, row, strict=True))) for row in itertools.product(*axes))
    return {_key(trial): trial for trial in trials}


def _listed(values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(itertools.islice(values, MAX_TRIALS + 1)) if several else [values]


def _key(row: Row, names: Sequence[str] = INPUTS) -> tuple[Any, ...]:
    return tuple(row[name] for name in names)
