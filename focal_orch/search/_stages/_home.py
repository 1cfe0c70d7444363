"""Homing in, with few controls: refit a peak every few shots, and shoot where it is vague."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from focal_orch._shots import (
    CENTRE,
    HOME,
    START,
    WARM,
    Shots,
    planned,
    repeated,
    scatter_of_repeats,
)
from focal_orch._space import Array

from .._generation import describe
from .._peak import Peak
from .._placing import Room, glow, recent_radius, scattered, surest, telling, uphill
from .._posterior import Posterior, refit
from .._prior import WIDEST
from .._settings import SIGMA0_SHARE, Settings
from .._stage import Progress, Region, Stage
from ._steps import Steps

_EVIDENCE = 4  # twice the log odds of a peak against noise alone, that ends the dark
_ALL_NOISE = 0.7  # of the readings' variance, for the dark to begin
_WIDENING, _RESCALING = 1.3, 1.4  # in one round: of the scatter in the dark, and of a width
_MISJUDGED = 4  # times as much as another's: the growth of a width that must be measured again
_STANDS_OUT, _ELSEWHERE = 4, 1.5  # times the noise, and widths from the centre
_DEEPEST, _TELLING = 0.7, 4  # a shot's drop: its most of the signal, and least of the noise
_SURE = 1.5  # standard deviations, by which a setting must beat the start to be offered
_LONG = 40  # shots for each control and two more. The survey takes over if so many are left,
_FOUND, _KNOWN = 0.01, 0.3  # once the top's place and the Hessian are in so little doubt,
_CALM = 10  # and the centre has gained nothing for so many shots a control, and a third of all;
_MOST_SHARE = 0.45  # or once this share of the budget is gone.
_COLD, _OPENING, _WARM = range(3)  # whether an earlier result guides the shots
_FIRST_STEP, _LOST, _RESPONDS = 0.7, 0.85, 3  # widths; of the signal; and times the noise
_DIMMER, _VAGUE = 0.7, 0.12  # of its depth, and of the doubt in the bends of a peak that is new


class Home(Stage):
    """It opens with `Steps`, scatters ever wider while it sees no peak, and then fits as it goes.

    The peak is kept in units of `widths`, about `centre`, and its loss in units of `size`.
    """

    saved: tuple[str, ...] = ("centre", "safest", "widths", "size", "reach", "lead", "since")
    saved += ("noise", "error", "doubt", "anchor", "anchored", "warm")
    parts: ClassVar = {"peak": "peak_", "steps": "steps_"}

    def __init__(self, settings: Settings) -> None:
        self._open(settings, settings.x0, settings.sigma0, 0)

    def enter(self, progress: Progress) -> None:
        first = np.isin(progress.labels, [START, WARM, Steps.label]).all()
        since, region = progress.restarted if first else progress.began, progress.region
        self._open(_unbridled(progress).settings, region.centre, region.widths, since)
        prior = progress.settings.prior
        if prior and prior.matrix.size and prior.widths.all() and first and progress.settings.probe:
            self.warm = _OPENING
            self.steps.widths, self.steps.steps = np.tile(prior.widths, (2, 1))

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        if not (progress.settings.regime.few and progress.settings.reserve) or self._done(progress):
            return None
        progress = _unbridled(progress)
        settings, shots, n = progress.settings, progress.shots[self.since :], len(self.centre)
        if self.warm == _OPENING:
            return self._opening(settings, rng)
        if not self.steps.settled:
            return self.steps.propose(settings, shots, rng)
        if self.lead >= 0:
            return repeated(settings.space.confine(progress.shots.points[self.lead]), 2, HOME)
        count = min(max(2, n // 2, len(shots) // 12, settings.least_batch), 100)
        count = min(settings.workers * -(-count // settings.workers), progress.left)
        steps = scattered(self._room(settings), np.maximum(self.reach / self.widths, 1), count, rng)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            steps = steps if self.reach.any() else self._telling(progress, count, rng)
        return planned(settings.space.confine(self.centre + steps * self.widths), HOME)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        progress, before = _unbridled(progress), self.centre
        settings, shots = progress.settings, progress.settings.usable(progress.shots[self.since :])
        batch = batch[np.isin(batch.values, shots.values)] if len(shots) else batch
        if self.warm == _OPENING:
            self._warm_up(progress, shots, batch)
        elif not self.steps.settled:
            self.steps.learn(settings, shots, batch)
            self._take_up_steps(progress, shots)
        elif self.lead >= 0:
            self._follow_lead(progress, batch)
        factor = np.diag(self.steps.steps)
        if self.steps.settled:
            with np.errstate(all="ignore"):
                self._refit(progress, batch)
            factor = self._factor(progress)
        variances = np.linalg.svd(factor, compute_uv=False) ** 2 + 1e-300
        moved = float(np.linalg.norm(settings.space.steps(self.centre, before)))
        return describe(self.centre, 1.0, variances, real_step=moved) | {"error": self.error}

    def leave(self, progress: Progress) -> Region:
        region, space = progress.region, progress.settings.space
        if not self.steps.settled:
            return region
        unit = np.where(space.open_ended, self.widths / SIGMA0_SHARE, space.unit)
        return Region(self.centre, unit, self._factor(progress))

    def offer(self, progress: Progress) -> Array:
        return self.safest

    def _open(self, settings: Settings, centre: Array, sigma0: Array, since: int) -> None:
        self.steps = Steps(settings, centre, sigma0)
        self.centre = self.safest = self.steps.centre
        self.widths, self.size = self.steps.first, 1.0
        self.reach = 0 * self.widths  # of the scatter, in the dark only
        self.lead, self.since = -1, since  # rows: a shot that stood out, and the first that counts
        self.anchor, self.anchored = self.centre, since  # where and when the centre last gained
        self.noise = self.error = self.doubt = np.nan
        self.peak, self.warm = Peak.guess(len(centre), 0, 1, 1), _COLD

    def _opening(self, settings: Settings, rng: np.random.Generator) -> Shots:
        """One shot along each of the earlier result's modes."""
        assert settings.prior is not None
        widths, n = settings.prior.widths, len(self.centre)
        modes = self.peak.bent_as(settings.prior.matrix * np.outer(widths, widths)).widths
        steps = _FIRST_STEP * rng.choice([-1, 1], (n, 1)) * modes.T * widths
        space, reach = settings.space, np.minimum(settings.max_step, WIDEST * settings.space.unit)
        reach = np.where(space.open_ended, settings.max_step, reach)
        steps *= min(1, np.sqrt(settings.max_drop or 1) / _FIRST_STEP)
        steps /= np.maximum(1, np.abs(steps / reach).max(axis=1))[:, None]
        # Each goes to the side that the bounds cut less.
        sides = np.array([steps, -steps])
        made = space.steps(space.confine(self.centre + sides), self.centre)
        cuts = (np.abs(made - sides) / widths).sum(axis=2)
        steps[cuts[0] > cuts[1] + 1e-9] *= -1
        return planned(space.confine(self.centre + steps), HOME)

    def _warm_up(self, progress: Progress, shots: Shots, batch: Shots) -> None:
        """Go by the earlier peak, unless these shots show that its widths are far off."""
        settings, there = progress.settings, (shots.points == self.centre).all(axis=1)
        assert settings.prior is not None
        level = np.median(shots.values[there]) if there.any() else np.nan
        changes = np.abs(batch.values - level) if len(batch) else np.zeros(1)  # all were bad
        depth = settings.prior.depth * min(1, abs(level) / (abs(settings.prior.signal) + 1e-300))
        lost = settings.sign * level < 0 and np.median(changes) > _LOST * abs(level)
        if lost or not changes.max() > max(_RESPONDS * scatter_of_repeats(shots), depth / 50):
            self._open(settings, self.centre, progress.region.widths, self.since)
        else:
            self.warm = _WARM
            self._take_up_steps(progress, shots)

    def _take_up_steps(self, progress: Progress, shots: Shots) -> None:
        steps, self.noise = self.steps, scatter_of_repeats(shots)
        self.centre = self.safest = steps.centre
        if steps.settled:
            self.widths = steps.found(progress.settings)
            self.reach = self.widths * np.isinf(steps.widths).all()
            self.size = float(np.median(np.abs(shots.values))) or float(np.ptp(shots.values)) or 1.0
            self.peak = self._prior(progress)

    def _telling(self, progress: Progress, count: int, rng: np.random.Generator) -> Array:
        settings, top, noise = progress.settings, self.peak.outer[0], self.noise / self.size
        found = Posterior.of(self.peak, self._prior(progress), *self._data(progress))
        here = settings.space.steps(progress.shots.points[-1], self.centre) / self.widths
        drop = (settings.max_drop or np.inf) * max(abs(top), 1e-300)
        if top < 0:  # There is a signal to keep.
            drop = min(drop, max(-_DEEPEST * top, _TELLING * noise))
        elif top > _TELLING * noise:  # A size, or any root of squares, is a cone beyond that.
            drop = min(drop, max(top, _TELLING**2 * noise))
        else:  # A bowl has no rim, so keep to readings like the first ones.
            drop = min(drop, max(1, _TELLING**2 * noise))
        room, pace = self._room(settings), settings.pace(self.widths)
        steps = telling(found, room, here, count, pace, drop, settings.goal == "hessian", rng)
        if settings.meets_target(settings.sign * self.size * self._level()):
            steps[-1] = 0
        return steps

    def _refit(self, progress: Progress, batch: Shots) -> None:
        settings, turn = progress.settings, int(progress.shots.generations[-1])
        dark = self.reach.any()
        prior, longest = self._prior(progress), self.steps.longest(settings, lit=not dark)
        try:
            found = refit(prior if dark else self.peak, prior, *self._data(progress), turn)
            self.peak, lost = found.peak, found.all_noise(_ALL_NOISE) and found.evidence() < 0
            if not (found.evidence() < _EVIDENCE if dark else lost):
                self._advance(progress, found, np.random.default_rng([settings.seed, turn, 1]))
            else:
                self._grope(progress, longest, turn)
        except np.linalg.LinAlgError:
            self.peak = prior
        if len(batch := batch[batch.roles != CENTRE]):
            best = batch.values[np.argmin(settings.sign * batch.values)]
            if self._stands_out(progress, best):
                self.lead = int(np.flatnonzero(progress.shots.values == best)[-1])

    def _grope(self, progress: Progress, longest: Array, turn: int) -> None:
        """Choose the next scatter in the dark, and the widths of the peak to look for in it."""
        self.noise, self.error, self.doubt = scatter_of_repeats(progress.shots), np.nan, np.nan
        if radius := glow(*self._data(progress)):
            self.widths = np.minimum(self.widths * radius, longest)
            self.reach = self.widths * 3 / np.sqrt(len(self.widths))
        else:
            self.reach = np.minimum(np.maximum(self.reach, self.widths) * _WIDENING, 3.3 * longest)
            self.widths = np.minimum(self.reach / 2, longest) / 2.5 ** (turn % 3)

    def _advance(self, progress: Progress, found: Posterior, rng: np.random.Generator) -> None:
        """Move the centre toward the top, and the widths toward the peak's own."""
        settings, peak, space = progress.settings, found.peak, progress.settings.space
        step = uphill(found, self._room(settings), rng)
        back = space.steps(self.anchor, self.centre) / self.widths
        start = progress.shots.points[progress.restarted]
        line = np.linspace(space.steps(start, self.centre) / self.widths, step, 9)
        self.safest = space.confine(self.centre + surest(found, line, _SURE) * self.widths)
        self.centre, self.reach = space.confine(self.centre + step * self.widths), 0 * self.reach
        self.noise = float(self.size * np.sqrt(found.noise(step[None])[0]))
        self.error, self.doubt = found.doubts(step)
        gain = np.subtract(*found.forecast(np.array([back, step])).loss)
        if gain > max(self.noise / self.size, _FOUND * peak.depth * found.drop):
            self.anchor, self.anchored = self.centre, len(progress.shots)
        idle = np.isinf(self.steps.widths) & space.open_ended
        most = np.clip(~idle * self.steps.longest(settings, lit=True) / self.widths, 1, _RESCALING)
        factors = np.clip(np.diag(peak.matrix) ** -0.25, 1 / _RESCALING, most)
        self.peak = replace(peak, centre=peak.centre - step).rescaled(factors)
        self.widths = self.widths * factors
        # Noise can pass for a change, and no bounds then show how short that step was.
        grown = self.widths / self.steps.widths
        grown /= max(1, np.min(grown, where=grown > 0, initial=np.inf))
        if (misjudged := space.open_ended & (grown > _MISJUDGED)).any():
            self.steps.reopen(misjudged, self.centre, self.widths)

    def _follow_lead(self, progress: Progress, batch: Shots) -> None:
        """Begin again on a shot that stood out far from the centre, if its repeats do too."""
        settings, self.lead = progress.settings, -1
        if len(batch) and all(self._stands_out(progress, value) for value in batch.values):
            away = settings.space.steps(batch.points[0], self.centre) / self.widths
            if self.reach.any() or np.linalg.norm(self.peak.radii(away)) > _ELSEWHERE:
                # With no bounds, the scales took many shots to find.
                known = self.widths / 4 * (settings.space.open_ended & ~self.reach.any())
                sigma0 = np.maximum(progress.region.widths, known)
                self._open(settings, batch.points[0], sigma0, len(progress.shots) - len(batch))

    def _stands_out(self, progress: Progress, value: float) -> bool:
        level = np.median(self._data(progress)[1]) if self.reach.any() else self._level()
        gain = level - progress.settings.sign * value / self.size
        return bool(gain > max(_STANDS_OUT * self.noise / self.size, 0.05 * self.peak.depth))

    def _done(self, progress: Progress) -> bool:
        """Whether the survey, which costs less to plan, should take the rest of a long run."""
        if not self.steps.settled or self.reach.any() or self.lead >= 0:
            return False
        settings, used, n = progress.settings, len(progress.shots) - self.since, len(self.centre)
        least_left = _LONG * (n + 2)
        if settings.goal == "hessian" and not settings.regime.dense:
            # A matrix that is fitted by its patterns needs the survey's random steps, and many.
            found, least_left = self.doubt < 5 * _FOUND, least_left // 4
        else:
            calm = len(progress.shots) - self.anchored >= max(_CALM * n, used / 3)
            found = self.doubt < _FOUND and self.error < _KNOWN and calm
        long = progress.left >= max(used, least_left) or _unbridled(progress) is not progress
        return long and (found or progress.spent() > _MOST_SHARE)

    def _level(self) -> float:
        return float(self.peak.loss(0 * self.centre[None])[0])

    def _data(self, progress: Progress) -> tuple[Array, Array]:
        settings, most = progress.settings, max(400, 2 * len(self.centre) ** 2)
        shots = settings.usable(progress.shots[self.since :][-4 * most :])[-most:]
        loss = np.clip(settings.sign * shots.values / self.size, -1e9, 1e9)
        return settings.space.steps(shots.points, self.centre) / self.widths, loss

    def _prior(self, progress: Progress) -> Peak:
        loss = self._data(progress)[1][-max(30, 6 * len(self.centre)) :]
        noise = scatter_of_repeats(progress.shots[self.since :]) / self.size
        n, earlier = len(self.centre), progress.settings.prior
        prior = Peak.suited_to(n, loss, noise, -self.peak.outer[0])
        if self.warm != _WARM or earlier is None:
            return prior
        # It counts for less and less, so that one that is stale costs only some shots.
        shots, terms = len(progress.shots) - self.since, (n + 2) * (n + 3) / 2
        vagueness = min(1, _VAGUE * (1 + (shots / terms) ** 2))
        depth = max(prior.depth, _DIMMER * earlier.depth / self.size)
        prior = Peak.guess(n, prior.outer[0], depth, np.sqrt(prior.variances[0]))
        prior = prior.bent_as(earlier.matrix * np.outer(self.widths, self.widths))
        return replace(prior, vagueness=vagueness if progress.settings.goal == "optimum" else 1.0)

    def _room(self, settings: Settings) -> Room:
        space, centre, widths = settings.space, self.centre, self.widths
        # Any two shots then lie within half a turn, so that a fit can unwrap them.
        low, high = space.room(centre, settings.max_step, 0.24)
        allows = space.allowed and (lambda step: space.allows(centre + step * widths))
        return Room(low / widths, high / widths, allows)

    def _factor(self, progress: Progress) -> Array:
        """Turns standard normals into steps like the latest."""
        steps, n = self._data(progress)[0], len(self.centre)
        drop = (progress.settings.max_drop or np.inf) * (abs(self.peak.outer[0]) + 1e-12)
        radius = min(recent_radius(self.peak, steps), 1.3, np.sqrt(drop / self.peak.depth))
        return self.widths[:, None] * self.peak.widths * radius / np.sqrt(n)


def _unbridled(progress: Progress) -> Progress:
    """`max_step` and `max_drop` are for the survey. Where this stage is the climb, it has none."""
    settings = progress.settings
    limited = settings.max_drop or np.isfinite(settings.max_step).any()
    if settings.survey is not None or not limited:
        return progress
    free = replace(settings, max_step=np.full(len(settings.x0), np.inf), max_drop=None)
    return replace(progress, settings=free)
