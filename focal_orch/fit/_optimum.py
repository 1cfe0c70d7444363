"""A cautious step to the optimum of a noisy quadratic."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from focal_orch._space import Array

from ._edge import is_allowed, nearest_allowed
from ._frame import FEW, odd_and_even
from ._model import Resolution, Surface
from ._sample import Sample

REACH = 2.5  # survey widths, along each mode
_MAX_CHANGE = 0.8
_FIRM = 3  # times the curvature that could hide in the noise
_SOFT = 0.1  # of the stiffest mode
_FAR_TURN, _NEAR_TURN = 1.2, 0.4  # radians from its top, for a strong phase and a weak one
_LIKELY_TURN = 2.2  # standard errors


@dataclass(frozen=True, eq=False)
class Move:
    step: Array
    height: float  # q after it
    slope: Array  # of q, that is left after it


def height(surface: Surface, sines: Array, step: Array) -> float:
    """q after a step from the centre."""
    odd, even = odd_and_even(step, sines)
    diagonal = np.diag(surface.matrix) @ (even - odd**2 / 2)
    return float(odd @ (surface.gradient + surface.matrix @ odd / 2) + diagonal)


def newton_step(
    sample: Sample, surface: Surface, resolution: Resolution, soft_reach: float
) -> Array:
    """The step within the bounds, damped where the curvature is noise or the survey did not reach.

    The damping acts on the whole way from the survey's centre, so that repeated steps do not add up
    to an undamped one. Along the softest modes, that is at most `soft_reach` survey widths.
    """
    spread = resolution.spread
    moved = surface.centre
    values, axes = np.linalg.eigh(spread.T @ surface.matrix @ spread)
    basis = spread @ axes
    slopes = (surface.gradient - surface.matrix @ moved) @ basis
    # Following slopes that are only noise would flatter the top, so shrink them as James and Stein.
    flat = np.abs(values) < resolution.curvature
    chance = 1.3 * flat.sum() * resolution.noise**2
    slopes[flat] *= max(0, 1 - chance / (slopes[flat] @ slopes[flat] + 1e-300))
    if soft_reach < REACH and len(values) > FEW:  # Many small steps would add up to a long one.
        slopes[values < _FIRM * resolution.curvature] = 0
    reach = np.where(values > _SOFT * values.max(), REACH, soft_reach)
    stiffness = np.maximum(np.hypot(values, resolution.curvature), np.abs(slopes) / reach) + 1e-300
    stiffness = np.maximum(stiffness, 1e-9 * stiffness.max())
    step = -basis @ (slopes / stiffness) - moved

    low, high = _room(sample, surface)
    if not np.all((low <= step) & (step <= high)):
        widths = np.linalg.norm(spread, axis=1)
        metric = np.sqrt(stiffness / stiffness.max())[:, None]
        metric = metric * np.linalg.solve(basis, np.diag(widths))
        limits = low / widths, high / widths
        step = widths * lsq_linear(metric, metric @ (step / widths), limits, method="bvls").x
    if is_allowed(sample, goal := surface.centre + step):
        return step
    return nearest_allowed(sample, goal, basis / np.sqrt(stiffness)) - surface.centre


def phase_turns(surface: Surface, resolution: Resolution) -> Array:
    """Steps, in turns, to the top of each control's own cosine; 0 where Newton does better.

    Newton's step cannot leave the wrong half period, and barely moves a weak control. Of a pair
    that would each undo the other's turn, only one makes it.
    """
    matrix = surface.matrix
    cosine, sine = np.diag(matrix), -2 * np.pi * surface.gradient
    narrowness = np.square(resolution.lift).sum(axis=1)
    score = np.hypot(cosine / (1.5 * narrowness), sine / (2 * np.pi * np.sqrt(narrowness)))
    score /= resolution.noise
    angles = np.arctan2(sine, cosine)
    far = np.abs(angles) > _FAR_TURN
    weak = np.hypot(sine, cosine) < 2 * resolution.curvature * narrowness
    wanted = np.where(weak, (score > _LIKELY_TURN) & (np.abs(angles) > _NEAR_TURN), far)
    for i in np.argsort(-score):
        if wanted[i]:
            wanted &= matrix[i] ** 2 < 0.25 * np.abs(cosine[i] * cosine)
            wanted[i] = True
    return np.where(wanted, angles / (2 * np.pi), 0)


def step_to_optimum(
    sample: Sample, surface: Surface, resolution: Resolution, soft_reach: float = REACH
) -> Move:
    """Newton's step, bent to follow a valley."""
    step = newton = newton_step(sample, surface, resolution, soft_reach)
    if surface.thirds:  # Newton's step holds while the matrix stays much the same.
        spread = resolution.spread
        matrix, change = spread.T @ [surface.matrix, surface.third(step[None])[0]] @ spread
        step = step / max(1, np.linalg.norm(change) / np.linalg.norm(matrix) / _MAX_CHANGE)
    swerved = np.clip(step + _swerve(surface, resolution, step), *_room(sample, surface))
    if not is_allowed(sample, surface.centre + swerved):
        swerved = step = newton
    drop = height(surface, sample.space.periodic, step)
    return Move(swerved, drop, surface.gradient + surface.matrix @ step)


def last_step(sample: Sample, surface: Surface, resolution: Resolution) -> Move:
    """The same, but a phase that is far from the top of its own cosine turns to it."""
    move, periodic = step_to_optimum(sample, surface, resolution), sample.space.periodic
    turns = periodic * phase_turns(surface, resolution)
    step = np.where(turns, turns, move.step)
    if not (turns.any() and is_allowed(sample, surface.centre + step)):
        return move
    return Move(step, height(surface, periodic, step), move.slope * (turns == 0))


def _swerve(surface: Surface, resolution: Resolution, step: Array) -> Array:
    """The way back to the floor of a curved valley after a straight step, by its stiff modes."""
    if not surface.thirds:
        return 0 * step
    values, axes = np.linalg.eigh(resolution.spread.T @ surface.matrix @ resolution.spread)
    stiff = values > max(_SOFT * values.max(), resolution.curvature)
    basis = resolution.spread @ axes[:, stiff]
    moves = -(surface.third(step[None])[0] @ step / 2) @ basis / values[stiff]
    return basis @ np.clip(moves, -2 * REACH, 2 * REACH)


def _room(sample: Sample, surface: Surface) -> Array:
    space = sample.space
    return (np.array([space.low, space.high]) - sample.origin) / space.unit - surface.centre
