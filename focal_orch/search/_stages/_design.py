"""The size and shape of the survey's next round, chosen by the error that each would leave."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from focal_orch._space import Array
from focal_orch.fit._noise import Place
from focal_orch.fit._uncertainty import Estimate, relative_error

from .._prior import WIDEST
from .._stage import Progress

# The widest standard deviations, in units of the interval.
_WIDEST_PHASE, _WIDEST_UNBOUNDED = 0.17, 10.0

# The candidates. Width goes as curvature ** -power, up to a reach; both are against the last round.
_POWERS = (0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6)
_REACHES = (0.4, 0.6, 0.8, 1, 1.3, 3)
_SIZES = np.geomspace(0.1, 1.7, 40)[:, None]

_HORIZON = 3  # times the survey so far: a run may be stopped at any moment, and must be good then
# Of the link, for a faint peak and a clear one: a Gaussian is then at 40%.
_MAX_VARIATIONS = 1.3, 0.9
_MAX_INFLATION = 6  # of the error's variance, by the terms that are fitted beside the matrix
_TIP = 0.6  # of the variation that its first bend would make, had it gone on
_MAX_NONLINEARITY, _OVERSHAPED = 0.3, 20  # Past that share of q, higher orders unsettle the fit.
_FEWEST_COUNTS = 40  # in a typical drop, where readings or controls go in steps
_DEGREE = 7  # of the higher orders' square: between cubic and quartic
_SPECTRUM_WEIGHT = 0.15  # against the matrix, whose error the stiff modes dominate
_INERTIA = 0.15  # one noisy fit must not swing the size far
_LINK_BIAS = 0.04  # of the link's squared log slope
_GOOD_ENOUGH = 3e-4  # an error below which a narrower round buys nothing
_SEEN, _FAINT = 0.6, 0.9  # a mode's known curvature, over that and what the noise could hide
_FAINT_SHARE = 1 / 7  # of the seen modes, for a spectrum to run down into the noise
_CLEAR_DROP = 5  # times the noise
_EARLIER_WORTH = 0.5  # of what the shots so far tell: they were placed less well
_BLUR_WEIGHT, _STEADY_NOISE = 1.85, 0.7  # The trade ends once that share stays at the centre.
_HELD_DROP = 0.1  # of a typical one, for all amplitudes at their limit together
_CHECK_DROP = 0.3  # of a round's typical drop


@dataclass(frozen=True, eq=False)
class _Modes:
    """The axes along which the survey has a width each."""

    axes: Array
    known: Array  # the curvature found
    stiffness: Array  # that, and what the noise could hide
    widths: Array  # of the last round
    limits: Array

    @property
    def seen(self) -> Array:
        return self.known > _SEEN * self.stiffness

    @property
    def go_on_unseen(self) -> bool:
        """A spectrum that runs down into the noise goes on below it. One with a gap does not."""
        faint = self.seen & (self.known < _FAINT * self.stiffness)
        return bool(not self.seen.all() and faint.sum() >= max(1, _FAINT_SHARE * self.seen.sum()))


def next_factor(found: Estimate, progress: Progress, factor: Array) -> Array:
    """The matrix that turns standard normals into the next round's steps."""
    settings, surface = progress.settings, found.solution.surface
    modes, done = _modes(found, progress, factor), progress.surveyed
    candidates, drops = [], modes.stiffness * modes.widths**2
    for power, reach in product(_POWERS, _REACHES):
        shape = modes.stiffness**-power
        shape *= np.exp(np.average(np.log(modes.widths / shape), weights=drops))
        limits = np.minimum(modes.limits, reach * modes.widths.max())
        candidates.append(np.minimum(_SIZES * shape, limits))
    widths = np.vstack(candidates)
    cost = _log_cost(widths, modes, found, done, max(1, min(progress.left, _HORIZON * done)))
    if settings.max_drop:
        drops = widths**2 * modes.stiffness
        far = 1.2 * (drops.sum(axis=1) / 2 + 1.5 * np.linalg.norm(drops, axis=1))
        cost[surface.link(far) > settings.max_drop * abs(surface.top)] = np.inf
    best = np.nanargmin(cost) if np.isfinite(cost).any() else np.argmin(widths**2 @ modes.known)
    return settings.space.unit[:, None] * _holding(found, modes.axes * widths[best])


def _holding(found: Estimate, factor: Array) -> Array:
    """Amplitudes at their limit move just enough to show that they still belong there."""
    if not (held := found.held).any():
        return factor
    drop = _HELD_DROP * found.solution.surface.size / held.sum()
    widths = np.minimum(drop / (np.abs(found.move.slope) + 1e-300), np.linalg.norm(factor, axis=1))
    factor = np.hstack([factor * ~held[:, None], np.diag(widths * held)])
    return np.linalg.qr(factor.T).R.T


def typical_drop(found: Estimate, factor: Array) -> np.floating:
    """The mean of the quadratic over a round's steps."""
    factor = factor / found.sample.space.unit[:, None]
    return np.sum(factor * (found.matrix @ factor)) / 2


def check_steps(found: Estimate, factor: Array, count: int) -> Array:
    """Short steps along the stiffest modes, a row each; zeros for those that are not clear."""
    unit, steps = found.sample.space.unit, np.zeros((count, len(factor)))
    values, axes = np.linalg.eigh(found.matrix)
    drop, factor = _CHECK_DROP * typical_drop(found, factor), factor / unit[:, None]
    for k, (value, axis) in enumerate(zip(values[::-1][:count], axes.T[::-1], strict=False)):
        if drop > 0 and value > 3 * np.std(found.errors @ axis @ axis):
            reach = 2 / np.linalg.norm(np.linalg.solve(factor, axis))  # in the round's own widths
            steps[k] = unit * axis * min(np.sqrt(2 * drop / value), reach)
    return steps


def _modes(found: Estimate, progress: Progress, factor: Array) -> _Modes:
    space, resolution = progress.settings.space, found.solution.resolution
    natural = progress.region.unit / space.unit
    widest = np.select(
        [space.periodic, np.isfinite(space.high - space.low)],
        [_WIDEST_PHASE, WIDEST],
        _WIDEST_UNBOUNDED * natural,
    )
    widest = np.minimum(widest, progress.settings.max_step / space.unit / 2)
    room = np.minimum(widest, WIDEST * natural)
    room /= room.max()
    values, axes = np.linalg.eigh(found.matrix * np.outer(room, room))
    known = (axes * np.abs(values)) @ axes.T
    # Curvature that might be there counts too, so that no direction is opened up on noise.
    whitening = resolution.whitening * room[:, None]
    stiffness, axes = np.linalg.eigh(known + resolution.curvature / 2 * whitening @ whitening.T)
    stiffness = np.maximum(stiffness, 1e-14 * stiffness.max())
    known = np.maximum(((known @ axes) * axes).sum(axis=0), 1e-6 * stiffness)
    axes = axes * room[:, None]
    widths = np.linalg.norm(np.linalg.solve(axes, factor / space.unit[:, None]), axis=1)
    limits = np.minimum(1 / np.linalg.norm(axes / widest[:, None], axis=0), 3 * widths)
    return _Modes(axes, known, stiffness, widths, limits)


def _log_cost(widths: Array, modes: _Modes, found: Estimate, done: int, to_come: int) -> Array:
    """For each row of widths, the log of the squared relative error that it would leave."""
    sample, solution, seen, n = found.sample, found.solution, modes.seen, len(modes.known)
    surface, fitted, recent = solution.surface, solution.fitted, sample.recent
    widths = np.vstack([widths, modes.widths])  # The last row is what the others are set against.
    q = widths**2 @ modes.known / 2
    growth, higher = q / q[-1], _growth_of_higher_orders(widths, modes, found)
    # Noise inflates the known curvatures, so go by the drop that the last round really had.
    q = np.minimum(q, growth * np.quantile(np.abs(fitted.q[recent]), 0.7) + 1e-12)
    slope, drop, variation = surface.link.slope(q), surface.link(q), surface.link.variation(q)
    variation = np.maximum(
        variation, _TIP * np.abs(surface.link.coefficients[0]) * q / surface.link.span
    )
    gradient2, radius2 = widths**2 @ modes.stiffness**2, higher ** (4 / _DEGREE)
    place = Place(surface.top + drop, drop, slope, q / surface.size, gradient2, radius2)
    noise, misfit = solution.noise.split(place)
    # With few shots to spare, noise passes for misfit.
    apparent = np.mean((fitted.misfit / fitted.variances)[recent]) + 1e-9
    real = max(0, 1 - (3 / np.sqrt(recent.sum()) + 0.7 * fitted.leverage[recent].mean()) / apparent)
    noise, misfit = noise + (1 - real) * np.median(fitted.misfit[recent]), real * misfit

    # What one shot tells is scaled so that the shots so far would leave the error that they did.
    drops, variance = widths**2 * modes.stiffness, (noise + misfit) / slope**2
    of_matrix = variance * (widths**-2).sum(axis=1) ** 2 / (modes.stiffness**2).sum()
    so_far = relative_error(found.matrix, found.noise_errors) ** 2
    calibration = min(so_far * done / of_matrix[-1], _MAX_INFLATION)
    of_matrix = 1 / (to_come / (calibration * of_matrix) + _EARLIER_WORTH / so_far)
    of_spectrum = 2 * calibration * variance / to_come * (drops**-2.0 @ seen) / max(1, seen.sum())
    of_bias = (solution.bias * higher / growth) ** 2
    of_misfit = 10 / n * misfit / slope**2 / np.square(drops).sum(axis=1)
    of_bias += (_LINK_BIAS * variation**2) ** 2 + of_misfit
    cost = np.log(of_matrix + _SPECTRUM_WEIGHT * of_spectrum + of_bias + _GOOD_ENOUGH**2)
    cost += _INERTIA * np.log(growth) ** 2

    typical = np.median(fitted.variances[recent])
    jitter = max(min(sample.repeatability, np.sqrt(typical)), sample.quantum / 2)
    if modes.go_on_unseen and not sample.regime.dense:
        # Noise that grows with the step can be traded for a view of the softer modes.
        blur = (noise + misfit) * (widths[:, ~seen] ** -4.0).mean(axis=1)
        cost += _BLUR_WEIGHT * max(0, _STEADY_NOISE - jitter**2 / noise[-1]) * np.log(blur)
    if sample.quantum < 1 / 2:  # else no drop has more than a count or two
        cost += 2 * np.log(np.maximum(1, _FEWEST_COUNTS * sample.quantum / drop))
    # Noise can pass for misfit, so the survey must not shrink away from it into the noise.
    lost = jitter / np.minimum(drop, drop[-1])
    cost += np.log(np.maximum(1, _CLEAR_DROP * lost) ** 4)
    cost += _OVERSHAPED * np.maximum(solution.nonlinearity * higher / growth - _MAX_NONLINEARITY, 0)
    most = np.where(drop < _CLEAR_DROP * jitter, *_MAX_VARIATIONS)
    return np.where(variation < most, cost, np.inf)[:-1]


def _growth_of_higher_orders(widths: Array, modes: _Modes, found: Estimate) -> Array:
    """Their size over that in the last round. It goes by the modes along which they arose."""
    sample, fitted, n = found.sample, found.solution.fitted, len(modes.known)
    steps = sample.steps[sample.recent] - found.solution.surface.centre
    squares = np.square(np.linalg.solve(modes.axes, steps.T).T)
    squares /= squares.mean(axis=0)
    squares /= squares.mean(axis=1, keepdims=True)
    excess = (fitted.higher**2 + fitted.misfit)[sample.recent] + 1e-300
    # By Stein's identity, this is each mode's power in the excess.
    powers = np.maximum(np.average(squares, axis=0, weights=excess) * (n + _DEGREE) / n - 1, 0)
    return np.sqrt((widths / modes.widths) ** _DEGREE @ powers / powers.sum())
