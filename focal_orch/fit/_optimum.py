"""A cautious step to the optimum of a noisy quadratic, within the bounds and the allowed region."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from focal_orch._space import Array

from ._frame import odd_and_even
from ._model import Resolution, Surface
from ._sample import Sample

REACH = 2.5  # survey widths, along each mode
_MAX_CHANGE = 0.8
_ON_A_BOUND = 0.1  # survey widths from it
_FIRM = 3  # times the curvature that could hide in the noise
_SOFT = 0.1  # of the stiffest mode
_FAR_TURN, _NEAR_TURN = 1.2, 0.4  # radians from its top, for a strong phase and a weak one
_LIKELY_TURN = 2.2  # standard errors
_ROUNDS, _TRIALS = 30, 12  # of the search along the edge of the allowed region
_NEAR_EDGE = 0.1, 0.3  # survey widths


@dataclass(frozen=True, eq=False)
class Move:
    step: Array
    height: float  # q after it
    slope: Array  # of q, that is left after it
    matrix: Array  # by which it was taken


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
    moved, (values, basis) = surface.centre, resolution.modes(surface.matrix)
    slopes = (surface.gradient - surface.matrix @ moved) @ basis
    # Following slopes that are only noise would flatter the top, so shrink them as James and Stein.
    flat = np.abs(values) < resolution.curvature
    chance = 1.3 * flat.sum() * resolution.noise**2
    slopes[flat] *= max(0, 1 - chance / (slopes[flat] @ slopes[flat] + 1e-300))
    if soft_reach < REACH and not sample.regime.dense:  # Many small steps add up to a long one.
        slopes[values < _FIRM * resolution.curvature] = 0
    reach = np.where(values > _SOFT * values.max(), REACH, soft_reach)
    stiffness = np.maximum(np.hypot(values, resolution.curvature), np.abs(slopes) / reach) + 1e-300
    stiffness = np.maximum(stiffness, 1e-9 * stiffness.max())
    step = -basis @ (slopes / stiffness) - moved

    low, high = _room(sample, surface)
    if not np.all((low <= step) & (step <= high)):
        widths = np.linalg.norm(resolution.colouring, axis=1)
        metric = np.sqrt(stiffness / stiffness.max())[:, None]
        metric = metric * np.linalg.solve(basis, np.diag(widths))
        limits = low / widths, high / widths
        step = widths * lsq_linear(metric, metric @ (step / widths), limits, method="bvls").x
    if _is_allowed(sample, goal := surface.centre + step):
        return step
    return _nearest_allowed(sample, goal, basis / np.sqrt(stiffness)) - surface.centre


def phase_turns(surface: Surface, resolution: Resolution) -> Array:
    """Steps, in turns, to the top of each control's own cosine; 0 where Newton does better.

    Newton's step cannot leave the wrong half period, and barely moves a weak control. Of a pair
    that would each undo the other's turn, only one makes it.
    """
    matrix = surface.matrix
    cosine, sine = np.diag(matrix), -2 * np.pi * surface.gradient
    narrowness = np.square(resolution.whitening).sum(axis=1)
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
    # Beside a curved valley's floor, the curvature along it is quite another, and may be negative.
    down = _within_cubic(surface, resolution, _to_floor(surface, resolution, surface.gradient))
    change = surface.third(down[None])[0]
    surface = replace(
        surface, gradient=surface.gradient - change @ down / 2, matrix=surface.matrix + change
    )
    newton = newton_step(sample, surface, resolution, soft_reach)
    step = _within_cubic(surface, resolution, newton)
    uphill = surface.third((step - down)[None])[0] @ (step - down) / 2
    swerved = np.clip(step + _to_floor(surface, resolution, uphill), *_room(sample, surface))
    if not _is_allowed(sample, surface.centre + swerved):
        swerved = step = newton
    drop = height(surface, sample.space.periodic, step)
    return Move(swerved, drop, surface.gradient + surface.matrix @ step, surface.matrix)


def last_step(sample: Sample, surface: Surface, resolution: Resolution) -> Move:
    """The same, but a phase that is far from the top of its own cosine turns to it."""
    move, periodic = step_to_optimum(sample, surface, resolution), sample.space.periodic
    turns = periodic * phase_turns(surface, resolution)
    step = np.where(turns, turns, move.step)
    if not (turns.any() and _is_allowed(sample, surface.centre + step)):
        return move
    return Move(step, height(surface, periodic, step), move.slope * (turns == 0), move.matrix)


def on_bounds(sample: Sample, surface: Surface, resolution: Resolution, step: Array) -> Array:
    """The controls that a step leaves on a bound."""
    gaps = np.abs(_room(sample, surface) - step).min(axis=0)
    return gaps < _ON_A_BOUND * np.linalg.norm(resolution.colouring, axis=1)


def matrix_change(surface: Surface, resolution: Resolution, step: Array) -> float:
    """By what share the cubic terms change the matrix over a step."""
    colouring = resolution.colouring
    matrix, change = colouring.T @ [surface.matrix, surface.third(step[None])[0]] @ colouring
    return float(np.linalg.norm(change) / (np.linalg.norm(matrix) + 1e-300))


def _within_cubic(surface: Surface, resolution: Resolution, step: Array) -> Array:
    """As much of a step as leaves the matrix much the same."""
    if not surface.thirds:
        return step
    return step / max(1, matrix_change(surface, resolution, step) / _MAX_CHANGE)


def _to_floor(surface: Surface, resolution: Resolution, gradient: Array) -> Array:
    """The way down to the floor of a curved valley, by its stiff modes."""
    if not surface.thirds:
        return 0 * gradient
    values, basis = resolution.modes(surface.matrix)
    stiff = values > max(_SOFT * values.max(), resolution.curvature)
    basis = basis[:, stiff]
    return basis @ np.clip(-gradient @ basis / values[stiff], -2 * REACH, 2 * REACH)


def _room(sample: Sample, surface: Surface) -> Array:
    space = sample.space
    return (np.array([space.low, space.high]) - sample.origin) / space.unit - surface.centre


def _is_allowed(sample: Sample, step: Array) -> bool:
    """For a step from the sample's origin."""
    space = sample.space
    return space.allowed is None or space.allowed(space.confine(sample.origin + step * space.unit))


def _nearest_allowed(sample: Sample, goal: Array, basis: Array) -> Array:
    """The allowed step nearest to `goal`, where the columns of `basis` are equally long.

    The region may have any shape, so this is a random search that begins at the nearest shot.
    """
    space, rng = sample.space, np.random.default_rng(0)
    low, high = (np.array([space.low, space.high]) - sample.origin) / space.unit
    whitening = np.linalg.inv(basis).T

    def by_distance(steps: Array, within: float) -> Array:
        distances = np.linalg.norm((steps - goal) @ whitening, axis=1)
        return steps[np.argsort(distances)[: (distances < within).sum()]]

    shots = by_distance(sample.steps, np.inf)
    best = next((step for step in shots if _is_allowed(sample, step)), 0 * goal)
    stride = 0.3
    for _ in range(_ROUNDS):
        distance = float(np.linalg.norm((best - goal) @ whitening))
        aside = distance * rng.standard_normal((_TRIALS, len(goal))) @ basis.T / np.sqrt(len(goal))
        onward = rng.random((_TRIALS, 1)) ** 3 * (goal - best)
        trials = by_distance(np.clip(best + stride * (aside + onward), low, high), distance)
        better = next((step for step in trials if _is_allowed(sample, step)), None)
        best, stride = (best, stride / 2) if better is None else (better, min(1, 1.3 * stride))
    return best


def on_edge(sample: Sample, surface: Surface, resolution: Resolution, step: Array) -> bool:
    """Whether the region ends close to the optimum, uphill of it or along a clear mode."""
    if sample.space.allowed is None:
        return False
    values, basis = resolution.modes(surface.matrix)
    clear = basis.T[values > 2 * resolution.curvature]
    ways = [*(_NEAR_EDGE[0] * clear), *(-_NEAR_EDGE[0] * clear)]
    slope = (surface.gradient + surface.matrix @ step) @ basis
    if (steepness := np.linalg.norm(slope)) > max(0.02 * surface.size, 5 * resolution.noise):
        ways += [-near * basis @ slope / steepness for near in _NEAR_EDGE]
    return not all(_is_allowed(sample, surface.centre + step + way) for way in ways)
