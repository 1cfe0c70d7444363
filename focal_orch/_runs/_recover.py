"""The Hessian of a stored run."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from focal_orch._runs._history import History, read_history, stored_result
from focal_orch._runs._kinds import kind_of
from focal_orch._runs._objective import stored_name
from focal_orch._runs._scans import fit_fields, objective_in
from focal_orch._runs._sources import is_document, sources
from focal_orch._runs._stored import StoredRun, the_search
from focal_orch.fit import fit_hessian
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._figures import judged
from focal_orch.search import _estimate
from focal_orch.search._checks import before_final, since_moved
from focal_orch.search._ending import where_it_ended

_FEWEST_BEYOND = 3, 0.02  # shots, and their share, on the far side of a peak that they surround
_NOT_SURROUNDED = Finding(
    "beyond_scan",
    "The shots were placed for another signal, and do not surround this one's optimum, so that "
    "and the Hessian are a guess. Start a new run from there, with this objective.",
)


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
    objective
        Fit another signal: a field of the shots, its device, or a function of their readings as
        the plans take one. A shot that was bad stays so. Any other plan's run needs this.
    controls
        For any other plan's run, such as a `grid_scan`: fields of its primary stream, or their
        devices. They go to `fit_hessian`, and are by default the scan's motors.
    maximize
        With `objective`: False if the best signal is the lowest. A search's own is the default.
    """
    if method is None and (regularization != "relative" or epsilon is not None):
        method = "covariance"
    several = isinstance(run, list | tuple) and not (run and is_document(run[0]))
    given = run if several else [run]
    if not given:
        raise ValueError("there are no runs to pool")
    whole = method in (None, "fit") and generation is None
    if controls is not None or objective is not None:
        if not whole:
            raise ValueError(
                "a run read by its fields is fitted whole: give no method or generation"
            )
        return _by_fields(given, controls, objective, maximize)
    if maximize is not None:
        raise ValueError("maximize goes with an objective; a search has stored its own")
    history, *others = _distinct([read_history(one) for one in given])
    if others:
        if not whole:
            raise ValueError("pooled runs are fitted whole, so they take no method or generation")
        result = _estimate.pool([(h.settings, h.shots) for h in (history, *others)])
        return replace(result, wavelengths=history.wavelengths, _run=others[-1].runs[-1].entry)
    shots = history.shots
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


def _distinct(histories: list[History]) -> list[History]:
    """So that no shot counts twice, as it would through a later run of its chain."""
    earlier = {link.uid for history in histories for link in history.runs[:-1]}
    ends = list({h.runs[-1].uid: h for h in histories if h.runs[-1].uid not in earlier}.values())
    if len({h.runs[0].uid for h in ends}) < len(ends):
        raise ValueError("two of these runs go on from the same run, and so share shots")
    if len({tuple(h.runs[0].entry["controls"]) for h in ends}) > 1:
        raise ValueError("pooled runs must have the same controls, in the same order")
    for empty in (h for h in ends if not len(h.shots)):
        raise ValueError(f"run {empty.runs[-1].uid[:8]} has no shots")
    return ends


def _by_fields(
    given: Sequence[Any], controls: Any, objective: Any, maximize: bool | None
) -> HessianResult:
    if objective is None:
        raise ValueError("with controls, give the field of the signal too, as objective")
    if not isinstance(maximize, bool | np.bool_ | None):
        raise TypeError(f"maximize must be True or False, not {maximize!r:.60}")
    found = [sources(one) for one in given]
    kinds = [{kind_of(run.start) for run in runs} for runs in found]
    if controls is not None or any("search" not in kind or "" in kind for kind in kinds):
        return fit_fields(found, controls, objective, maximize is None or maximize)
    searches = [StoredRun(the_search(runs)) for runs in found]
    shot = next((run for run in searches[0].chain() if run.source.keys), searches[0])
    objective = objective_in(shot.source, objective)
    histories = _distinct([read_history(search, objective) for search in searches])
    name = stored_name(objective, shot.source.keys, shot.entry["detectors"])
    return _for_another_signal(histories, name, maximize)


def _for_another_signal(
    histories: list[History], name: str, maximize: bool | None
) -> HessianResult:
    """With nothing of what the searches knew of their own, or found as they checked its top."""
    last, evaluations = histories[-1], sum(len(h.shots) for h in histories)
    forgotten: dict[str, Any] = dict.fromkeys(["target", "prior", "max_drop"]) | {"goal": "hessian"}
    forgotten["maximize"] = bool(last.settings.maximize if maximize is None else maximize)
    runs = [(replace(h.settings, **forgotten), h.shots[: before_final(h.shots)]) for h in histories]
    settings, tops = runs[-1][0], [shots[since_moved(shots) :] for _, shots in runs]
    points = np.vstack([s.points[s.about_top & np.isfinite(s.values)] for s in tops])
    if len(runs) == 1 and not len(points):  # A climb's covariance is of the signal that it climbed.
        known: dict[str, Any] = {name: getattr(settings, name) for name in ("names", "units")}
        climb, period = tops[0], settings.space.period
        return fit_hessian(climb.points, climb.values, settings.maximize, period=period, **known)
    result = _estimate.pool(runs) if len(runs) > 1 else _estimate.estimate(*runs[0])
    # The fit would go by a flank alone, as a search never leaves it with only that.
    steps = settings.space.steps(points, result.optimum)
    beyond = steps @ result.matrix @ steps.mean(axis=0) <= 0
    others = [finding for finding in result.findings if finding.code != "still_rising"]
    fewest, share = _FEWEST_BEYOND
    if len(others) < len(result.findings) or beyond.sum() < max(fewest, share * len(beyond)):
        result = judged(result, [_NOT_SURROUNDED, *others])
    entry = last.runs[-1].entry | {"objective": name, "settings": settings.to_json()}
    return replace(result, evaluations=evaluations, wavelengths=last.wavelengths, _run=entry)
