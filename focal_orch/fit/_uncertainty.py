"""A solution's optimum and matrix, with draws of their errors, bias included."""

import logging
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from focal_orch._shots import Shots
from focal_orch._space import Array, Space
from focal_orch.hessian._matrices import relative_error

from ._frame import cosine_waves
from ._link import cone_excess
from ._model import Model, Solution
from ._optimum import REACH, Move, last_step, matrix_change, on_bounds
from ._pass import improve
from ._sample import Sample, take_sample
from ._solve import solve

_LOG = logging.getLogger(__name__)
# At most, between rounds: for a small sample and for a large one. An unsettled link blunts the top.
_PASSES = 7, 5
_LARGE = 500_000  # shots × controls
_DOUBTFUL = 0.3  # of the curvature that noise could hide: the least that a mode is taken to have
_UNCHECKED_CHANGE = 0.3  # of the matrix
_VALLEY, _CURVED = 0.05, 0.1  # of the stiffest mode, and the higher orders' share of q
_SHAPE_MARGIN, _SMOOTH_MARGIN, _SMOOTH_WAVES = 1.2, 1.5, 7
_LEAST_ERROR = 3e-4  # of the matrix: the passes stop there


@dataclass(frozen=True, eq=False)
class Estimate:
    """In the sample's units. Errors are draws, along the first axis."""

    sample: Sample
    model: Model
    solution: Solution
    unseen: Solution  # the same, from before the held-out shots were fitted
    move: Move  # from the solution's centre to the optimum
    held: Array  # the amplitudes that are best at a limit. Their rows of the matrix are 0.
    top: float
    matrix: Array
    optimum_errors: Array
    top_errors: Array
    gradient_errors: Array
    noise_errors: Array  # of the matrix: those that more shots would shrink
    bias_errors: Array

    @property
    def optimum(self) -> Array:
        space, steps = self.sample.space, self.solution.surface.centre + self.move.step
        return space.confine(self.sample.origin + steps * space.unit)

    @property
    def errors(self) -> Array:
        return self.noise_errors + self.bias_errors

    @property
    def error(self) -> float:
        return relative_error(self.matrix, self.errors)


def estimate(
    shots: Shots,
    space: Space,
    sign: int,
    final: bool,
    take: Callable[[Shots, Space, int], Sample | None] = take_sample,
) -> Estimate | None:
    """None if the shots are too few, or too odd for the arithmetic: neither may end a run.

    A `final` fit takes more care, and tests itself on shots that it has not seen. The others place
    shots, which a seed must repeat, and so do not look at the clock.
    """
    if not final:
        shots = replace(shots, times=np.full(len(shots), np.nan))
    try:
        with np.errstate(all="ignore"):
            if (sample := take(shots, space, sign)) is None:
                return None
            found = _estimate(sample, final)
    except (np.linalg.LinAlgError, ValueError):  # SciPy refuses a NaN with a ValueError
        _LOG.warning("A fit of %d shots failed.", len(shots), exc_info=True)
        return None
    return found if np.isfinite(found.errors + found.matrix).all() else None


def _estimate(sample: Sample, final: bool) -> Estimate:
    regime = sample.regime
    passes = regime.final_passes if final else _PASSES[sample.steps.size > _LARGE]
    model, start, done = solve(sample, passes, hold_out=final)
    unseen = done.solution
    if final:
        del done
        done = improve(sample, model, start, hold_out=False)
    solution, problem, draws = done.solution, done.problem, regime.draws[final]
    surface, fitted = solution.surface, solution.fitted

    # A shot that the fit leans on hides its own noise, so the model's variance stands in.
    squares = (sample.loss - fitted.predicted) ** 2 + fitted.leverage * fitted.variances
    scatter = np.sqrt(done.weights * squares)
    rng = np.random.default_rng(zlib.crc32(sample.loss.tobytes()))  # so that pooled errors differ
    drawn, of_couplings = problem.draw_errors(scatter, draws, rng)
    drawn *= regime.error_margin
    of_couplings = regime.error_margin * np.asarray(of_couplings)
    named = {b.name: drawn[:, where] for b, where in zip(done.blocks, problem.slices, strict=True)}
    errors = sum((b.matrix(named[b.name]) for b in done.blocks if b.matrix), of_couplings)
    if "link" in named:
        errors = errors - (named["link"] @ done.slope_sensitivity)[:, None, None] * surface.matrix
    if final and not regime.dense:  # The same shots chose the forms, so the shape is less sure.
        along = np.tensordot(errors, surface.matrix, 2) / np.vdot(surface.matrix, surface.matrix)
        errors = errors + (_SHAPE_MARGIN - 1) * (errors - along[:, None, None] * surface.matrix)
        # Along smooth shapes large terms nearly cancel, so what the model lacks shows there first.
        waves = cosine_waves(len(surface.matrix), _SMOOTH_WAVES) * sample.space.periodic[:, None]
        smooth = waves @ np.linalg.pinv(waves)
        errors = errors + (_SMOOTH_MARGIN - 1) * smooth @ errors @ smooth
    gradient_errors = np.sum([b.gradient(named[b.name]) for b in done.blocks if b.gradient], axis=0)

    move = last_step(sample, surface, solution.resolution)
    step, drop = move.step, np.array(move.height)
    held = sample.space.amplitudes & on_bounds(sample, surface, solution.resolution, step)
    held &= not held.all()
    free, both_free = ~held, np.outer(~held, ~held)
    slope_errors = free * (gradient_errors + errors @ step)
    # The step follows the noise in the slope too, so it gains less than the fit promises. That
    # loss is rough: along a mode that is truly flat there is none.
    misled = _optimum_errors(move.matrix, solution, slope_errors, dense=False)
    flattery = float(np.vdot(slope_errors, misled)) / draws
    slope_errors = slope_errors + free * move.slope * rng.choice([-1, 1], (draws, 1))
    moves = _optimum_errors(move.matrix, solution, slope_errors, regime.dense)
    # The last two steps are guesses if the matrix changed much along them: it had not settled.
    for way in step, surface.centre - start.surface.centre:
        guessed = min(1, matrix_change(surface, solution.resolution, way) / _UNCHECKED_CHANGE)
        moves += guessed * way / 2 * rng.choice([-1, 1], (draws, 1))
    matrix = both_free * surface.link.slope(drop) * (surface.matrix + surface.third(step[None])[0])
    return Estimate(
        sample,
        model,
        replace(solution, errors=named),
        unseen,
        move,
        held,
        surface.top + float(surface.link(drop)) + flattery,
        matrix,
        free * moves,
        named["top"][:, 0] + gradient_errors @ step + 0.7 * flattery * rng.choice([-1, 1], draws),
        gradient_errors,
        both_free * (errors + surface.third(moves)),
        _biases(sample, solution, matrix, draws),
    )


def _optimum_errors(matrix: Array, solution: Solution, slopes: Array, dense: bool) -> Array:
    """Draws of the way to the true optimum, from draws of the slope that may be left."""
    resolution = solution.resolution
    values, basis = resolution.modes(matrix)
    # Along a mode that is truly flat every place is an optimum, so a doubtful one counts in part.
    weight = np.maximum(np.abs(values), _DOUBTFUL * resolution.curvature)
    # Priors straighten a curved valley, so that its floor seems up to twice as stiff as it is.
    floor = (resolution.curvature < values) & (values < _VALLEY * values[-1]) & dense
    weight *= 1 + floor * min(solution.nonlinearity / _CURVED, 1)
    moves = slopes @ basis * weight / (values**2 + resolution.curvature**2)
    return np.clip(moves, -REACH, REACH) @ basis.T


def _biases(sample: Sample, solution: Solution, matrix: Array, draws: int) -> Array:
    """Draws of what the model may still miss, judged by how much it has had to bend."""
    rng = np.random.default_rng(0)  # the same for every fit: bias does not average out
    n, fitted = len(matrix), solution.fitted
    share = np.hypot(solution.bias, _LEAST_ERROR)
    # In equal parts: of the whole matrix, of each eigenvalue, and of each control's scale.
    values, axes = np.linalg.eigh(matrix)
    of_modes, of_controls = rng.standard_normal((2, draws, 1, n))
    whole, of_source = rng.choice([-1, 1], (2, draws, 1, 1)) * matrix
    biases = whole + (axes * values * of_modes) @ axes.T
    biases += matrix * (of_controls + of_controls.swapaxes(1, 2)) / 2
    # The matrix is for the source's mean power, which drift leaves in doubt.
    trend = np.polyfit(np.linspace(0, 1, len(fitted.gain)), fitted.gain, 1)[0]
    drift = max(abs(trend), np.std(fitted.gain)) / np.mean(fitted.gain) / 2
    tip = 0.0
    if sample.regime.dense and not sample.windowed:  # Windows are set against each other instead.
        rise = (sample.loss - fitted.offset) / fitted.gain - solution.surface.top
        tip = cone_excess(fitted.q, rise, fitted.weights * fitted.gain**2, solution.surface.link)
    return share * biases / np.sqrt(3) + np.hypot(drift, tip) * of_source
