"""A Hessian from shots that someone else chose."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._keywords import MAX_CONTROLS, Controls
from focal_orch._shots import Shots, planned
from focal_orch._space import Array, Space, shortest_arc
from focal_orch.hessian._coordinates import Coordinates, carried
from focal_orch.hessian._draws import matrix_draws
from focal_orch.hessian._figures import judged
from focal_orch.hessian._modes import modes_of
from focal_orch.hessian._result import HessianResult

from . import _advice
from ._model import Finding
from ._report import fit_surveys, unmeasured
from ._span import free_entries, one_way, spanned
from ._terms import untold
from ._textbook import by_textbook
from ._windows import fewest_in_window, fit_top

_MOST_CHECKED = 20_000  # points, for the entries that they leave free
_FEWEST = 6  # shots, for any fit
_OF_THE_TOP = "optimum", "optimum_stderr", "signal", "signal_stderr"
_LEVEL = Finding(
    "no_curvature", "Every reading is the same. Check that the signal responds to the controls."
)
_NO_FIT = Finding(
    "no_peak",
    "No peak could be fitted to these shots. Check the signal and `maximize`, and scan more "
    "finely about the best shot.",
)


def fit_hessian(
    points: ArrayLike,
    values: ArrayLike,
    maximize: bool = True,
    *,
    names: Sequence[str] | None = None,
    units: Sequence[str] | Mapping[str, str] | None = None,
    period: ArrayLike | Mapping[str, float] | None = None,
) -> HessianResult:
    """The optimum and the Hessian from any shots: a grid, a random scan or an optimiser's trace.

    Parameters
    ----------
    points
        One row for each shot, in the order taken, and one column for each control.
    values
        The signal in each shot. One that is NaN or infinite is left out.
    names, units
        One for each control. A DataFrame's columns are its names.
    period
        A number, or one for each control with None for none. Like `units`, it may go by name.
    """
    return fit_scans(points, values, maximize, names=names, units=units, period=period)


def fit_scans(
    points: Any,
    values: Any,
    maximize: bool,
    *,
    names: Any,
    units: Any,
    period: Any = None,
    runs: Array | int = 0,
    times: Array | float = np.nan,
) -> HessianResult:
    """The same for shots that may come from several `runs`, and may have their `times`."""
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"maximize must be True or False, not {maximize!r:.60}")
    if names is None and all(isinstance(c, str) for c in getattr(points, "columns", [0])):
        names = list(points.columns)
    points, values = _checked(points, values)
    n = points.shape[1]
    controls = Controls.named(n, None if names is None else list(map(str, np.ravel(names))))
    units = controls.units([str(unit or "") for unit in controls.entries("units", units)])
    periods, labels = controls.periods(period), tuple(map(controls.label, range(n)))
    shots = planned(points, "survey")
    shots.values[:], shots.runs[:], shots.times[:] = values, runs, times
    result, found = _fit(shots, bool(maximize), periods, labels)
    if bad := int(np.isnan(values).sum()):
        text = f"{bad:,} of {len(values):,} shots lack a finite number, and were left out."
        found.append(Finding("bad_readings", text, fault=False))
    return replace(
        judged(result, found),
        evaluations=len(values),
        period=periods,
        names=controls.names,
        units=units,
        _scan=True,
    )


def _fit(
    shots: Shots, maximize: bool, period: Array, names: tuple[str, ...]
) -> tuple[HessianResult, list[Finding]]:
    points, values = shots.points, shots.values
    good, sign = np.isfinite(values), -1 if maximize else 1
    best = points[np.nanargmin(sign * values)]
    # The seam goes opposite the best shot, so that the peak is in one piece.
    points = np.where(period > 0, best + shortest_arc(points - best, period), points)
    basis = spanned(points[good])
    way = Coordinates(basis, best)
    found = list(_advice.unspanned(points[good], way, names))
    signal = float(sign * np.nanmin(sign * values))
    nothing = unmeasured(
        best.copy(), signal=signal, evaluations=0, maximize=maximize, period=period
    )
    enough = good.sum() >= fewest_in_window(basis.shape[1] or len(best))
    scarce = [] if enough else [_advice.too_few(int(good.sum()), len(best))]
    if not (basis.size and np.ptp(values[good]) and good.sum() >= _FEWEST):
        return nothing, scarce or found or [_LEVEL]

    oblique = way.unreached[own := np.abs(basis).argmax(axis=0)]
    names = tuple(f"direction {k + 1}" if oblique[k] else names[i] for k, i in enumerate(own))
    steps = way.points(points)
    open_ended, zeros = np.full(len(own), np.inf), np.zeros(len(own))
    unit, controls = np.ptp(steps[good], axis=0), Controls(len(own), names)
    space = Space(-open_ended, open_ended, zeros, zeros, unit, controls)
    shots = replace(shots, points=steps)
    taken, loss = steps[good], sign * values[good]
    free = free_entries(taken[np.random.default_rng(0).permutation(len(taken))[:_MOST_CHECKED]])[1]
    found += _advice.unfixed(free, names)
    local = nothing
    if top := fit_top(shots, space, sign):
        local = fit_surveys([(top.sample.shots, space)], maximize, fit=lambda *_, **__: top)
        local = judged(local, _advice.of_a_scan(local, top, taken, values[good], bool(free.any())))
    result = local if free.any() else by_textbook(local, taken, loss, names)
    if result is nothing:
        return nothing, scarce or found or [_NO_FIT]
    found += result.findings
    if one_way(taken) or (top and untold(top.sample)):
        found.append(_advice.ONE_WAY)
    result = carried(_without(result, free), way, unknown=np.inf)
    if any(f.fault for f in found) and loss.min() - sign * result.signal > np.ptp(loss) / 2:
        # A top that no reading came near is a guess, and the best shot is not.
        result = replace(result, **{name: getattr(nothing, name) for name in _OF_THE_TOP})
    return result, found


def _without(result: HessianResult, free: Array) -> HessianResult:
    """With 0 and an infinite error for the entries in which the fit had only noise to follow."""
    if not free.any():
        return result
    matrix = np.where(free, 0, result.matrix)
    modes = modes_of(matrix, matrix_draws(result))
    stderr = np.where(free, np.inf, np.asarray(result.stderr))
    return replace(result, matrix=matrix, stderr=stderr, **modes)


def _checked(given_points: ArrayLike, given_values: ArrayLike) -> tuple[Array, Array]:
    """With NaN as the value of every bad shot, and a finite place for it."""
    points, values = _numbers("points", given_points), _numbers("values", given_values)
    points = points[:, None] if points.ndim == 1 else points
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if points.ndim != 2 or values.shape != points.shape[:1] or not points.size:
        raise ValueError(
            "points must have a row for each shot and a column for each control, and values one "
            f"number for each shot. Their shapes are {points.shape} and {values.shape}"
        )
    if points.shape[1] > MAX_CONTROLS:
        raise ValueError(f"{points.shape[1]:,} controls are over the limit of {MAX_CONTROLS:,}")
    placed = np.isfinite(points).all(axis=1)
    if not (good := placed & np.isfinite(values)).any():
        raise ValueError("no shot has a finite value and a finite point")
    before = np.maximum.accumulate(np.where(placed, np.arange(len(points)), placed.argmax()))
    return points[before], np.where(good, values, np.nan)


def _numbers(what: str, given: Any) -> Array:
    try:
        if not np.iscomplexobj(given):
            return np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} must be real numbers, in rows of equal length, not {given!r:.60}")
