"""The edge of a region that is known only by a function of a point."""

from __future__ import annotations

import numpy as np

from focal_orch._space import Array
from focal_orch.hessian import Finding

from ._model import Resolution, Surface
from ._sample import Sample

EDGE = Finding(
    "on_edge",
    "The optimum lies on a bound of the allowed region: at the edge that `allowed` or `limits` "
    "sets, so the signal need not be level there. Widen the region, if that is safe.",
)
_ROUNDS, _TRIALS = 30, 12
_NEAR = 0.1, 0.3  # survey widths


def is_allowed(sample: Sample, step: Array) -> bool:
    """For a step from the sample's origin."""
    space = sample.space
    return space.allowed is None or space.allowed(space.confine(sample.origin + step * space.unit))


def nearest_allowed(sample: Sample, goal: Array, basis: Array) -> Array:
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
    best = next((step for step in shots if is_allowed(sample, step)), 0 * goal)
    stride = 0.3
    for _ in range(_ROUNDS):
        distance = float(np.linalg.norm((best - goal) @ whitening))
        aside = distance * rng.standard_normal((_TRIALS, len(goal))) @ basis.T / np.sqrt(len(goal))
        onward = rng.random((_TRIALS, 1)) ** 3 * (goal - best)
        trials = by_distance(np.clip(best + stride * (aside + onward), low, high), distance)
        better = next((step for step in trials if is_allowed(sample, step)), None)
        best, stride = (best, stride / 2) if better is None else (better, min(1, 1.3 * stride))
    return best


def on_edge(sample: Sample, surface: Surface, resolution: Resolution, step: Array) -> bool:
    """Whether the region ends close to the optimum, uphill of it or along a clear mode."""
    if sample.space.allowed is None:
        return False
    values, basis = resolution.modes(surface.matrix)
    clear = basis.T[values > 2 * resolution.curvature]
    ways = [*(_NEAR[0] * clear), *(-_NEAR[0] * clear)]
    slope = (surface.gradient + surface.matrix @ step) @ basis
    if (steepness := np.linalg.norm(slope)) > max(0.02 * surface.size, 5 * resolution.noise):
        ways += [-near * basis @ slope / steepness for near in _NEAR]
    return not all(is_allowed(sample, surface.centre + step + way) for way in ways)
