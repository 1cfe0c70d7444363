"""Rounds of shots about the optimum, each placed by the fit of those before it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from focal_orch._space import Array, Shots
from focal_orch.hessian._estimate import Estimate, combine, try_fit
from focal_orch.hessian._fit import fit_hessian
from focal_orch.hessian._surface import Surface

from . import _probe
from ._design import next_factor
from ._generation import describe
from ._settings import FEW_CONTROLS, SIGMA0_SHARE, Settings

_BATCH = 100
_REFERENCE_EVERY = 25
_GROWTH = 0.33  # each round adds this share of the survey so far
_MOST_SHOTS = 25_000  # that the fit between two rounds looks back
_WALL_PASSES = 30
_STATE = ("centre", "factor", "round_end", "error")


class Survey:
    """Shots are ``centre + radius · factor @ normal``, with a spread of radii."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.centre = settings.x0.copy()
        self.factor = np.diag(settings.sigma0)
        self.round_end = 0
        self.error = np.nan

    def set_rung(self, centre: Array, width: float) -> None:
        """Sample evenly in all controls, at a share of their intervals."""
        space = self.settings.space
        self.centre = space.confine(centre)
        self.factor = np.diag(width * space.unit)

    def start(self, centre: Array, ladder: Shots, used: int) -> None:
        gentle = len(centre) <= FEW_CONTROLS  # short rounds can widen it soon enough
        blind = SIGMA0_SHARE / (20 if self.settings.max_drop else 1)  # with no shots for a ladder
        width = _probe.width(ladder, self.settings, gentle) if len(ladder) else blind
        self.set_rung(centre, width)
        self.factor = np.diag(np.minimum(np.diag(self.factor), self.settings.max_step / 2))
        self._schedule(used, 0)

    def plan_round(self, shots: Shots, used: int) -> bool:
        """Place the next round. Returns whether the tolerance is met, so that none is needed."""
        settings = self.settings
        good = np.flatnonzero(np.isfinite(shots.values))
        rows = good[-_MOST_SHOTS:]
        latest = shots[rows]
        if _off_the_peak(latest, settings.sign):
            self.factor = self.factor / 4
        elif fit := try_fit(latest, settings.space, settings.sign, final=False):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # go on as before
                estimate = combine([fit])
                self._move(fit.surface, estimate, settings.evaluations - used)
                self.error = estimate.error * np.sqrt(len(rows) / len(good))
        size = len(good) * (_GROWTH if len(rows) == len(good) else 1)  # else it is settled by now
        if settings.tolerance:
            if self.error < 1.2 * settings.tolerance:
                result = fit_hessian([(shots, settings.space)], settings.maximize)
                self.error = result.error
                if result.trusted and result.error <= settings.tolerance:
                    return True
            if self.error > settings.tolerance:
                wanted = (self.error / settings.tolerance) ** 2 - 1
                size = min(size, max(wanted, 0.1) * len(good))
        self._schedule(used, int(size))
        return False

    def sample(self, rng: np.random.Generator, used: int) -> tuple[Array, Array]:
        """A batch of points and their stages. Reference shots sit on the centre."""
        count = min(_BATCH, self.round_end - used)
        # Most shots lie far out, where curvature shows best. The inner ones pin down the link.
        inner = rng.random(count) < 0.25
        radii = np.sqrt(
            np.where(inner, rng.uniform(0.02, 0.6, count), rng.uniform(0.8, 1.2, count))
        )
        reference = np.arange(count) % _REFERENCE_EVERY == 0
        points = self.draw(rng, np.where(reference, 0, radii))
        return points, np.where(reference, "reference", "survey")

    def draw(self, rng: np.random.Generator, radii: Array, limited: bool = True) -> Array:
        """Points at given radii, within the bounds and, if `limited`, the user's step limit."""
        space, n = self.settings.space, len(self.centre)
        normal = rng.standard_normal((len(radii), n))
        normal *= (radii * np.sqrt(n) / np.linalg.norm(normal, axis=1))[:, None]
        steps = normal @ self.factor.T
        reach = self.settings.max_step if limited else np.inf
        reach = np.minimum(reach, np.where(space.periodic, 0.49 * space.period, np.inf))
        low = np.maximum(space.low - self.centre, -reach)
        high = np.minimum(space.high - self.centre, reach)
        # Clipping one control would kick the stiff directions. Slide back along its covariance
        # with the others instead, worst control first.
        covariance = self.factor @ self.factor.T
        variance, rows = np.diag(covariance), np.arange(len(steps))
        for _ in range(_WALL_PASSES):
            excess = steps - np.clip(steps, low, high)
            if not excess.any():
                break
            worst = (excess**2 / variance).argmax(axis=1)
            steps -= 1.5 * (excess[rows, worst] / variance[worst])[:, None] * covariance[worst]
        return space.confine(self.centre + np.clip(steps, low, high))

    def shape(self) -> dict[str, Any]:
        variances = np.linalg.svd(self.factor, compute_uv=False) ** 2
        if not variances.any():  # the ladder's first rung
            return describe(self.centre, 0.0, np.ones_like(variances))
        return describe(self.centre, 1.0, variances)

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def restore(self, state: dict[str, Any]) -> None:
        self.centre, self.factor = np.array(state["centre"]), np.array(state["factor"])
        self.round_end, self.error = int(state["round_end"]), float(state["error"])

    def _move(self, surface: Surface, estimate: Estimate, left: int) -> None:
        space = self.settings.space
        factor = next_factor(surface, estimate, self.settings, self.factor, left)
        goal = surface.moved(surface.last_step())
        if (before := _better_before(surface)) is not None:
            goal, factor = before, factor / 2
        step = space.steps(goal, self.centre)
        step /= max(1, np.max(np.abs(step) / self.settings.max_step))
        if np.isfinite(step + factor).all():
            self.centre, self.factor = space.confine(self.centre + step), factor

    def _schedule(self, used: int, size: int) -> None:
        size = max(40, 10 * len(self.centre), size)
        left = self.settings.evaluations - used
        self.round_end = used + (left if left < 1.4 * size else size)


def _off_the_peak(shots: Shots, sign: int) -> bool:
    """Whether the last shots all lie on a floor far below the centre, where no fit can see it."""
    last = shots[-_BATCH:]
    references = last.stages == "reference"
    if references.sum() < 2 or (~references).sum() < 20:
        return False
    low, high = np.quantile(sign * last.values[~references], [0.1, 0.9])
    return bool(low - (sign * last.values[references]).max() > 3 * (high - low))


def _better_before(surface: Surface) -> Array | None:
    """The previous centre, if the reference shots got much worse on leaving it."""
    points, loss = surface.shots.points[surface.reference], surface.loss[surface.reference]
    moves = np.flatnonzero((points[1:] != points[:-1]).any(axis=1)) + 1
    if not len(moves) or len(np.unique(surface.shots.runs[surface.reference][moves[-1] - 1 :])) > 1:
        return None
    move, start = moves[-1], moves[-2] if len(moves) > 1 else 0
    before, after = loss[max(start, move - 7) : move], loss[move : move + 7]
    worse = np.median(after) - np.median(before)
    return points[move - 1] if worse > 5 * surface.repeatability + 0.3 * surface.size else None
