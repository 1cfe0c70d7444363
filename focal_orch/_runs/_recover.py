"""The Hessian of a stored run."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from focal_orch._runs._history import read_history, stored_result
from focal_orch._runs._scans import fit_fields
from focal_orch._runs._sources import is_document
from focal_orch.hessian import HessianResult
from focal_orch.search import _estimate
from focal_orch.search._ending import where_it_ended


def recover_hessian(
    run: Any,
    method: str | None = None,
    *,
    generation: int | None = None,
    regularization: str = "relative",
    epsilon: float | None = None,
    controls: Sequence[Any] | None = None,
    objective: Any = None,
    maximize: bool | None = None,
) -> HessianResult:
    """Work out the Hessian afresh from a run's stored shots, and those of the runs it resumed.

    Parameters
    ----------
    run
        A run from a catalog, a databroker Header, or the `(name, document)` pairs of a run and of
        those that it resumed. A list of runs pools their surveys in one fit.
    method
        ``"fit"``, or ``"covariance"`` for the paper's estimate. By default, the fit if the shots
        hold a survey and no regularization is given.
    generation
        Use only the shots up to the end of this generation. The first is 0.
    regularization, epsilon
        How the covariance is inverted: ``"relative"``, ``"tikhonov"`` or ``"none"``.
    controls, objective
        For any other plan's run, such as a `grid_scan`: fields of its primary stream, or their
        devices. They go to `fit_hessian`. The controls are by default the scan's motors.
    maximize
        For such a run, False if the best signal is the lowest.
    """
    if method is None and (regularization != "relative" or epsilon is not None):
        method = "covariance"
    several = isinstance(run, list | tuple) and not (run and is_document(run[0]))
    given = run if several else [run]
    if not given:
        raise ValueError("there are no runs to pool")
    if controls is not None or objective is not None:
        if method not in (None, "fit") or generation is not None:
            raise ValueError(
                "a run read by its fields is fitted whole: give no method or generation"
            )
        return fit_fields(given, controls, objective, True if maximize is None else maximize)
    if maximize is not None:
        raise ValueError("maximize goes with controls and objective; a search has stored its own")
    histories = list({h.runs[-1].uid: h for h in map(read_history, given)}.values())
    # A run's shots must not count again through a later run of its chain.
    earlier = {link.uid for history in histories for link in history.runs[:-1]}
    history, *others = [h for h in histories if h.runs[-1].uid not in earlier]
    if others:
        if method not in (None, "fit") or generation is not None:
            raise ValueError("pooled runs are fitted whole, so they take no method or generation")
        if len({h.runs[0].uid for h in (history, *others)}) <= len(others):
            raise ValueError("two of these runs go on from the same run, and so share shots")
        if any(h.runs[0].entry["controls"] != history.runs[0].entry["controls"] for h in others):
            raise ValueError("pooled runs must have the same controls, in the same order")
        result = _estimate.pool([(h.settings, h.shots) for h in (history, *others)])
        return replace(result, wavelengths=history.wavelengths, _run=others[-1].runs[-1].entry)
    shots = history.shots
    if not len(shots):
        raise ValueError(f"run {history.runs[-1].uid[:8]} has no shots")
    if generation is not None:
        last = shots.generations[-1]
        if not (isinstance(generation, Integral) and 0 <= generation <= last):
            raise ValueError(f"generation must be from 0 to {last}, not {generation!r}")
        shots = shots[shots.generations <= generation]
    result = _estimate.estimate(
        history.settings, shots, method, regularization=regularization, epsilon=epsilon
    )
    last = history.runs[-1]
    ended = stored_result(last) if last.settings.restricted and generation is None else None
    if ended and ended.method == result.method:
        result = where_it_ended(result, ended)
    return replace(result, wavelengths=history.wavelengths, _run=last.entry | {"uid": last.uid})
