"""Finding the optimum again, in the few directions that matter."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from bluesky.utils import MsgGenerator, plan

from focal_orch._keywords import PerControl, whole_number
from focal_orch._shots import CENTRE, DOWN, UP, Request
from focal_orch._space import Allowed, Array
from focal_orch.hessian._display import measured
from focal_orch.plans._guard import Moving
from focal_orch.plans._modes import Modes, Walk
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._script import Steps

_REFERENCES = 4  # shots on the centre, before each sweep and after the last
_LONGEST_STEP = 1.5  # widths, along one mode in one sweep
_STEP_ERROR = 0.3  # of a Newton step, as the top is not quite a parabola
_SURPRISE = 6  # variances, beyond which a step is believed whatever was expected
_REACH = 0.7  # of a scan's: farther out, a soft mode's slope is mostly higher terms
_LEAST_GAIN = 0.25  # of the stored curvature, however flat the signal now seems


@plan
def reoptimise(
    run: Any,
    detectors: Any,
    controls: Any,
    *,
    modes: int | None = None,
    sweeps: int = 3,
    loss: float | None = None,
    x0: PerControl | None = None,
    bounds: Any = None,
    allowed: Allowed | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **handling: Unpack[Moving],
) -> MsgGenerator[dict[str, Any]]:
    """Regain the optimum after a small disturbance, moving only along the leading eigenvectors.

    A sweep takes a shot to either side along each mode, and then one Newton step. That makes
    ``sweeps * (2 * modes + 4) + 4`` shots. It leaves the controls at the new optimum, prints its
    findings, stores them in the stream ``findings``, and returns them with the run's ``uid``:

    optimum, amplitudes
        The new setting, and its distance from the start along each mode.
    signals, signal_stderr
        The signal at the start and after each sweep, and the standard error of one of those.

    Parameters
    ----------
    run
        A finished run from a catalog, or a `HessianResult` from a fit. Either remembers the run's
        bounds, held controls and `limits`.
    modes
        How many of the leading modes; by default, all that stand above the noise.
    sweeps
        More of them reach farther, and average more noise away.
    loss
        What a shot to one side should cost, in signal units, as for `scan_modes`.
    x0, bounds
        The start, by default the run's optimum; and bounds, by default the run's, within the
        devices' limits.
    allowed
        As for `focal`. Needed if the run had one, which is not stored.
    objective, md, timeout, max_failures, retake, on_abort, limits, max_move, approach
        As for `focal`, with the run's `limits` by default. After a shot beyond them, the plan
        begins again with shorter steps.
    """
    sweeps = whole_number("sweeps", sweeps, 1, 10_000)
    walk = Walk(Rig(detectors, controls, objective, ["sweep", "mode", "amplitude"]), handling)
    basis = yield from walk.prepare(run, x0, bounds, allowed, loss)
    if modes is None and not basis.result.rank:
        raise ValueError("this Hessian has no curvature above the noise, so no modes to work in")
    count = whole_number(
        "modes", basis.result.rank if modes is None else modes, 1, len(basis.start)
    )
    if count > (usable := int((basis.result.eigenvalues > 0).sum())):
        raise ValueError(f"only {usable} modes have a positive curvature, not {count}")
    args = {"modes": count, "sweeps": sweeps, "loss": basis.loss, "x0": x0, "bounds": bounds}
    found = yield from walk.run("reoptimise", args, md, lambda: _steps(basis, count, sweeps))
    if not walk.executor.engine.dry:
        first, last = (measured(found["signals"][i], found["signal_stderr"]) for i in (0, -1))
        text = f"The signal went from {first} to {last}; the run had {basis.result.signal:.4g}."
        print(text.replace("±", "+/-"))
    return found


def _steps(basis: Modes, count: int, sweeps: int) -> Steps[dict[str, Any]]:
    stored = basis.result.eigenvalues[:count]
    widths = np.array([basis.width(mode, _REACH) for mode in range(count)])
    sizes = 1 / np.linalg.norm(basis.result.eigenvectors.T[:count] / basis.space.unit, axis=1)
    centre, amplitudes = basis.start, np.zeros(count)
    misses = np.asarray(basis.result.measured) - np.asarray(basis.result.predicted)
    survey_noise = 1.48 * np.median(np.abs(misses))
    references = [(yield from _references(centre, 0))]
    for sweep in range(1, sweeps + 1):
        ends = np.array([basis.room(centre, mode, widths[mode]) for mode in range(count)])
        rises = np.zeros((count, 2))
        for mode, side in np.ndindex(count, 2):
            end = float(ends[mode, side])
            labels = {"sweep": sweep, "mode": mode + 1, "amplitude": end}
            point, role = basis.point(centre, mode, end), (DOWN, UP)[side]
            value = (yield Request(point, "sweep", role, pair=mode, labels=labels)).value
            rises[mode, side] = basis.sign * (value - np.median(references[-1]))
        step, leverage = _newton_step(ends, rises, stored, widths)
        doubt = (max(_noise(references), survey_noise) * leverage) ** 2 + 1e-300
        # In a soft mode, following the noise would lose more than the disturbance did. So a Kalman
        # filter weighs each step, and at first expects all modes to have moved about alike.
        if sweep == 1:
            unknown = sizes**2 * max(stored @ (step**2 - doubt), 0) / (stored @ sizes**2)
        unknown = np.maximum(unknown, step**2 - _SURPRISE * doubt)
        step *= unknown / (unknown + doubt)
        unknown = unknown * doubt / (unknown + doubt) + (_STEP_ERROR * step) ** 2
        for mode, wanted in enumerate(step):
            move = float(np.clip(wanted, *basis.room(centre, mode, _LONGEST_STEP * widths[mode])))
            move = basis.permitted(centre, mode, move)
            centre = basis.point(centre, mode, move)
            amplitudes[mode] += move
        references.append((yield from _references(centre, sweep)))
    return {
        "optimum": centre,
        "amplitudes": amplitudes,
        "signals": np.mean(references, axis=1),
        "signal_stderr": _noise(references) / _REFERENCES**0.5,
    }


def _references(centre: Array, sweep: int) -> Steps[list[float]]:
    values, labels = [], {"sweep": sweep, "mode": 0, "amplitude": 0.0}
    for _ in range(_REFERENCES):
        values.append((yield Request(centre, "reference", CENTRE, labels=labels)).value)
    return values


def _noise(references: list[list[float]]) -> float:
    return float(np.sqrt(np.mean(np.var(references, axis=1, ddof=1))))


def _newton_step(ends: Array, rises: Array, stored: Array, widths: Array) -> Array:
    """Along each mode, from the rise of the loss at two `ends`, which a bound may cut short.

    Also gives the step's error for a unit of noise in the readings.
    """
    low, high = ends.T
    span = np.maximum(high - low, 1e-6 * widths)
    # The source may be brighter or dimmer than it was, which scales all curvatures alike.
    both = np.minimum(-low, high) > widths / 2
    seen = np.zeros(len(stored))
    seen[both] = 2 * np.diff(rises[both] / ends[both]).ravel() / span[both]
    gain = np.average((seen / stored)[both], weights=(stored * span**2)[both]) if any(both) else 1
    # The stiffer of the two never overshoots, and tames a wild shot.
    curvatures = np.maximum(seen, max(gain, _LEAST_GAIN) * stored)
    step = (low + high) / 2 - np.diff(rises).ravel() / span / curvatures
    return np.where(span > widths / 4, [step, 2**0.5 / span / curvatures], 0)
