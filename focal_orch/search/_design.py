"""The size and shape of the survey's next round, chosen by the error that each would leave."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from focal_orch._space import Array
from focal_orch.hessian._estimate import Estimate
from focal_orch.hessian._noise import MISFIT, causes
from focal_orch.hessian._surface import Surface

from ._probe import WIDEST
from ._settings import Settings

# The widest standard deviations, in units of the interval.
_WIDEST_SINE, _WIDEST_PHASE, _WIDEST_UNBOUNDED = 0.19, 0.15, 10.0

# The candidates. Width goes as curvature ** -power, up to a reach; both are against the last round.
_POWERS = (0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6)
_REACHES = (0.4, 0.6, 0.8, 1, 1.3, 3)
_SIZES = np.geomspace(0.1, 2.5, 50)[:, None]

_MAX_LOG_SLOPE = 0.9  # of the link: a Gaussian has then dropped by 60%
_SPECTRUM_WEIGHT = 0.15  # against the matrix, whose error the stiff modes dominate
_INERTIA = 0.15  # one noisy fit must not swing the size far


@dataclass
class _Modes:
    """The axes along which the survey has a width each."""

    axes: Array
    known: Array  # the curvature found
    stiffness: Array  # that, and what the noise could hide
    widths: Array  # of the last round
    limits: Array

    @property
    def seen(self) -> Array:
        return self.known > 0.6 * self.stiffness

    @property
    def go_on_unseen(self) -> bool:
        """A spectrum that runs down into the noise goes on below it. One with a gap does not."""
        faint = self.seen & (self.known < 0.9 * self.stiffness)
        return not self.seen.all() and faint.sum() >= max(1, self.seen.sum() / 7)


def next_factor(
    surface: Surface, estimate: Estimate, settings: Settings, factor: Array, left: int
) -> Array:
    """The matrix that turns standard normals into steps, for `left` shots still to come."""
    modes = _modes(surface, estimate, settings, factor)
    candidates = []
    for power, reach in product(_POWERS, _REACHES):
        shape = modes.stiffness**-power
        drops = modes.stiffness * modes.widths**2
        shape *= np.exp(np.average(np.log(modes.widths / shape), weights=drops))
        limits = np.minimum(modes.limits, reach * modes.widths.max())
        candidates.append(np.minimum(_SIZES * shape, limits))
    widths = np.vstack(candidates)
    cost = _log_cost(widths, modes, surface, estimate.error, left)
    if settings.max_drop:
        drops = widths**2 * modes.stiffness
        far = 1.2 * (drops.sum(axis=1) / 2 + 1.5 * np.linalg.norm(drops, axis=1))
        cost[surface.link(far) > settings.max_drop * abs(surface.top)] = np.inf
    best = np.nanargmin(cost) if np.isfinite(cost).any() else np.argmin(widths**2 @ modes.known)
    return settings.space.unit[:, None] * modes.axes * widths[best]


def _modes(surface: Surface, estimate: Estimate, settings: Settings, factor: Array) -> _Modes:
    space = settings.space
    widest = np.select(
        [surface.sines, space.periodic, np.isfinite(space.high - space.low)],
        [_WIDEST_SINE, _WIDEST_PHASE, WIDEST],
        _WIDEST_UNBOUNDED,
    )
    widest = np.minimum(widest, settings.max_step / space.unit / 2)
    room = np.minimum(widest, WIDEST) / np.minimum(widest, WIDEST).max()
    values, axes = np.linalg.eigh(estimate.matrix / surface.scale * np.outer(room, room))
    found = (axes * np.abs(values)) @ axes.T
    # Curvature that might be there counts too, so that no direction is opened up on noise.
    back = np.linalg.inv(estimate.white) * room
    doubt = max(estimate.level, 0.2) * np.sqrt(len(room)) * back.T @ back / surface.scale
    stiffness, axes = np.linalg.eigh(found + doubt)
    stiffness = np.maximum(stiffness, 1e-12 * stiffness.max())
    known = np.maximum(((found @ axes) * axes).sum(axis=0), 1e-6 * stiffness)
    axes = axes * room[:, None]
    widths = np.linalg.norm(np.linalg.solve(axes, factor / space.unit[:, None]), axis=1)
    limits = np.minimum(1 / np.linalg.norm(axes / widest[:, None], axis=0), 3 * widths)
    return _Modes(axes, known, stiffness, widths, limits)


def _log_cost(widths: Array, modes: _Modes, surface: Surface, error: float, left: int) -> Array:
    """For each row of widths, the log of the squared relative error that it would leave."""
    recent, jitter, seen = surface.recent, surface.repeatability, modes.seen
    q, last_q = widths**2 @ modes.known / 2, modes.widths**2 @ modes.known / 2
    growth, radius2 = q / last_q, np.square(widths / modes.widths).mean(axis=1)
    # Noise inflates the known curvatures, so go by the drop that the last round really had.
    q = np.minimum(q, growth * np.quantile(np.abs(surface.q[recent]), 0.7) + 1e-12)
    slope, drop = surface.link.slope(q), surface.link(q)
    gradient2 = widths**2 @ modes.stiffness**2
    parts = causes(surface.top + drop, slope, q / surface.size, gradient2, radius2, surface.thin)
    parts *= surface.strengths
    noise = parts[:, : MISFIT.start].sum(axis=1) + 0.05 * jitter**2 + 1e-12
    misfit = parts[:, MISFIT].sum(axis=1) * surface.real_misfit
    crooked = surface.crookedness * np.maximum(growth, radius2)
    if surface.thin:
        # Its misfit will go once there are shots enough, whatever the size, but may hide noise.
        noise += 0.02 * np.median(surface.misfit[recent])
        misfit, crooked = 0 * misfit, 0 * crooked

    per_entry = (noise + misfit) / slope**2 / (0.6 * max(left, 1))
    drops = widths**2 * modes.stiffness
    of_matrix = 0.5 * per_entry * (widths**-2).sum(axis=1) ** 2 / (modes.stiffness**2).sum()
    of_matrix = 1 / (1 / of_matrix + 0.5 / error**2)  # the shots already taken count too
    of_spectrum = per_entry * (drops**-2.0 @ seen) / max(1, seen.sum())
    of_bias = (0.3 * crooked) ** 2 + (0.02 * np.log(slope) ** 2) ** 2
    of_bias += 10 / len(seen) * misfit / slope**2 / np.square(drops).sum(axis=1)
    cost = np.log(of_matrix + _SPECTRUM_WEIGHT * of_spectrum + of_bias)
    cost += _INERTIA * np.log(growth) ** 2
    if modes.go_on_unseen and not surface.thin:
        # Noise that grows with the step can be traded for a view of the softer modes.
        tradable = 1 - jitter**2 / np.median(surface.variances[recent])
        blur = (noise + misfit) * (widths[:, ~seen] ** -4.0).mean(axis=1)
        cost += 1.85 * max(0, tradable - 0.3) * np.log(blur)
    # Noise can pass for misfit, so the survey must not shrink away from it into the noise.
    cost += np.log(np.maximum(1, 15 * jitter / drop) * np.maximum(1, 5 * jitter / drop) ** 4)
    return np.where((np.abs(np.log(slope)) < _MAX_LOG_SLOPE) | (drop < 5 * jitter), cost, np.inf)
