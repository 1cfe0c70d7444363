"""Rounds of shots about the optimum, each placed by the fit of those before it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from focal_orch._shots import CENTRE, HELD_OUT, STEP, Shots, planned
from focal_orch._space import Array
from focal_orch._worker import Ahead
from focal_orch.fit._report import fit_surveys
from focal_orch.fit._sample import HELD_OUT_EVERY, Sample
from focal_orch.fit._uncertainty import Estimate, estimate

from .._generation import describe
from .._prior import WIDEST
from .._sampling import on_shells, place, smooth_steps
from .._settings import Settings
from .._stage import Progress, Region, Stage
from ._design import check_steps, next_factor, typical_drop

_BATCH = 100
_REFERENCE_EVERY = 25  # and as often, a check
_GROWTH = 0.55  # each round adds this share of the survey so far
_SLOW_GROWTH, _ON_THE_MOVE = 0.1, 1.2  # or this, while its centre moves by so many widths a round
_MOST_WORK = 1_000_000  # shots × controls
_SAME_SIZE = 2  # a factor on the typical drop, from one round to the next
_MOST_SHOTS = 25_000  # that the fit between two rounds looks back
_INNER_RADII, _OUTER_SQUARES = (0.15, 0.8), (0.8, 1.2)
_SMOOTH_SHARE, _SMOOTH_RADIUS = 0.1, 0.8
_FEWEST, _FEWEST_A_CONTROL = 40, 10  # shots in a round
_LAST_ROUND = 1.4  # times as large as planned, rather than leave a stub
# The shots that go on while a fit runs: at most these shares of the round and of the budget.
_LAG, _LAG_IN_BURSTS = (1 / 2, 1 / 60), (3, 1 / 10)
_FRESH = 0.6  # of a round: the least of it that its fit must see
_WORSE_SIGMAS, _WORSE_DROP = 5, 0.3  # by which a move of the centre fails, and is undone
_CHECKED_MODES = 3
_TOO_MANY_ALIKE = 0.3  # share of a round that reads just as its centre does
_FAR, _STRAIGHT = 2.0, 0.02  # widths, and the higher orders' share of q
_NO_GUIDE = 1.0  # the error of a fit that cannot place a round


class Survey(Stage):
    """Shots are ``centre + radius · factor @ normal``, with a spread of radii.

    A round's fit begins after the shot `fit_at`, and is taken up after the shot `round_end`. So the
    shots need not wait for it, and do not depend on how long it takes.
    """

    name = "survey"
    saved = ("centre", "factor", "checks", "fit_at", "round_end", "error", "noise", "smooth")

    def __init__(self, settings: Settings) -> None:
        self.centre, self.factor = settings.x0.copy(), np.diag(settings.sigma0)
        self.checks = np.zeros((_CHECKED_MODES, len(settings.x0)))  # steps along leading modes
        self.fit_at = self.round_end = 0
        self._ahead = Ahead("focal-survey")
        self.smooth = _SMOOTH_SHARE  # of the steps. Where a few modes do all, others tell more.
        self.error = self.noise = np.nan

    def enter(self, progress: Progress) -> None:
        region, settings = progress.region, progress.settings
        self.centre, self.checks = settings.space.confine(region.centre), 0 * self.checks
        self.factor = region.factor * np.minimum(1, settings.max_step / 2 / region.widths)[:, None]
        self._schedule(progress, 0)

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, n, taken = progress.settings, len(self.centre), len(progress.shots)
        if taken >= self.round_end and self._plan_round(progress):
            return None
        if taken >= self.fit_at:
            self._ahead.begin(self.fit_at, _fit_of(self._as_fitted(progress)))
        end = self.fit_at if taken < self.fit_at else self.round_end
        count = min(settings.burst or _BATCH, end - taken)
        # Most shots lie far out, where curvature shows best. The inner ones pin down the link.
        inner = rng.random(count) < settings.regime.inner_share
        radii = rng.uniform(*_INNER_RADII, count)
        squares = np.where(inner, radii**2, rng.uniform(*_OUTER_SQUARES, count))
        steps = on_shells(rng, np.sqrt(squares), n) @ self.factor.T
        if settings.space.periodic.all() and not (settings.regime.dense or settings.max_drop):
            # Random steps barely move along smooth shapes, such as GDD, which users care most for.
            smooth = rng.random(count) < self.smooth
            steps[smooth] = _SMOOTH_RADIUS * smooth_steps(rng, int(smooth.sum()), self.factor)
        labels, place_in_turn = np.full(count, "survey", "U9"), np.arange(count) % _REFERENCE_EVERY
        steps[place_in_turn == 0], labels[place_in_turn == 0] = 0, "reference"
        if len(checks := self.checks[self.checks.any(axis=1)]):
            rows = np.flatnonzero(place_in_turn == _REFERENCE_EVERY // 2)
            signs = np.resize([1, -1], len(rows))[:, None] * rng.choice([-1, 1])
            steps[rows], labels[rows] = signs * rng.choice(checks, len(rows)), "check"
        tenth = (len(progress.shots) + np.arange(count)) % HELD_OUT_EVERY == 7
        hidden = tenth | (labels == "check")
        roles = np.select([labels == "reference", hidden], [CENTRE, HELD_OUT], STEP)
        points = place(settings.space, self.centre, steps, self.factor, settings.max_step)
        return planned(points, labels, roles)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        variances = np.linalg.eigvalsh(self.factor.T @ self.factor)
        variances = np.maximum(variances, 1e-30 * variances.max())
        return describe(self.centre, 1.0, variances) | {"error": self.error}

    def leave(self, progress: Progress) -> Region:
        return Region(self.centre, progress.region.unit, self.factor)

    def _plan_round(self, progress: Progress) -> bool:
        """Place the next round. Returns whether the tolerance is met, so that none is needed."""
        settings, shots = progress.settings, progress.shots
        latest, done = shots[progress.restarted :], progress.surveyed
        then = self._as_fitted(progress)
        # A long survey's fits are slow, so it makes fewer, once its steps have found their size.
        growth = _GROWTH if done < _MOST_SHOTS and done * len(self.centre) < _MOST_WORK else 1
        if scale := _rescue(latest[np.flatnonzero(latest.surveyed)[-_BATCH:]], settings.sign):
            self.factor = self.factor * self._room(progress, scale)
            growth = _SLOW_GROWTH
        elif found := self._ahead.result(self.fit_at, _fit_of(then)):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # go on as before
                drop = typical_drop(found, self.factor)
                if self._move(found, then) > _ON_THE_MOVE:
                    growth = _SLOW_GROWTH
                elif not 1 / _SAME_SIZE < typical_drop(found, self.factor) / drop < _SAME_SIZE:
                    growth = _GROWTH
                self.noise = _noise(found)
                self.error = found.error * np.sqrt(min(then.surveyed, _MOST_SHOTS) / done)
        size = done * growth
        if settings.tolerance:
            if self.error < 1.2 * settings.tolerance:
                result = fit_surveys([(shots, settings.space)], settings.maximize)
                self.error = result.error
                if result.trusted and result.error <= settings.tolerance:
                    return True
            if self.error > settings.tolerance:
                size = min(size, max((self.error / settings.tolerance) ** 2 - 1, 0.1) * done)
        self._schedule(progress, int(size))
        return False

    def _as_fitted(self, progress: Progress) -> Progress:
        lags = self.fit_at < self.round_end
        return replace(progress, shots=progress.shots[: self.fit_at]) if lags else progress

    def _move(self, found: Estimate, progress: Progress) -> float:
        """Returns how far the centre went, in the last round's widths."""
        settings, space = progress.settings, progress.settings.space
        goal, sample = found.optimum, found.sample
        if found.error < _NO_GUIDE:
            factor = next_factor(found, progress, self.factor)
        else:
            factor = self.factor * (1 if _shows_a_drop(sample) else self._room(progress, 1.5))
        if (before := _better_before(found)) is not None:
            goal, factor = before, factor / 2
        step = space.steps(goal, self.centre)
        if found.error > _NO_GUIDE:  # Such a fit may point anywhere.
            step /= max(1, np.linalg.norm(np.linalg.solve(self.factor, step)))
        step /= max(1, np.max(np.abs(step) / settings.max_step))
        distance = np.linalg.norm(way := np.linalg.solve(self.factor, step))
        straight = found.solution.nonlinearity < _STRAIGHT and before is None
        if distance > _FAR and straight and settings.regime.few and not settings.max_drop:
            factor = self.factor + 2 * np.outer(step, way) / distance**2  # Lengthen the stride.
        if np.isfinite(step + factor).all():
            self.centre, self.factor = space.confine(self.centre + step), factor
            self.checks = check_steps(found, factor, _CHECKED_MODES)
            self.smooth = _SMOOTH_SHARE * found.solution.act_alone
        return float(distance) if settings.regime.few else 0.0

    def _room(self, progress: Progress, scale: float) -> float:
        """As much of a scale on the steps as the intervals and the user's limit allow."""
        widest = np.minimum(progress.region.unit * WIDEST, progress.settings.max_step / 2)
        return min(scale, max(1, np.min(widest / np.linalg.norm(self.factor, axis=1))))

    def _schedule(self, progress: Progress, size: int) -> None:
        settings, taken, left = progress.settings, len(progress.shots), progress.left
        least = max(_FEWEST, _FEWEST_A_CONTROL * len(self.centre), settings.least_batch)
        of_round, of_budget = _LAG_IN_BURSTS if settings.burst else _LAG
        lag = int(min(of_round * max(least, size), of_budget * settings.evaluations))
        lag -= lag % _REFERENCE_EVERY
        fresh = max(least, size - lag, int(_FRESH * size))
        fresh, lag = _in_tables(fresh, settings.burst), _in_tables(lag, settings.burst)
        if left < _LAST_ROUND * fresh + lag:
            fresh, lag = left, 0
        self.fit_at, self.round_end = taken + fresh, taken + fresh + lag


def _fit_of(progress: Progress) -> Callable[[], Estimate | None]:
    settings, first = progress.settings, max(progress.restarted, len(progress.shots) - _MOST_SHOTS)
    return partial(estimate, progress.shots[first:], settings.space, settings.sign, final=False)


def _in_tables(count: int, burst: int | None) -> int:
    """Full ones, unless that would be over twice as many shots."""
    return burst * round(count / burst) if burst and count > burst / 2 else count


def _noise(found: Estimate) -> float:
    sample, variances = found.sample, found.solution.fitted.variances
    return abs(sample.scale) * max(sample.repeatability, np.median(variances[sample.recent]) ** 0.5)


def _rescue(last: Shots, sign: int) -> float:
    """By how much to scale a round that no fit can use; 0 if one can."""
    last = last[np.isfinite(last.values)]
    references = last.stages == "reference"
    if references.sum() < 2 or (~references).sum() < 20:
        return 0
    low, high = np.quantile(sign * last.values[~references], [0.1, 0.9])
    centre = sign * last.values[references]
    if low == high:  # They all lie within one count, or one step of the controls, or on a floor.
        return 1 / 2 if centre.mean() < low else 2
    values = sign * last.values
    if np.mean(values == centre[-1]) > _TOO_MANY_ALIKE and len(np.unique(values)) > 2:
        return 2
    return 1 / 4 if low - centre.max() > 3 * (high - low) else 0  # a floor, far below the centre


def _shows_a_drop(sample: Sample) -> bool:
    """Whether the latest shots are clearly worse than those nearer their centre."""
    rows = sample.surveyed & (np.arange(len(sample.rows)) >= sample.recent.argmax())
    centred = sample.steps[rows] / sample.steps[rows].std(axis=0)
    correlation = np.corrcoef(np.linalg.norm(centred, axis=1), sample.loss[rows])[0, 1]
    return bool(correlation * np.sqrt(rows.sum()) > 1)


def _better_before(found: Estimate) -> Array | None:
    """The previous centre, if the reference shots got much worse on leaving it."""
    sample = found.sample
    rows = np.flatnonzero((sample.shots.stages == "reference") & np.isfinite(sample.all_loss))
    points, loss, runs = sample.shots.points[rows], sample.all_loss[rows], sample.shots.runs[rows]
    moves = np.flatnonzero((points[1:] != points[:-1]).any(axis=1)) + 1
    if not len(moves) or np.ptp(runs[moves[-1] - 1 :]):
        return None
    move, start = moves[-1], moves[-2] if len(moves) > 1 else 0
    worse = np.median(loss[move : move + 7]) - np.median(loss[max(start, move - 7) : move])
    noise = max(sample.repeatability, sample.quantum)
    failed = worse > _WORSE_SIGMAS * noise + _WORSE_DROP * found.solution.surface.size
    return points[move - 1] if failed else None
