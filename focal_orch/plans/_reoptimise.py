"""Finding the optimum again, in the few directions that matter."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import PerControl, whole_number
from focal_orch._shots import CENTRE, DOWN, UP, Request
from focal_orch._space import Array
from focal_orch.hessian._display import measured
from focal_orch.plans._modes import Moving, Walk
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._script import Steps
from focal_orch.plans._signature import public_plan
from focal_orch.search._regain import Regain
from focal_orch.search._ways import Descent

_REFERENCES = 4  # shots on the centre, before each sweep and after the last
_SMOOTH_STEPS = 15
_REACH = 0.7  # of a scan's: farther out, a soft mode's slope is mostly higher terms


@public_plan
def reoptimise(
    run: Any,
    detectors: Any,
    controls: Any,
    *,
    modes: int | None = None,
    sweeps: int = 3,
    loss: float | None = None,
    x0: PerControl | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **keywords: Unpack[Moving],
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
        How many of the leading modes; by default, all that stand above the noise. With over 20
        phases, smooth shapes such as a chirp then take the softest modes' place in the first sweep.
    sweeps
        More of them reach farther, and average more noise away.
    loss
        What a shot to one side should cost, in signal units, as for `scan_modes`.
    x0, bounds
        The start, by default the run's optimum; and bounds, by default the run's, within the
        devices' limits.
    basis
        Work along the Hessian's modes within these shapes; by default, within the run's own.
    allowed
        As for `focal`. Needed if the run had one, which is not stored.
    objective, md, timeout, max_failures, retake, on_abort, limits, max_move, approach
        As for `focal`, with the run's `limits` by default. After a shot beyond them, the plan
        begins again with shorter steps.
    """
    sweeps = whole_number("sweeps", sweeps, 1, 10_000)
    rig = Rig(detectors, controls, objective, ["sweep", "mode", "amplitude"])
    walk = yield from Walk.along(run, rig, x0, loss, keywords)
    if modes is None and not walk.result.rank:
        raise ValueError("this Hessian has no curvature above the noise, so no modes to work in")
    count = whole_number("modes", walk.result.rank if modes is None else modes, 1, len(walk.home))
    if count > (usable := int((walk.result.eigenvalues > 0).sum())):
        raise ValueError(f"only {usable} modes have a positive curvature, not {count}")
    args = {**walk.args, "modes": count, "sweeps": sweeps, "x0": x0, **keywords}
    steps = partial(_steps, walk, count, sweeps, modes is None)
    uid = yield from walk.run("reoptimise", args, md, steps)
    found = {**walk.found, "uid": uid}
    if not walk.engine.dry:
        first, last = (measured(found["signals"][i], found["signal_stderr"]) for i in (0, -1))
        text = f"The signal went from {first} to {last}; the run had {walk.result.signal:.4g}."
        print(text.replace("±", "+/-"))
    return found


def _steps(walk: Walk, count: int, sweeps: int, smooth: bool) -> Steps[dict[str, Any]]:
    result, ways = walk.result, walk.ways
    descent = Descent(walk.home, walk.widths(_REACH)[:count])
    misses = np.asarray(result.measured) - np.asarray(result.predicted)
    survey_noise = 1.48 * np.median(np.abs(misses))
    references = [(yield from _references(descent.centre, 0))]
    for sweep in range(1, sweeps + 1):
        modes, level = np.arange(count), float(np.median(references[-1]))
        noise = max(_noise(references), survey_noise)
        if smooth and sweep == 1:
            used, level = yield from _smooth_shapes(walk, descent, level, noise, count // 4)
            modes = modes[: count - used]
        ends, requests = descent.ends(ways, modes), []
        for (mode, side), end in np.ndenumerate(ends):
            labels = {"sweep": sweep, "mode": mode + 1, "amplitude": float(end)}
            point, role = ways.point(descent.centre, mode, end), (DOWN, UP)[side]
            requests.append(Request(point, "sweep", role, pair=mode, labels=labels))
        readings = np.reshape([taken.value for taken in (yield requests)], ends.shape)
        descent.learn(ways, modes, ends, walk.settings.sign * (readings - level), noise)
        references.append((yield from _references(descent.centre, sweep)))
    return {
        "optimum": walk.settings.setting(descent.centre),
        "amplitudes": descent.moved,
        "signals": np.mean(references, axis=1),
        "signal_stderr": _noise(references) / _REFERENCES**0.5,
    }


def _smooth_shapes(
    walk: Walk, descent: Descent, level: float, noise: float, most: int
) -> Steps[tuple[int, float]]:
    """A chirp turns phases too far for their modes, so these go first, in the softest ones' shots.

    Returns how many modes' shots they took, and the signal that they reached.
    """
    settings, prior, way = walk.settings, walk.settings.prior, walk.settings.coordinates
    if prior is None or not prior.smooth.any() or walk.caution.min() < 1:
        return 0, level
    regain, used = Regain(prior, settings.reduced.space, way.points(descent.centre)), 0
    regain.unknown *= regain.smooth
    while used < min(most, _SMOOTH_STEPS) and not regain.is_calm():
        chosen, requests, used = regain.chosen(1), [], used + 1
        for end in regain.ends(regain.ways, chosen)[0]:
            point = way.settings(regain.ways.point(regain.centre, chosen[0], end))
            labels = {"sweep": 1, "mode": 0, "amplitude": float(end)}
            requests.append(Request(point, "smooth", labels=labels))
        readings = [taken.value for taken in (yield requests)]
        regain.take_in(chosen, settings.sign * (np.array([readings]) - level), noise)
        descent.centre = way.settings(regain.centre)
        level = float(np.mean((yield from _references(descent.centre, 1, 2))))
    descent.moved += (
        way.matrix @ (prior.vectors @ regain.moved) @ walk.ways.vectors[:, : len(descent.moved)]
    )
    return 2 * used, level


def _references(centre: Array, sweep: int, count: int = _REFERENCES) -> Steps[list[float]]:
    labels = {"sweep": sweep, "mode": 0, "amplitude": 0.0}
    shots = yield [Request(centre, "reference", CENTRE, labels=labels)] * count
    return [taken.value for taken in shots]


def _noise(references: list[list[float]]) -> float:
    return float(np.sqrt(np.mean(np.var(references, axis=1, ddof=1))))
