"""Checking a Hessian by scanning along its eigenvectors."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import PerControl, whole_number
from focal_orch._shots import Request, timeline
from focal_orch._space import Array
from focal_orch.hessian._controls import held
from focal_orch.hessian._display import measured
from focal_orch.plans._modes import Moving, Walk
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._script import Steps
from focal_orch.plans._signature import public_plan

_AGREEMENT = 3  # standard errors
_LEAST_ROOM = 0.05  # of the width that a scan wants


@public_plan
def scan_modes(
    run: Any,
    detectors: Any,
    controls: Any,
    *,
    modes: int | Iterable[int] | None = None,
    points: int = 15,
    repeats: int = 4,
    loss: float | None = None,
    x0: PerControl | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **keywords: Unpack[Moving],
) -> MsgGenerator[dict[str, Any]]:
    """Measure the signal along eigenvectors, and compare each curvature with its eigenvalue.

    It leaves the controls at the scans' centre. It prints its findings, stores them in the stream
    ``findings``, and returns them with the run's ``uid``. Each has an entry for each scanned mode:
    ``mode``, ``eigenvalue``, ``eigenvalue_stderr``, ``curvature``, ``curvature_stderr``, and
    ``agrees``, which is true within three standard errors.

    Parameters
    ----------
    run
        A finished run from a catalog, or a `HessianResult` from a fit. Either remembers the run's
        bounds, held controls and `limits`.
    modes
        How many of the leading modes, or a list of their numbers, where 1 is the stiffest. By
        default, the first three.
    points, repeats
        The points of one pass along a mode, and how many passes, which go to and fro.
    loss
        What the ends of a scan should cost, in signal units; by default, about as much as the
        run's survey did. A scan stops short at a bound, at the run's `max_step`, and where a
        control would move by a quarter of its period or interval.
    x0, bounds
        The centre, by default the run's optimum; and bounds, by default the run's, within the
        devices' limits.
    basis
        Work along the Hessian's modes within these shapes; by default, within the run's own.
    allowed
        As for `focal`. Needed if the run had one, which is not stored.
    objective, md, timeout, max_failures, retake, on_abort, limits, max_move, approach
        As for `focal`, with the run's `limits` by default. After a shot beyond them, the plan
        begins again with shorter steps.
    """
    points = whole_number("points", points, 7, 1000)
    repeats = whole_number("repeats", repeats, 2, 1000)
    rig = Rig(detectors, controls, objective, ["mode", "amplitude", "predicted"])
    walk = yield from Walk.along(run, rig, x0, loss, keywords)
    n = len(walk.home)
    if modes is None:
        modes = min(3, int((~held(walk.result)).sum()))
    if not isinstance(modes, Iterable):
        modes = range(1, 1 + whole_number("modes", modes, 1, n))
    numbers = [whole_number("a mode's number", number, 1, n) for number in modes]
    if not numbers:
        raise ValueError("modes must name at least one mode")

    def scans() -> dict[int, Array]:
        return {number - 1: _amplitudes(walk, number - 1, points, repeats) for number in numbers}

    scans()  # A mode with no room must be refused before anything moves.
    args = {"modes": numbers, "points": points, "repeats": repeats, "x0": x0, **keywords}
    uid = yield from walk.run("scan_modes", walk.args | args, md, lambda: _steps(walk, scans()))
    if not walk.engine.dry:
        print(_table(walk.found))
    return {**walk.found, "uid": uid}


def _amplitudes(walk: Walk, mode: int, points: int, repeats: int) -> Array:
    width = walk.widths()[mode]
    low, high = walk.ways.room(walk.home, mode, width)
    if high - low < _LEAST_ROOM * width:
        raise ValueError(f"the bounds or `allowed` leave no room along mode {mode + 1}")
    one_pass = np.array(
        [walk.ways.permitted(walk.home, mode, a) for a in np.linspace(low, high, points)]
    )
    return np.concatenate([one_pass[:: (-1) ** i] for i in range(repeats)])


def _steps(walk: Walk, scans: Mapping[int, Array]) -> Steps[dict[str, Any]]:
    result, fits = walk.result, []
    for mode, amplitudes in scans.items():
        requests = []
        for amplitude in amplitudes.tolist():
            predicted = (
                result.signal + walk.settings.sign * result.eigenvalues[mode] * amplitude**2 / 2
            )
            labels = {"mode": mode + 1, "amplitude": amplitude, "predicted": float(predicted)}
            point = walk.ways.point(walk.home, mode, amplitude)
            requests.append(Request(point, "scan", labels=labels))
        shots = yield requests
        if (whole := walk.executor.guard.whole) and not walk.settings.basis:
            places = np.array([whole.nearest(request.point) for request in requests])
            amplitudes = walk.ways.space.steps(places, walk.home) @ walk.ways.vectors[:, mode]
        values, times = np.array([(shot.value, shot.time) for shot in shots]).T
        fits.append(_curvature(amplitudes, walk.settings.sign * values, timeline(times)[0]))
    chosen = list(scans)
    curvatures, stderr = np.array(fits).T
    expected, doubt = result.eigenvalues[chosen], np.asarray(result.eigenvalue_stderr)[chosen]
    return {
        "mode": np.add(chosen, 1),
        "eigenvalue": expected,
        "eigenvalue_stderr": doubt,
        "curvature": curvatures,
        "curvature_stderr": stderr,
        "agrees": np.abs(curvatures - expected) <= _AGREEMENT * np.hypot(stderr, doubt),
    }


def _curvature(amplitudes: Array, losses: Array, time: Array) -> tuple[float, float]:
    """The second derivative at zero, from a quartic on a steady drift, and its standard error."""
    width = np.abs(amplitudes).max()
    powers = np.vander(amplitudes / width, 5, increasing=True)
    design = np.column_stack([powers, 2 * time / time[-1] - 1])
    solver = np.linalg.pinv(design)
    # Each shot's own residual stands for its noise, which may grow away from the top.
    leverage = np.einsum("ij,ji->i", design, solver)
    noise = (losses - design @ (solver @ losses)) / (1 - leverage)
    weights = 2 * solver[2] / width**2
    return float(weights @ losses), float(np.linalg.norm(weights * noise))


def _table(found: Mapping[str, Any]) -> str:
    lines = [f"mode  {'eigenvalue':<26}measured curvature"]
    for i, mode in enumerate(found["mode"]):
        expected, seen = (
            measured(found[name][i], found[f"{name}_stderr"][i]).replace("±", "+/-")
            for name in ("eigenvalue", "curvature")
        )
        verdict = "agrees" if found["agrees"][i] else "DIFFERS"
        lines.append(f"{mode:>4}  {expected:<26}{seen:<26}{verdict}")
    return "\n".join(lines)
