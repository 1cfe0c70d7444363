"""What changes slowly while the shots are taken, whether their order shows or hides it."""

from collections.abc import Iterator

import numpy as np

from focal_orch._space import Array

from .._least_squares import Learnt, Normal
from .._model import Block, Finding, Linearisation, Solution, Term
from .._sample import Sample

_WAVE_SHELLS = (4, 14, 40)  # cosines in time, in groups that each have a prior of their own
_SHOTS_A_WAVE = 40
_MAX_JUMPS = 60
_MAX_GAIN = 0.1  # variance
_MAX_WANDER = 0.005  # a wave's squared move, where a typical step's is 2
_CLEAR = 6  # times its own variance
_WANDER_COLUMNS = 96
_UNSEEN_OFFSET = 1.5  # times a shot's noise
_UNSEEN_GAIN = 0.015
_STEADIEST = 15  # times a shot's noise: a source that quiet, or a simulation, drifts no further


def _waves(sample: Sample, count: int) -> Array:
    """Slow functions of time, which average 0 over the survey."""
    time = sample.time[sample.rows, None]
    time = ((time - time[0]) / np.ptp(time)).astype(np.float32)
    orders = np.arange(1, max(2, min(count, len(time) // _SHOTS_A_WAVE)), dtype=np.float32)
    waves = np.hstack([2 * time, np.cos(np.pi * time * orders) / np.sqrt(orders)])
    return waves - waves[sample.surveyed].mean(axis=0)


class Drift(Term):
    """The source's power and the detector's offset, which may also jump after each long wait."""

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        sample, surface = at.sample, at.last.surface
        signal2 = surface.size**2 + surface.top**2
        # Drift can be no larger than the reference shots suggest, but a jump can be any size.
        groups = np.split(_waves(sample, _WAVE_SHELLS[-1]), _WAVE_SHELLS[:-1], axis=1)
        shapes = {f"drift {k}": (part, (3 * sample.wander) ** 2) for k, part in enumerate(groups)}
        waits = sample.waits[sample.rows]
        jumps = waits[:, None] == np.unique(waits)[1:][-_MAX_JUMPS:]
        shapes["jumps"] = jumps - jumps[sample.surveyed].mean(axis=0), signal2
        for name, (columns, ceiling) in shapes.items():
            if columns.size:
                yield Block(f"offset {name}", "offset", columns, Learnt(0, ceiling))
            # With no signal at the top, the reference shots show no gain.
            visible = name == "jumps" or abs(surface.top) > 2 * sample.wander
            if columns.size and at.last.passes and visible:
                prior = Learnt(0, min(_MAX_GAIN, ceiling / signal2))
                yield Block(f"gain {name}", "gain", columns, prior)


class Wander(Term):
    """The optimum's own movement, which tilts q."""

    first_pass = 2

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        frame, regime = at.frame, at.sample.regime
        lead = min(len(frame.shares), regime.wandering_modes)
        waves = _waves(at.sample, min(_WANDER_COLUMNS // lead, _WAVE_SHELLS[1]))
        tilts = frame.along[:, :lead] * np.sqrt(np.abs(frame.shares[:lead])).astype(waves.dtype)
        columns = (tilts[:, :, None] * waves[:, None]).reshape(len(waves), -1)
        # With many controls, what the fit leaves out would soon pass for it.
        ceiling = _MAX_WANDER * at.last.surface.size * regime.dense
        yield Block("wander", "q", columns, Learnt(0, ceiling))

    def findings(self, sample: Sample, solution: Solution) -> Iterator[Finding]:
        moved = np.square(solution.coefficients.get("wander", 0)).sum()
        chance = np.square(solution.errors.get("wander", [0])).mean(0).sum()
        if moved > max(_MAX_WANDER * solution.surface.size, _CLEAR * chance):
            text = f"The optimum moved during the {'scan' if sample.foreign else 'survey'}."
            text += " The fit allows for that, and gives its mean place."
            yield Finding("wandering", text, fault=False)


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
    return _UNSEEN_OFFSET * noise, min(_UNSEEN_GAIN, _STEADIEST * noise / top)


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
