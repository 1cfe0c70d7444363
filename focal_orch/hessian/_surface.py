"""The model of the loss about its optimum, and the iteration that fits it.

    loss = gain(t) · (top + link(q)) + offset(t),    q = gradient·x + xᵀ matrix x / 2 + corrections

Each pass linearises this, solves for all coefficients at once, and then updates the noise, the
centre and the link. Controls are in units of their intervals, and the loss in units of its spread.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from focal_orch._space import Array, Shots, Space

from . import _noise
from ._denoise import denoise, wigner
from ._frame import Frame
from ._link import PRIORS, Link, fit_link
from ._newton import REACH, newton_step, phase_turns
from ._solve import Problem, Quadratic
from ._terms import Block, Steps, corrections, drift_shapes, leading_matrix, leading_quadratics

_HELD_OUT_EVERY = 10
# The link and the corrections can stand in for each other, and would drift apart for ever. After
# these passes the link stays put, and what it still lacks is fitted as plain linear terms.
_LINK_PASSES = 3
_NEAR = 4.0  # times the recent shots' drop, or their squared radius
_MAX_BENT = 0.25  # share of q in higher terms, past which a shot that is not near is left out


def unknowns(n: int) -> int:
    """Roughly, of a dense fit."""
    return n * (n + 1) // 2 + 3 * n


class Surface:
    """A fit in progress. A `thin` one keeps the matrix to a diagonal plus a low rank."""

    def __init__(self, shots: Shots, space: Space, sign: int, thin: bool, sines: bool) -> None:
        self.shots, self.space, self.sign, self.thin = shots, space, sign, thin
        self.sines = space.periodic & sines
        count, n = shots.points.shape
        order = np.arange(count)
        self.rng = np.random.default_rng(count)
        self.reference = shots.stages == "reference"
        self.reference[0] |= not self.reference.any()  # every one of them was a bad reading
        self.held_out = order % _HELD_OUT_EVERY == 7
        self.recent = ~self.reference & (order >= min(0.75 * count, count - 8 * n - 20))
        self.start = self.centre = shots.points[order[self.reference][-1]]
        self.scale = float(np.ptp(np.quantile(shots.values[self.recent], [0.1, 0.9])))
        self.scale = self.scale or float(np.ptp(shots.values)) or 1.0
        # An instrument's overload code, such as 9.9e37, would outweigh even its tiny weight.
        middle, span = np.median(shots.values[self.recent]), 1e8 * self.scale
        self.loss = sign * np.clip(shots.values, middle - span, middle + span) / self.scale
        references = self.loss[self.reference], shots.points[self.reference]
        self.repeatability, self.wander = _noise.steadiness(*references)

        self.predicted, self.variances = _noise.first_guess(self.loss, shots.generations)
        # Early rounds may lie far away. They join once the later ones show how well they fit.
        self.caution = np.where(order >= min(0.5 * count, count - 3 * unknowns(n) - 50), 1, 1e-8)
        self.leverage, self.nearness = np.zeros(count), np.ones(count)
        self.top, self.link, self.size = float(np.median(self.loss[self.recent])), Link(), 1.0
        self.gain, self.offset, self.q = np.ones(count), np.zeros(count), np.zeros(count)
        self.gradient, self.diagonal = np.zeros(n), np.zeros(n)
        self.matrix, self.smoothed = np.zeros((n, n)), np.zeros((n, n))
        self.passes, self.link_passes = 0, _LINK_PASSES + 2 * thin  # its rank builds up slowly

    @property
    def residuals(self) -> Array:
        return self.loss - self.predicted

    @property
    def crookedness(self) -> float:
        """The corrections' share of q, less what they would pick up from noise alone."""
        recent = self.recent
        found = np.minimum(self.correction[recent] ** 2, self.size**2).mean()
        noise = np.median(self.variances[recent] / self.slope[recent] ** 2)
        chance = (self.correction_freedom + 3) * noise / recent.sum()
        return float(np.sqrt(max(found - chance, 0)) / self.size)

    def fit(self, most_passes: int, hold_out: bool) -> None:
        """Improve the model until it settles."""
        while self.passes < most_passes:
            before = self.smoothed
            self.improve(hold_out)
            change = self.frame.spread.T @ (self.smoothed - before) @ self.frame.spread
            settled = 0.2 * self.noise * len(before) ** (0.5 if self.thin else 0.8)
            if self.passes > self.link_passes and np.linalg.norm(change) < settled:
                break

    def improve(self, hold_out: bool) -> None:
        vars(self).pop("problem", None)  # the last pass's columns are the bulk of the memory
        weights = _noise.calm(self.residuals, self.variances) * self.caution / self.variances
        weights *= np.where(self.held_out & hold_out, 1e-8, self.nearness)
        if self.passes:
            self._recentre()
            self._refit_link(weights)
        steps = Steps(self._unwrapped(), self.sines)
        self.root = np.sqrt(np.maximum(weights, 1e-16 * weights.max()))
        self.slope = self.gain * np.clip(self.link.slope(self.q), 1e-4, 1e4)
        self.frame = Frame(steps.odd, self.recent, (self.root * self.slope) ** 2, self.smoothed)
        basis = None
        if self.thin:
            pull = weights * self.slope * self.residuals * (self.passes > 0)
            known = self.matrix - np.diag(self.diagonal)
            basis, known = self.frame.thin_basis(known, pull, weights * self.slope**2)
            self.matrix = known + np.diag(self.diagonal)
        self._solve(steps, Quadratic(steps, self.frame, self.root * self.slope, basis))
        self._refit_noise(steps, basis)
        if self.thin:
            self.smoothed = self.matrix
            left = np.sqrt(np.median((self.misfit / self.variances)[self.recent]))
        else:
            white = self.frame.spread / np.sqrt(self.noise)
            lift = self.frame.lift * np.sqrt(self.noise)
            errors = lift @ wigner(self.rng, 2, len(lift)) @ lift.T
            denoised = denoise(self.matrix, errors, white)
            self.smoothed = denoised.matrix
            left = np.sqrt(np.square(white.T @ denoised.errors @ white).mean())
        # The curvature that could hide in the noise, along a mode.
        self.doubt = self.noise * max(3, 2 * np.sqrt(len(self.matrix)) * np.clip(left, 0.25, 1))
        self.passes += 1

    def _step_to_optimum(self, turning: Array, soft_reach: float) -> tuple[Array, Array]:
        """From the centre, in units of the intervals, and which of `turning` made a turn."""
        space, frame = self.space, self.frame
        moved = space.steps(self.centre, self.start) / space.unit
        room = (space.low - self.centre) / space.unit, (space.high - self.centre) / space.unit
        gradient = self.gradient - self.matrix @ moved
        step = newton_step(
            gradient, self.smoothed, frame.spread, self.noise, self.doubt, moved, room, soft_reach
        )
        turns = turning * phase_turns(
            self.gradient, self.smoothed, frame.lift, self.noise, self.doubt, any(self.sines)
        )
        return np.where(turns, turns, step), turns != 0

    def last_step(self) -> Array:
        return self._step_to_optimum(self.space.periodic, REACH)[0]

    def moved(self, step: Array) -> Array:
        return self.space.confine(self.centre + step * self.space.unit)

    def height(self, step: Array) -> float:
        """q after a step from the centre."""
        steps = Steps(step[None].copy(), self.sines)
        return float((steps.times(self.gradient) + steps.form(self.matrix))[0])

    def draw_errors(self, count: int) -> tuple[Array, Array, Array]:
        """Draws of the statistical errors of the top, the gradient and the matrix."""
        # A shot that the fit leans on hides its own noise, so the model's variance stands in.
        scatter = self.root * np.sqrt(self.residuals**2 + self.leverage * self.variances)
        coefficients, a = self.problem.draw_errors(scatter, count, self.rng)
        draws = [self._changes(c, one) for c, one in zip(coefficients.T, a, strict=True)]
        return coefficients[0], np.array([d[0] for d in draws]), np.array([d[2] for d in draws])

    def _unwrapped(self) -> Array:
        """Steps from the centre, along the path that the survey took and not the shortest way.

        Phases that drifted together must not come apart where one of them passes half a turn.
        """
        space, points = self.space, self.shots.points
        if not space.periodic.any():
            return (points - self.centre) / space.unit
        centres = np.vstack([points[self.reference], self.centre])
        hops = space.steps(centres[:-1], centres[1:])
        away = np.cumsum(hops[::-1], axis=0)[::-1]
        own = np.maximum(np.cumsum(self.reference) - 1, 0)
        return (space.steps(points, centres[own]) + away[own]) / space.unit

    def _recentre(self) -> None:
        # The corrections extrapolate badly, so the model's own centre stays among the shots.
        step, turned = self._step_to_optimum(self.sines, 0.7)
        self.q = self.q - self.height(step)
        self.gradient = self.gradient + self.matrix @ step
        self.centre = self.moved(step)
        self.start = np.where(turned, self.centre, self.start)

    def _refit_link(self, weights: Array) -> None:
        # A typical q: of the recent shots, or of earlier and wider ones if those tell more.
        drops = np.minimum(np.abs(self.q), np.quantile(np.abs(self.q), 0.9)) + 1e-9
        telling = np.average(
            drops, weights=weights * (drops * self.link.slope(self.q)) ** 2 + 1e-200
        )
        size = float(max(np.quantile(np.abs(self.q[self.recent]), 0.7), 0.6 * telling))
        level = (self.loss - self.offset) / self.gain
        self.top, factor, self.link = fit_link(
            self.q, level, weights, self.link, size, self.passes > self.link_passes
        )
        self.size = factor * size
        for name in ("q", "gradient", "diagonal", "matrix", "smoothed"):
            setattr(self, name, factor * getattr(self, name))

    def _blocks(self, steps: Steps, level: Array) -> Iterator[Block]:
        root, size = self.root.astype(np.float32)[:, None], self.size
        if self.passes >= self.link_passes - 1:
            yield from corrections(steps, self.frame, self.smoothed, size, self.root * self.slope)
            drop = np.clip((level - self.top) / size, 0, 2)[:, None]
            for power in (3, 4):
                yield Block("link", root * drop**power, 0.5, (0.05 * size) ** 2, give=50)
        signal2 = size**2 + self.top**2
        for shapes, jumps in drift_shapes(self.shots.runs):
            # Drift can be no larger than the reference shots suggest, but a jump can be any size.
            ceiling = signal2 if jumps else (3 * self.wander) ** 2
            yield Block("offset", root * shapes, 1e-3, ceiling)
            if self.passes and (jumps or abs(self.top) > 2 * self.wander):  # else they show no gain
                columns = root * level.astype(np.float32)[:, None] * shapes
                yield Block("gain", columns, 1e-3, min(0.1, ceiling / signal2))

    def _solve(self, steps: Steps, quadratic: Quadratic) -> None:
        root, link, size = self.root, self.link, self.size
        form, level = steps.form(self.matrix), self.top + link(self.q)
        target = self.loss - level + self.slope * (self.q - form - steps.times(self.gradient))
        inner = [self.frame.modes, steps.even, form[:, None], leading_quadratics(steps, self.frame)]
        free = np.hstack(
            [np.ones((len(root), 1)), *inner, link.derivatives(self.q, size)], dtype="f4"
        )
        free[:, 1:-2] *= self.slope.astype(np.float32)[:, None]
        free *= root.astype(np.float32)[:, None]
        problem = self.problem = Problem(free, self._blocks(steps, level), quadratic)
        of_link = slice(free.shape[1] - 2, free.shape[1])
        problem.set_prior(of_link, link.way_to_prior(size), PRIORS)
        coefficients, a, residuals = problem.fit(root * target)
        self.predicted = self.loss - residuals / root

        self._linearised_at = self.diagonal, self.matrix
        gradient, diagonal, matrix = self._changes(coefficients, a)
        self.gradient, self.diagonal = self.gradient + gradient, self.diagonal + diagonal
        self.matrix = self.matrix + matrix
        self.top += coefficients[0]
        if self.passes < self.link_passes:
            self.link = link.nudged(coefficients[of_link], size)
        self.offset, gain, correction, self.beyond_link = (
            problem.effect(name, coefficients) / root
            for name in ("offset", "gain", "correction", "link")
        )
        self.gain = np.clip(1 + gain / np.where(level, level, np.inf), 0.1, 10)
        self.correction = correction / self.slope
        self.correction_freedom = problem.freedom - problem.free.stop
        self.q = steps.times(self.gradient) + steps.form(self.matrix) + self.correction

    def _changes(self, coefficients: Array, a: Array) -> tuple[Array, Array, Array]:
        """What a solution adds to the gradient, the diagonal part and the matrix."""
        n = len(a)
        _, gradient, diagonal, (growth,), leading = np.split(
            coefficients[: self.problem.free.stop - 2], np.cumsum([1, n, n, 1])
        )
        old_diagonal, old_matrix = self._linearised_at
        matrix = self.problem.quadratic.matrix(a) + leading_matrix(leading, self.frame.axes)
        matrix += np.diag(diagonal) + growth * old_matrix
        return self.frame.lift @ gradient, diagonal + growth * old_diagonal, matrix

    def _refit_noise(self, steps: Steps, basis: Array | None) -> None:
        count, n = steps.odd.shape
        radius2 = self.frame.radius2
        quadratic = n * (n + 1) / 2 if basis is None else basis.size
        repeated = self.problem.free.stop - n - 3  # quadratic terms that are columns as well
        total = self.problem.freedom - repeated + max(quadratic + n * self.thin, 0)
        reach = self.problem.quadratic.reach()
        self.leverage = _noise.leverages(reach, total)
        q = steps.times(self.gradient) + steps.form(self.smoothed if self.passes else self.matrix)
        gradient2 = np.square(steps.times(self.matrix) + self.gradient).sum(axis=1)
        parts = _noise.causes(
            self.predicted, self.slope, q / self.size, gradient2, radius2, self.thin
        )
        # A fitted shot's residual is smaller than its noise, and an unseen one's is larger.
        unseen = _noise.leverages(reach / self.root**2 / self.variances, total)
        share = np.where(self.root**2 * self.variances < 1e-6, 1 / (1 - unseen), 1 - self.leverage)
        self.variances, self.strengths = _noise.fit_variances(
            self.residuals**2 / share,
            parts,
            self.variances,
            self.shots.generations,
            nearness=1 / np.maximum(1, radius2 / 4),
            least=0.05 * self.repeatability**2 + 1e-12,
        )
        self.expected = self.variances * share  # of the squared residuals
        # The leverages are rough, and where they are high their error passes for misfit.
        misfit = parts[:, _noise.MISFIT] @ self.strengths[_noise.MISFIT]
        found = np.mean(misfit[self.recent] / self.variances[self.recent]) + 1e-9
        self.real_misfit = max(0, 1 - (0.03 + 0.7 * self.leverage[self.recent].mean()) / found)
        self.misfit = misfit * (1 if self.thin else self.real_misfit)
        # Noise averages out and misfit does not, so with many shots misfit must count for more.
        extra = 0 if self.thin else min(30, 2 * count / n**2)
        self.caution = 1 / (1 + extra * np.minimum(self.misfit / self.variances, 1))
        # The corrections would bend to fit shots from far beyond the survey, at the top's expense.
        bent = np.hypot(self.crookedness, self.link.bend * self.size / 2)
        far = np.maximum(radius2, np.abs(q) / self.size)
        far /= max(1, np.median(far[self.recent]))  # The centre may have left them all.
        far *= min(1 / _NEAR, bent / _MAX_BENT)
        self.nearness = np.maximum(np.exp(-(far**4)), 1e-8)
        information = (self.slope * radius2) ** 2 * (1 - unseen) / self.variances
        information *= _noise.calm(self.residuals, self.variances) * self.nearness
        self.noise = float(np.sqrt((n + 2) / n / (information.sum() + 1e-30)))
