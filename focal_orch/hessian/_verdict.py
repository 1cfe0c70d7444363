"""Reasons not to trust a fit, each with its cause and its cure."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from focal_orch._space import Array

from ._estimate import Fit, in_common_units, top_mismatch
from ._result import rms
from ._surface import Surface

MAX_ERROR = 0.25

NO_CURVATURE = (
    "There is no curvature above the noise. Check that the signal responds to the controls "
    "and is not saturated, start nearer the peak, or average more shots per evaluation."
)
NEGATIVE = (
    "The point is not an optimum: the signal improves both ways along some direction, as on a "
    "saddle. Check `maximize`, and climb again from here with a larger budget."
)
_POINTED = (
    "it comes to a point, like a cusp, where there is no Hessian. Use a smoother signal, or reduce "
    "the noise to resolve a rounded tip."
)
_FLAT = "it is flat, as when a detector saturates. Attenuate the signal, or lower the gain."
_CROOKED = (
    "higher terms dominate wherever the drop shows above the noise. Look for a saturated detector "
    "or a cusp, or reduce the noise."
)


def too_few(shots: int, n: int, error: float) -> str:
    found = f"leave an error of {error:.0%}" if error < 1 else "cannot fix the Hessian"
    return (
        f"The budget is too small: {shots:,} survey shots in {n} controls {found}. Extend the run "
        "with more evaluations, or use fewer controls."
    )


def faults(fit: Fit, step: Array, matrix: Array) -> Iterator[str]:
    """What is wrong at `step` from the surface's centre. `matrix` is in the surface's units."""
    surface = fit.surface
    gradient = surface.gradient + surface.matrix @ step
    walls = _walls(fit, step, gradient, matrix)
    if len(walls):
        listed = ", ".join(map(str, walls[:8])) + ", …" * (len(walls) > 8)
        yield (
            f"The optimum lies on a bound of control {listed}, so the signal need not be level "
            "there. Widen the bounds, or fix that control and leave it out."
        )
    elif _still_rising(fit, step, gradient, matrix):
        yield (
            "The point is not an optimum: the signal still improves beyond the surveyed region. "
            "Extend the run, or start a new one from this point."
        )
    if shape := _odd_top(surface):
        yield f"The top is not quadratic: {shape}"
    elif fit.surprise > 1.5 + 6 / np.sqrt(len(fit.unseen)):
        yield (
            f"The fit misses shots that it has not seen by {fit.surprise:.1f} times what it "
            "expects. Look for jumps in the source, or extend the run."
        )


def disagreement(fits: list[Fit]) -> Iterator[str]:
    matrices, *errors = in_common_units(fits)
    variances = np.square(sum(errors)).sum(axis=(2, 3)).mean(axis=1)
    gaps = np.square(matrices[:-1] - matrices[-1]).sum(axis=(1, 2))
    worst = np.sqrt(gaps / (variances[:-1] + variances[-1])).max(initial=0)
    if worst > 1.5 + 3 / len(matrices[0]):
        yield (
            f"The pooled surveys differ by {worst:.1f} times their errors, so the experiment "
            "changed between them. Recover them one at a time."
        )


def _walls(fit: Fit, step: Array, gradient: Array, matrix: Array) -> Array:
    """Controls that press against a bound, or whose well-defined optimum is on one."""
    surface, spread = fit.surface, fit.surface.frame.spread
    space, point = surface.space, surface.moved(step)
    widths = np.linalg.norm(spread, axis=1)
    below, above = (point - space.low) / space.unit, (space.high - point) / space.unit
    outward = np.where(below < above, gradient, -gradient)
    noise = rms(fit.gradient_errors)
    pressing = (outward > 5 * noise) & (outward * widths > 0.01 * surface.size)
    values, axes = np.linalg.eigh(spread.T @ matrix @ spread)
    doubt = 2 * surface.noise * np.sqrt(len(values))
    softness = np.square(spread @ axes) @ (1 / np.hypot(values, doubt)) / widths**2
    return np.flatnonzero(
        (np.minimum(below, above) < 0.1 * widths) & (pressing | (softness * doubt < 0.2))
    )


def _still_rising(fit: Fit, step: Array, gradient: Array, matrix: Array) -> bool:
    surface, spread = fit.surface, fit.surface.frame.spread
    values, axes = np.linalg.eigh(spread.T @ matrix @ spread)
    slopes = np.abs(gradient @ spread @ axes)
    noise = rms(fit.gradient_errors @ spread @ axes)
    steep = (slopes > 6 * noise) & (slopes > np.abs(values)) & (slopes > 0.035 * surface.size)
    # Nor does a top count that the fit only predicts, far from any shot.
    surveyed = np.quantile(surface.q[-surface.recent.sum() :], 0.02) - surface.height(step)
    return bool(steep.any() or surveyed > 0.4 * surface.size)


def _odd_top(surface: Surface) -> str:
    mismatch, error = top_mismatch(surface)
    link = surface.link
    bend = link.bend * surface.size
    # The parabola is lost if the link bends away from it before the drop clears the noise.
    hidden = abs(bend) > 0.5 and abs(link.bend) * surface.repeatability > 0.12
    if _clipped(surface):
        return _FLAT
    if link(np.array(surface.size)) < 1.5 * surface.repeatability:
        return ""  # too little shows above the noise to have a shape
    gaussian = link.tail < 0.25 and 0 < bend < 3  # A faint peak is surveyed far down its sides.
    if (abs(bend) > 2 and not gaussian) or (hidden and (bend < 0 or link.tail > 1)):
        return _POINTED if bend > 0 else _FLAT
    if abs(mismatch) > max((2.5 if bend > 1.2 else 4) * error, 0.15):
        return _POINTED if mismatch > 0 else _FLAT
    return _CROOKED if surface.crookedness > 0.3 else ""


def _clipped(surface: Surface) -> bool:
    """Whether shots pile up on the very best reading."""
    counts = np.unique(surface.loss[~surface.reference], return_counts=True)[1]
    return len(counts) > 1 and counts[0] > max(3 * counts[1] + 10, 0.01 * counts.sum())
