"""Drift that the order of someone else's shots may hide."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from focal_orch._space import Array

from .._least_squares import Normal
from .._model import Block, Linearisation, Solution, Term
from .._sample import Sample

_OFFSET = 1.5  # times a shot's noise
_GAIN = 0.015
_STEADIEST = 15  # times a shot's noise: a source that quiet, or a simulation, drifts no further


def slow_shapes(sample: Sample) -> Array:
    """A trend, a bow and a swing over all the shots, each with an RMS near 1."""
    time = np.pi * (sample.time[sample.rows, None] - sample.time[0]) / np.ptp(sample.time)
    shapes = np.sqrt(2) * np.cos(time * [1, 2, 3]) / [1, 1, 2]
    return shapes - shapes[sample.surveyed].mean(axis=0)


def noise_at_top(sample: Sample, solution: Solution) -> float:
    fitted = solution.fitted
    return float(np.sqrt(np.quantile((fitted.variances - fitted.misfit)[sample.surveyed], 0.4)))


def allowance(sample: Sample, solution: Solution) -> tuple[float, float]:
    """The RMS of the offset's drift, and of the gain's."""
    noise, top = noise_at_top(sample, solution) + 1e-12, abs(solution.surface.top) + 1e-12
    return _OFFSET * noise, min(_GAIN, _STEADIEST * noise / top)


class UnseenDrift(Term):
    """In a grid, time is a function of place, so no evidence can tell drift from curvature.

    A prior that is learnt would then shrink to nothing. This one is fixed, and so widens the errors
    of just those entries that the order confounds.
    """

    first_pass = 2

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        if at.sample.foreign:
            shapes, (offset, gain) = slow_shapes(at.sample), allowance(at.sample, at.last)
            yield Block("unseen offset", "offset", shapes, Normal(0, offset))
            yield Block("unseen gain", "gain", shapes, Normal(0, gain))
