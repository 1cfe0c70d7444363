"""A cautious step to the optimum of a noisy quadratic."""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear

from ._space import Array

_REACH = 2.5  # survey widths, along each mode


def newton_step(
    gradient: Array,
    matrix: Array,
    spread: Array,
    noise: float,
    moved: Array,
    room: tuple[Array, Array],
) -> Array:
    """The step within `room`, damped where the curvature is noise or the survey did not reach.

    The survey's steps are ``spread @ normal``, and `noise` is the error of one entry of the matrix
    in those coordinates. The gradient is that of the point from which the centre has `moved`, so
    that repeated steps do not add up to an undamped one.
    """
    values, axes = np.linalg.eigh(spread.T @ matrix @ spread)
    before = np.linalg.solve(spread @ axes, moved)
    slopes = gradient @ spread @ axes
    doubt = 2 * noise * np.sqrt(len(values))
    stiffness = np.maximum(np.hypot(values, doubt), np.abs(slopes) / _REACH) + 1e-300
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


def half_turns(gradient: Array, matrix: Array, errors: Array, periodic: Array) -> Array:
    """Steps, in turns, for the periodic controls that clearly sit in the wrong half period."""
    cosine, sine = np.diag(matrix), -2 * np.pi * gradient
    angles = np.arctan2(sine, cosine)
    clear = (np.hypot(sine, cosine) > 3 * errors) & (np.abs(angles) > 1.2)
    return np.where(periodic & clear, angles / (2 * np.pi), 0)
