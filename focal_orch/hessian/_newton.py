"""A cautious step to the optimum of a noisy quadratic."""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear

from focal_orch._space import Array

REACH = 2.5  # survey widths, along each mode


def newton_step(
    gradient: Array,
    matrix: Array,
    spread: Array,
    noise: float,
    doubt: float,
    moved: Array,
    room: tuple[Array, Array],
    soft_reach: float,
) -> Array:
    """The step within `room`, damped where the curvature is noise or the survey did not reach.

    The survey's steps are ``spread @ normal``. In those coordinates, `noise` is the error of a
    slope, and `doubt` the curvature that could hide in it. The gradient is that of the point from
    which the centre has `moved`, so that repeated steps do not add up to an undamped one. Along the
    softest modes the step goes no more than `soft_reach` survey widths.
    """
    values, axes = np.linalg.eigh(spread.T @ matrix @ spread)
    before = np.linalg.solve(spread @ axes, moved)
    slopes = gradient @ spread @ axes
    # Following slopes that are only noise would flatter the top.
    flat = np.abs(values) < doubt
    slopes[flat] *= max(0, 1 - 1.3 * flat.sum() * noise**2 / (slopes[flat] @ slopes[flat] + 1e-300))
    reach = np.where(values > 0.1 * values.max(), REACH, soft_reach)
    stiffness = np.maximum(np.hypot(values, doubt), np.abs(slopes) / reach) + 1e-300
    stiffness = np.maximum(stiffness, 1e-9 * stiffness.max())
    moves = -slopes / stiffness - before
    step = spread @ axes @ moves
    if np.all((room[0] <= step) & (step <= room[1])):
        return step
    widths = np.linalg.norm(spread, axis=1)
    metric = np.sqrt(stiffness / stiffness.max())[:, None] * np.linalg.solve(
        spread @ axes, np.diag(widths)
    )
    limits = room[0] / widths, room[1] / widths
    return widths * lsq_linear(metric, metric @ (step / widths), limits, method="bvls").x


def phase_turns(
    gradient: Array, matrix: Array, lift: Array, noise: float, doubt: float, alone: bool
) -> Array:
    """Steps, in turns, to the top of each control's own cosine; 0 where Newton does better.

    Newton's step cannot leave the wrong half period, and barely moves a weak control. Unless the
    phases act `alone`, only clear half turns are made, and only one of a pair that would each undo
    the other's.
    """
    cosine, sine = np.diag(matrix), -2 * np.pi * gradient
    narrowness = (lift**2).sum(axis=1)
    score = np.hypot(cosine / (1.5 * narrowness), sine / (2 * np.pi * np.sqrt(narrowness))) / noise
    angles = np.arctan2(sine, cosine)
    weak = np.hypot(sine, cosine) < 2 * doubt * narrowness
    wanted = np.where(weak, (score > 2.2) & (np.abs(angles) > 0.4), np.abs(angles) > 1.2)
    if not alone:
        wanted &= (score > 3.5) & (np.abs(angles) > 1.2)
        for i in np.argsort(-score):
            if wanted[i]:
                wanted &= matrix[i] ** 2 < 0.25 * np.abs(cosine[i] * cosine)
                wanted[i] = True
    return np.where(wanted, angles / (2 * np.pi), 0)
