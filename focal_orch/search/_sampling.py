"""Points about a centre, within the bounds."""

import numpy as np

from focal_orch._shots import CENTRE, DOWN, UP, Shots, planned
from focal_orch._space import Array, Space
from focal_orch.fit._frame import cosine_waves

_WALL_PASSES = 30
_FEWEST_WAVES, _MOST_WAVES = 3, 12
_HALF_TURN = 0.49  # of a period: a step must not be mistaken for one the other way


def on_shells(rng: np.random.Generator, radii: Array, n: int) -> Array:
    """Rows in random directions, whose entries have `radii` as their RMS."""
    normal = rng.standard_normal((len(radii), n))
    return normal * (radii * np.sqrt(n) / np.linalg.norm(normal, axis=1))[:, None]


def smooth_steps(rng: np.random.Generator, count: int, factor: Array) -> Array:
    """Rows that are sums of a few slow waves, each as long as a usual step of `factor`."""
    n, orders = len(factor), np.arange(_MOST_WAVES)
    used = orders < rng.integers(_FEWEST_WAVES, _MOST_WAVES, (count, 1), endpoint=True)
    steps = (rng.standard_normal(used.shape) * used) @ cosine_waves(n, _MOST_WAVES).T
    return steps * np.sqrt(n) / np.linalg.norm(np.linalg.solve(factor, steps.T), axis=0)[:, None]


def place(space: Space, centre: Array, steps: Array, factor: Array, reach: Array | float) -> Array:
    """The points after `steps`, kept within the bounds and within `reach` of the centre."""
    low, high = space.room(centre, reach, _HALF_TURN)
    # Clipping one control would kick the stiff directions. Slide back along its covariance with
    # the others instead, worst control first.
    variance = np.square(factor).sum(axis=1) + 1e-300
    for _ in range(_WALL_PASSES):
        excess = steps - np.clip(steps, low, high)
        rows = np.flatnonzero(excess.any(axis=1))
        if not len(rows):
            break
        worst = (excess[rows] ** 2 / variance).argmax(axis=1)
        share = 1.5 * excess[rows, worst] / variance[worst]
        steps[rows] -= share[:, None] * (factor[worst] @ factor.T)
    return space.confine(centre + np.clip(steps, low, high))


def mirrored(space: Space, centre: Array, steps: Array, stage: str) -> Shots:
    """A batch of each step up and down, and of the centre twice."""
    points = space.confine(centre + np.vstack([steps, -steps, np.zeros((2, len(centre)))]))
    count = len(steps)
    roles = np.repeat([UP, DOWN, CENTRE], [count, count, 2])
    return planned(points, stage, roles, np.r_[:count, :count, -1, -1])
