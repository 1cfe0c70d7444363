"""The size and shape of the survey's next round, chosen by the error that each would leave."""

from __future__ import annotations

from itertools import product

import numpy as np

from focal_orch.hessian._estimate import Estimate, Fit, crookedness
from focal_orch.hessian._noise import MISFIT, causes
from focal_orch.hessian._space import Array

from ._probe import WIDEST
from ._settings import Settings

_WIDEST_PERIODIC = 0.15  # of the period
_WIDEST_UNBOUNDED = 10.0
_POWERS = (0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6)  # width ∝ curvature ** -power
_REACHES = (0.4, 0.6, 0.8, 1, 1.3, 3)  # the widest mode, against the last round's
_SIZES = np.geomspace(0.1, 2.5, 50)[:, None]
_MAX_LOG_SLOPE = 0.9


def next_factor(
    fit: Fit, estimate: Estimate, settings: Settings, factor: Array, left: int
) -> Array:
    """The matrix that turns standard normals into steps, for `left` shots still to come."""
    surface, space = fit.surface, settings.space
    n, link, size = len(factor), surface.link, surface.size
    widest = np.where(np.isfinite(space.high - space.low), WIDEST, _WIDEST_UNBOUNDED)
    widest = np.where(space.periodic, np.where(surface.sines, 0.19, _WIDEST_PERIODIC), widest)
    widest = np.minimum(widest, settings.max_step / space.unit / 2)
    frame = np.minimum(widest, WIDEST) / np.minimum(widest, WIDEST).max()

    # Curvature that might be there counts too, so that no direction is opened up on noise.
    values, axes = np.linalg.eigh(estimate.matrix / surface.scale * np.outer(frame, frame))
    signal = (axes * np.abs(values)) @ axes.T
    level = np.sqrt(np.square(estimate.white.T @ estimate.errors @ estimate.white).mean())
    back = np.linalg.inv(estimate.white) * frame
    doubt = max(level, 0.5 if surface.thin else 0.2) * np.sqrt(n) * back.T @ back / surface.scale
    stiffness, axes = np.linalg.eigh(signal + doubt)
    stiffness = np.maximum(stiffness, 1e-12 * stiffness.max())
    known = np.maximum(((signal @ axes) * axes).sum(axis=0), 1e-6 * stiffness)
    seen = known > 0.6 * stiffness
    # A spectrum that runs down into the noise goes on below it. One with a gap does not.
    goes_on = not (seen.all() or surface.thin) and (seen & (known < 0.9 * stiffness)).sum() >= max(
        1, seen.sum() / 7
    )
    axes = axes * frame[:, None]
    old = np.linalg.norm(np.linalg.solve(axes, factor / space.unit[:, None]), axis=1)
    limits = np.minimum(1 / np.linalg.norm(axes / widest[:, None], axis=0), 3 * old)

    candidates = []
    for power, reach in product(_POWERS, _REACHES):
        shape = stiffness**-power
        shape *= np.exp(np.average(np.log(old / shape), weights=stiffness * old**2))
        candidates.append(np.minimum(_SIZES * shape, np.minimum(limits, reach * old.max())))
    widths = np.vstack(candidates)
    q = widths**2 @ known / 2
    growth, radius2 = q / (old**2 @ known / 2), np.square(widths / old).mean(axis=1)
    slope, drop = link.slope(q), link(q)
    parts = causes(
        surface.top + drop, slope, q / size, widths**2 @ stiffness**2, radius2, surface.thin
    )
    parts *= surface.strengths
    # A thin fit's misfit will go once there are shots enough, whatever the survey's size.
    misfit = parts[:, MISFIT].sum(axis=1) * (not surface.thin) * surface.real_misfit
    noise = parts[:, : MISFIT.start].sum(axis=1) + 0.05 * surface.repeatability**2 + 1e-12
    noise += 0.02 * surface.thin * np.median(surface.misfit[surface.recent])  # it may hide noise
    per_entry = (noise + misfit) / slope**2 / (0.6 * max(left, 1))

    # All of these are squared relative errors.
    of_matrix = 0.5 * per_entry * np.square((widths**-2).sum(axis=1)) / (stiffness @ stiffness)
    of_matrix = 1 / (1 / of_matrix + 0.5 / estimate.error**2)
    of_spectrum = per_entry * ((widths**2 * stiffness) ** -2.0 @ seen) / max(1, seen.sum())
    crooked = crookedness(surface) * (not surface.thin) * np.maximum(growth, radius2)
    of_bias = (0.3 * crooked) ** 2 + (0.02 * np.log(slope) ** 2) ** 2
    of_bias += 5 / n * misfit / slope**2 / np.square(widths**2 * stiffness).sum(axis=1)
    cost = np.log(of_matrix + 0.15 * of_spectrum + of_bias) + 0.05 * np.log(growth) ** 2
    if goes_on:
        # Only noise that grows with the step can be traded for a view of the softer modes.
        tradable = 1 - surface.repeatability**2 / np.median(surface.variances[surface.recent])
        cost += (
            1.3
            * max(0, tradable - 0.3)
            / 0.7
            * np.log((noise + misfit) * (widths[:, ~seen] ** -4.0).mean(axis=1))
        )
    # Noise can pass for misfit, so the survey must not shrink away from it into the noise.
    cost += 4 * np.log(np.maximum(1, 5 * surface.repeatability / drop))
    allowed = (np.abs(np.log(slope)) < _MAX_LOG_SLOPE) | (drop < 5 * surface.repeatability)
    if settings.max_drop:
        far = widths**2 @ stiffness / 2 + 1.5 * np.linalg.norm(widths**2 * stiffness, axis=1)
        allowed &= link(1.2 * far) < settings.max_drop * abs(surface.top)
    best = np.argmin(np.where(allowed, cost, np.inf)) if allowed.any() else np.argmin(q)
    return space.unit[:, None] * axes * widths[best]
