"""Reasons not to trust a fit, each with its cause and its cure."""

from collections.abc import Iterator

import numpy as np

from focal_orch._space import Array
from focal_orch.hessian._figures import MAX_ERROR as MAX_ERROR
from focal_orch.hessian._matrices import rms

from ._link import GAUSSIAN, PEAKS
from ._model import Finding, Solution
from ._optimum import on_bounds, on_edge
from ._sample import MEDIAN_SQUARE, Sample
from ._uncertainty import Estimate

_MAX_BIAS = 0.12
_MAX_SURPRISE, _MEDIAN_SIGMAS = 1.5, 6

# The check shots.
_CHECKED_MODES, _FEWEST_CHECKS = 3, 4
_CHECK_SIGMAS, _CHECK_SLACK = 3.5, 0.03

# A point that is no optimum. Slopes are in typical drops over the survey's width.
_PRESSING_SIGMAS, _LEAST_PRESSURE = 5, 0.01
_MAX_SOFTNESS = 0.2  # share of a control's steps along flat modes, for its optimum to be defined
_RISING_SIGMAS, _LEAST_RISE = 6, 0.035
_MAX_UNVISITED = 0.4  # of a typical drop, from the best shots to the fitted top

# The shape of the top. Drops are in standard deviations of the noise.
_SHAPELESS_DROP, _FAINT_DROP, _CLEAR_DROP = 1.5, 3, 10
_BENT, _MAX_VARIATION = 0.5, 2.0  # of the link, by a typical q
_HIDDEN = 0.12  # its variation within the noise
_INNER_SHARES, _FEWEST_INNER = (0.06, 0.12, 0.25, 0.5), 10  # of a typical q, and shots within one
_INNER_SIGMAS = 4, 2.5  # and under a link that has bent far, which leaves the tip in more doubt
_MAX_MISMATCH = 0.15  # of those shots' curvature
_CURVED = 0.07  # share of q in the higher orders
_COARSE = 0.003  # of the readings' spread: the gap after a count, or a step of a control

NO_CURVATURE = Finding(
    "no_curvature",
    "There is no curvature above the noise. Check that the signal responds to the controls "
    "and is not saturated, start nearer the peak, or average more shots per evaluation.",
)
EDGE = Finding(
    "on_edge",
    "The optimum lies on a bound of the allowed region: at the edge that `allowed` or `limits` "
    "sets, so the signal need not be level there. Widen the region, if that is safe.",
)
UNRESOLVED = Finding(
    "too_few_shots",
    "Too few shots lie near the top to show how sharp it is. Extend the run with more evaluations.",
)
_POINTED = (
    "it comes to a point, like a cusp, where there is no Hessian. Use a smoother signal, or reduce "
    "the noise to resolve a rounded tip."
)
_FLAT = "it is flat, as when a detector saturates. Attenuate the signal, or lower the gain."
_CROOKED = (
    "higher terms dominate wherever the drop shows above the noise. Look for a curved valley, a "
    "saturated detector or a cusp, or reduce the noise."
)


def too_few(shots: int, n: int, error: float) -> Finding:
    found = f"leave an error of {error:.0%}" if error < 1 else "cannot fix the Hessian"
    return Finding(
        "too_few_shots",
        f"The budget is too small: {shots:,} survey shots in {n} controls {found}. Extend the run "
        "with more evaluations, or use fewer controls.",
    )


def saddle(scan: bool) -> Finding:
    cure = "scan about a better point" if scan else "climb again from here with a larger budget"
    return Finding(
        "saddle",
        "The point is not an optimum: the signal improves both ways along some direction, as on a "
        f"saddle. Check `maximize`, and {cure}.",
    )


def findings(estimate: Estimate) -> Iterator[Finding]:
    sample, solution = estimate.sample, estimate.solution
    for term in estimate.model.terms:
        yield from term.findings(sample, solution)
    gradient, scan = estimate.move.slope * ~estimate.held, sample.foreign
    if listed := sample.space.controls.listed(estimate.held):
        text = f"The signal is best at the limit of {listed}, so that counts as held."
        yield Finding("at_limit", f"{text} The Hessian is for the other controls.", fault=False)
    if listed := sample.space.controls.listed(_walls(estimate, gradient)):
        yield Finding(
            "on_bound",
            f"The optimum lies on a bound of {listed}, so the signal need not be level "
            "there. Widen the bounds, or fix that control and leave it out.",
        )
    elif on_edge(sample, solution.surface, solution.resolution, estimate.move.step):
        yield EDGE
    elif _still_rising(estimate, gradient):
        cure = "surveyed region. Extend the run, or start a new one from this point."
        cure = "scanned region. Scan again, centred further that way." if scan else cure
        text = f"The point is not an optimum: the signal still improves beyond the {cure}"
        yield Finding("still_rising", text)
    if shape := _odd_top(sample, solution):
        yield Finding("not_quadratic", f"The top is not quadratic: {shape}")
    elif ratio := _surprise(sample, estimate.unseen):
        cure = "scan more finely near the top" if scan else "extend the run"
        yield Finding(
            "poor_prediction",
            f"The fit misses shots that it has not seen by {ratio:.1f} times what it "
            f"expects. Look for jumps in the source, or {cure}.",
        )
    elif excess := _failed_check(estimate):
        yield Finding(
            "failed_check",
            f"Measured afresh and close in, the curvature is {abs(excess):.0%} "
            f"{'higher' if excess > 0 else 'lower'} than the fit says. The top has another shape "
            "than its flanks: survey it more narrowly, with `max_drop`, or reduce the noise.",
        )
    if (penalty := sample.penalty) is not None:
        count = int((sample.shots.values == penalty).sum())
        text = (
            f"{count:,} readings were exactly {penalty + 0:g}, and were left out as failed shots."
        )
        cure = "" if scan else " Return NaN for a failed shot, and it is taken again."
        yield Finding("penalty", text + cure, fault=False)


def _surprise(sample: Sample, unseen: Solution) -> float:
    """The typical miss of the held-out shots over the one expected; 0 if that is no surprise."""
    rows, fitted = sample.held_out & sample.of("survey"), unseen.fitted
    squares = (sample.loss - fitted.predicted) ** 2 / (fitted.expected + sample.quantum**2)
    ratio = float(np.sqrt(np.median(squares[rows]) / MEDIAN_SQUARE)) if rows.any() else 1.0
    return ratio if ratio > _MAX_SURPRISE + _MEDIAN_SIGMAS / np.sqrt(rows.sum() + 1) else 0.0


def _mismatch(sample: Sample, solution: Solution, rows: Array) -> tuple[float, float]:
    """How much steeper than the model some shots rise, as a share, and the error of that."""
    fitted = solution.fitted
    drop = (fitted.gain * solution.surface.link(fitted.q))[rows]
    weights = fitted.weights[rows] * fitted.variances[rows]
    weights = (
        np.minimum(weights / np.median(weights), 1)
        / np.maximum(fitted.expected, fitted.variances)[rows]
    )
    centred = drop - np.average(drop, weights=weights)
    information = weights @ centred**2 + 1e-300
    residuals = (sample.loss - fitted.predicted)[rows]
    return float(weights * centred @ residuals / information), float(information**-0.5)


def _failed_check(estimate: Estimate) -> float:
    """By what share the check shots' curvature differs from the fit's; 0 if they agree."""
    sample, unseen = estimate.sample, estimate.unseen
    if not (checks := sample.of("check")).any():
        return 0.0
    axes = np.linalg.eigh(estimate.matrix)[1][:, ::-1][:, :_CHECKED_MODES]
    nearest = np.abs((sample.steps - unseen.surface.centre) @ axes).argmax(axis=1)
    allowed = 2 * estimate.error
    for rows in (checks, *(checks & (nearest == mode) for mode in range(axes.shape[1]))):
        if rows.sum() >= _FEWEST_CHECKS:
            excess, error = _mismatch(sample, unseen, rows | sample.of("reference"))
            # The higher orders carry the fit from the survey's directions to these, and may err.
            fitted = unseen.fitted
            carried = np.abs(fitted.higher[rows]).sum() / np.abs(fitted.q[rows]).sum()
            if abs(excess) > np.hypot(_CHECK_SIGMAS * error, allowed + carried + _CHECK_SLACK):
                return excess
    return 0.0


def _walls(estimate: Estimate, gradient: Array) -> Array:
    """Controls that press against a bound, or whose well-defined optimum is on one."""
    solution, space, point = estimate.solution, estimate.sample.space, estimate.optimum
    values, basis = solution.resolution.modes(estimate.matrix)
    widths, hidden = np.linalg.norm(basis, axis=1), solution.resolution.curvature
    below, above = (point - space.low) / space.unit, (space.high - point) / space.unit
    outward = np.where(below < above, gradient, -gradient)
    pressing = outward > np.maximum(
        _PRESSING_SIGMAS * rms(estimate.gradient_errors),
        _LEAST_PRESSURE * solution.surface.size / widths,
    )
    softness = np.square(basis) @ (hidden / np.hypot(values, hidden)) / widths**2
    touching = on_bounds(estimate.sample, solution.surface, solution.resolution, estimate.move.step)
    return touching & ~estimate.held & (pressing | (softness < _MAX_SOFTNESS))


def _still_rising(estimate: Estimate, gradient: Array) -> bool:
    solution, surface = estimate.solution, estimate.solution.surface
    values, basis = solution.resolution.modes(estimate.matrix)
    errors = estimate.gradient_errors @ basis
    # The link's bend can trade with the size of a slope, but cannot make one out of none.
    bends = solution.errors.get("link", errors[:, :0])[:, :2]
    errors = errors - bends @ np.linalg.lstsq(bends, errors, rcond=None)[0]
    slopes, noise = np.abs(gradient @ basis), rms(errors)
    steep = slopes > np.maximum(_RISING_SIGMAS * noise, _LEAST_RISE * surface.size)
    steep &= slopes > np.abs(values)
    # Nor does a top count that the fit only predicts, far from any shot.
    since = 0 if estimate.sample.windowed else -estimate.sample.recent.sum()
    best = np.quantile(solution.fitted.q[since:], 0.02)
    unvisited = best - estimate.move.height
    return bool(steep.any() or unvisited > _MAX_UNVISITED * surface.size)


def _odd_top(sample: Sample, solution: Solution) -> str:
    surface, noise = solution.surface, sample.repeatability
    link, variation = surface.link, surface.variation
    if _clipped(sample) or np.log(link.slope(np.array(surface.size))) > _MAX_VARIATION:
        return _FLAT
    drop, deepest = link(np.array(surface.size)), np.quantile(sample.loss[sample.surveyed], 0.98)
    shapeless, steepens = drop < _SHAPELESS_DROP * noise, link.slope(np.array(surface.size / 2)) > 1
    if drop < _FAINT_DROP * noise and deepest - surface.top > _CLEAR_DROP * noise:
        # The survey has shrunk into the noise, and found no parabola on the way.
        return _FLAT if (_falls_late(sample) if shapeless else steepens) else _POINTED
    if shapeless:
        return ""  # too little shows above the noise to have a shape
    # The parabola is lost if the link bends away from it before the drop clears the noise. A faint
    # Gaussian is safe to extrapolate, but heavy tails are a mixture, which may hide a narrow core.
    bend, shape = -link.coefficients[0] / link.span, link.describe(surface.size)
    hidden = variation > _BENT and abs(bend) * noise > _HIDDEN
    if (hidden and shape != GAUSSIAN) or (variation > _MAX_VARIATION and shape not in PEAKS):
        return _FLAT if steepens else _POINTED
    for share in _INNER_SHARES:
        rows = solution.fitted.q < share * surface.size
        if (rows & ~sample.of("reference")).sum() >= _FEWEST_INNER:
            excess, error = _mismatch(sample, solution, rows)
            if abs(excess) > max(_INNER_SIGMAS[variation > 1] * error, _MAX_MISMATCH):
                if solution.nonlinearity > _CURVED:  # Those shots then lie along a valley's floor.
                    return _CROOKED
                return _POINTED if excess > 0 else _FLAT
    return _CROOKED if solution.bias > _MAX_BIAS else ""


def _falls_late(sample: Sample) -> bool:
    """Whether shots halfway out to a clear drop have dropped less than a parabola's quarter."""
    drops = sample.loss - np.median(sample.loss[sample.recent])
    clear = drops > _CLEAR_DROP * sample.repeatability
    if clear.sum() < _FEWEST_INNER:
        return False
    radii = np.linalg.norm(sample.steps / (rms(sample.steps[clear]) + 1e-300), axis=1)
    radii /= np.quantile(radii[clear], 0.25)
    inner, outer = (np.argsort(np.abs(radii - at))[: 2 * _FEWEST_INNER] for at in (1 / 2, 1))
    return bool(drops[inner].mean() < drops[outer].mean() / 4)


def _clipped(sample: Sample) -> bool:
    """Whether shots pile up on the very best reading, as those of a few counts may by right."""
    values, counts = np.unique(sample.loss[sample.of("survey")], return_counts=True)
    if len(counts) < 2 or values[1] - values[0] > _COARSE:
        return False
    return bool(counts[0] > max(3 * counts[1] + 10, 0.01 * counts.sum()))
