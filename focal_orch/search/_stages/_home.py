"""Homing in, with few controls: refit one peak after every few shots, and shoot where it is vague."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import CENTRE, HOME, STEP, Shots, planned, scatter_of_repeats
from focal_orch._space import Array

from .._generation import describe
from .._peak import Peak, Posterior, refit
from .._placing import Room, recent_radius, surest, telling, uphill
from .._settings import SIGMA0_SHARE, Settings
from .._stage import Progress, Region, Stage
from .._steps import Steps

_FIRST_STEP = 1 / 48  # of the interval: bounds are the motors' limits, and say little of the peak
_EVIDENCE = 4  # twice the log odds of a peak against noise alone
_ALL_NOISE = 0.7  # of the readings' variance
_WIDENING = 1.3  # of the scatter in the dark, in one round
_RESCALING = 1.4  # of a control's width, in one round
_STANDS_OUT = 4  # times the noise
_DEEPEST, _TELLING = 0.68, 4  # a shot's drop: its most of the signal, and least of the noise
_STEADY = 0.08  # of the signal: two readings further apart call for two more
_SURE = 1.5  # standard deviations, by which a setting must beat the start to be offered
_LONG = 40  # shots for each control and two more. The survey takes over if so many are left.
_FOUND, _KNOWN = 0.01, 0.3  # then: the doubt in the top's place and in the Hessian, as in `aims`
_MOST_SHARE = 0.45  # of the budget, for a top that is never found


class Home(Stage):
    """It opens with `Steps`, scatters ever wider while it sees no peak, and then fits as it goes.

    The peak is kept in units of `widths`, about `centre`.
    """

    saved = ("centre", "offer", "widths", "reach", "lead", "since", "noise", "error", "doubt")

    def __init__(self, settings: Settings) -> None:
        self._open(settings, settings.x0, settings.sigma0, 0)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "scale" if len(self.steps.open) else HOME

    def enter(self, progress: Progress) -> None:
        region, settings = progress.region, progress.settings
        since = 0 if np.isin(progress.labels, ["start", "scale", HOME]).all() else progress.began
        self._open(settings, region.centre, region.widths, max(since, progress.restarted))

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, shots = progress.settings, progress.shots[self.since :]
        if not settings.regime.few or settings.survey == 0 or self._done(progress):
            return None
        if len(self.steps.open):
            points, levels = (
                self.steps.points(settings, self.centre),
                _readings_at(self.centre, shots),
            )
            unsteady = len(levels) < 2 or np.ptp(levels) > _STEADY * np.abs(levels).max()
            rounds = int(
                self.steps.tries.max()
            )  # The longer this takes, the more the noise matters.
            again = (
                max(0, 2 + 2 * unsteady - len(levels))
                if not rounds
                else int(rounds > 3 and len(levels) < 6 and self.steps.tries.sum() % 3 == 0)
            )
            roles = np.repeat([CENTRE, STEP], [again, len(points)])
            points = np.vstack([np.tile(self.centre, (again, 1)), points])
            return planned(points, self.name, roles, np.r_[[-1] * again, : len(points) - again])
        if self.lead >= 0:
            return planned(progress.shots.points[[self.lead] * 2], HOME, CENTRE)
        n, space = len(self.centre), settings.space
        count = max(2, n // 2, len(shots) // 12, settings.least_batch)
        count = min(settings.workers * -(-min(count, 100) // settings.workers), progress.left)
        if self.reach.any():
            shares = np.minimum(
                1, 30 ** rng.uniform(-1, 1, (count, 1))
            )  # A faint peak shows from within.
            ends = np.clip(self.centre + [-self.reach, self.reach], space.low, space.high)
            steps = shares * (rng.uniform(*ends, (count, n)) - self.centre)
            return planned(space.confine(self.centre + steps), HOME)
        found = self._found or self._posterior(progress)
        here = space.steps(progress.shots.points[-1], self.centre) / self.widths
        pace = settings.pace(self.widths)
        top = self.peak.outer[0]
        drop = (settings.max_drop or np.inf) * max(abs(top), 1e-300)
        if top < 0:  # There is a signal to keep.
            drop = min(drop, max(-_DEEPEST * top, _TELLING * self.noise / self.size))
        steps = telling(
            found,
            self._room(settings),
            0 * here,
            here,
            count,
            pace,
            drop,
            settings.goal == "hessian",
            rng,
        )
        if settings.meets_target(settings.sign * self.size * self.peak.loss(0 * steps[:1])[0]):
            steps[0] = 0
        return planned(space.confine(self.centre + steps * self.widths), HOME)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        settings, before = progress.settings, self.centre
        if len(self.steps.open):
            self._learn_steps(progress, batch)
        elif self.lead >= 0:
            self._follow_lead(progress, batch)
        if not len(self.steps.open):
            with np.errstate(all="ignore"):
                self._refit(progress, batch)
        factor = self._factor(progress) if self.size else np.diag(self.steps.steps)
        variances = np.linalg.svd(factor, compute_uv=False) ** 2 + 1e-300
        moved = float(np.linalg.norm(settings.space.steps(self.centre, before)))
        return describe(self.centre, 1.0, variances, real_step=moved) | {"error": self.error}

    def leave(self, progress: Progress) -> Region:
        region, space = progress.region, progress.settings.space
        if not self.size:
            return replace(region, centre=self.centre) if len(progress.own) else region
        unit = np.where(space.open_ended, self.widths / SIGMA0_SHARE, space.unit)
        return Region(self.centre, unit, self._factor(progress))

    def best(self, progress: Progress) -> Array:
        return self.offer

    def state(self) -> dict[str, Any]:
        parts = {"steps": self.steps.state(), "peak": vars(replace(self.peak))}
        own = super().state() | {"size": self.size}
        return own | {f"{part}_{k}": v for part in parts for k, v in parts[part].items()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.steps.restore({name: state[f"steps_{name}"] for name in self.steps.saved})
        self.peak = Peak(**{k: np.array(state[f"peak_{k}"])[()] for k in vars(replace(self.peak))})
        self.size, self._found = float(state["size"]), None

    def _open(self, settings: Settings, centre: Array, widths: Array, since: int) -> None:
        space, size = settings.space, np.abs(centre)
        first = widths * (_FIRST_STEP / SIGMA0_SHARE if settings.probe else 1)
        # A start such as 1e-11 farads is the only hint that the steps must be that small.
        first = np.where(space.open_ended & (size > 0) & (size < first), size / 10, first)
        self.steps = Steps(np.minimum(first, settings.max_step))
        self.centre = self.offer = space.confine(centre)
        self.widths, self.reach = first, np.zeros(len(first))  # There is a reach only in the dark.
        self.lead, self.since = -1, since  # rows: a shot that stood out, and the first that counts
        self.size = 0.0  # the signal that a loss of 1 stands for, once there is a peak
        self.noise = self.error = self.doubt = np.nan
        self.peak = Peak.guess(len(first), 0, 1, 1)
        self._found: Posterior | None = None

    def _learn_steps(self, progress: Progress, batch: Shots) -> None:
        settings, shots = progress.settings, progress.shots[self.since :]
        if not len(levels := _readings_at(self.centre, shots)):
            return
        level, self.noise = float(np.median(levels)), scatter_of_repeats(progress.shots)
        self.steps.learn(settings, batch, level, self.noise)
        gains = np.nan_to_num(settings.sign * (level - batch.values))
        if gains.max() > max(_STANDS_OUT * self.noise, abs(level) / 20):
            self.centre = self.offer = batch.points[gains.argmax()]
            if self.steps.tries.max() > 2 and abs(level) < 2 * self.noise < gains.max() / 3:
                # The other controls were tried in the dark.
                self._open(settings, self.centre, progress.region.widths, self.since)
        if not len(self.steps.open):
            idle, space = np.isinf(self.steps.widths), settings.space
            widths = np.where(space.open_ended | idle.all(), 4 * self.steps.first, self.steps.steps)
            self.widths = np.where(idle, widths, self.steps.widths)
            self.reach = self.widths * idle.all()
            self.size = max(np.nanmax(np.abs(shots.values - level)), 1e-3 * abs(level)) or 1.0
            self.peak = self._prior(progress)

    def _follow_lead(self, progress: Progress, batch: Shots) -> None:
        settings, self.lead = progress.settings, -1
        readings = settings.sign * batch.at_centre() / self.size
        if len(readings) and self._stands_out(progress, readings.max()):
            away = settings.space.steps(batch.points[0], self.centre) / self.widths
            if self.reach.any() or np.linalg.norm(self.peak.radii(away)) > 1.5:
                since = len(progress.shots) - len(batch)
                self._open(settings, batch.points[0], progress.region.widths, since)

    def _stands_out(self, progress: Progress, loss: float) -> bool:
        origin = np.zeros((1, len(self.centre)))
        level = (
            np.median(self._data(progress)[1]) if self.reach.any() else self.peak.loss(origin)[0]
        )
        return bool(
            level - loss > max(_STANDS_OUT * self.noise / self.size, 0.05 * self.peak.depth)
        )

    def _refit(self, progress: Progress, batch: Shots) -> None:
        settings, turn = progress.settings, int(batch.generations[0])
        prior, (steps, loss) = self._prior(progress), self._data(progress)
        try:
            found = refit(prior if self.reach.any() else self.peak, prior, steps, loss, turn)
        except np.linalg.LinAlgError:
            self.peak, self._found = prior, None
            return
        self.peak, self._found = found.peak, None
        longest = self.steps.longest(settings, lit=not self.reach.any())
        if self._dark(found):
            self.noise, self.error, self.doubt = scatter_of_repeats(progress.shots), np.nan, np.nan
            self.reach = np.minimum(np.maximum(self.reach, self.widths) * _WIDENING, 3.3 * longest)
            self.reach = np.minimum(self.reach, settings.max_step)
            self.widths = np.minimum(self.reach / 2, longest) / 2.5 ** (turn % 3)  # to try next
        else:
            self.reach = 0 * self.reach
            self._advance(progress, found, np.random.default_rng([settings.seed, turn, 1]), longest)
        losses = np.nan_to_num(settings.sign * batch.values / self.size, nan=np.inf)
        if batch.roles[0] != CENTRE and self._stands_out(progress, losses.min()):
            self.lead = int(
                np.flatnonzero(progress.shots.values == batch.values[losses.argmin()])[-1]
            )

    def _dark(self, found: Posterior) -> bool:
        if self.reach.any():
            return not found.evidence() > _EVIDENCE
        noise = np.median(found.noise(found.steps))
        lost = len(found.loss) > 20 + 5 * len(self.centre) and noise > _ALL_NOISE * np.var(
            found.loss
        )
        return bool(lost and not found.evidence() > 0)

    def _advance(
        self, progress: Progress, found: Posterior, rng: np.random.Generator, longest: Array
    ) -> None:
        """Move the centre toward the top, and the widths toward the peak's own."""
        settings, peak, space = progress.settings, found.peak, progress.settings.space
        room = self._room(settings)
        step = uphill(found, room, rng)
        start = space.steps(settings.x0, self.centre) / self.widths
        line = replace(room, low=-np.inf, high=np.inf).keep(np.linspace(start, step, 9))
        offer = surest(found, np.vstack([start, line]), _SURE) if not progress.restarted else step
        self.offer = space.confine(self.centre + offer * self.widths)
        self.centre = space.confine(self.centre + step * self.widths)
        self.noise = float(self.size * np.sqrt(found.noise(step[None])[0]))
        self.error, self.doubt = found.doubts(step)
        factors = np.clip(np.diag(peak.matrix) ** -0.25, 1 / _RESCALING, _RESCALING)
        idle = np.isinf(self.steps.widths) & space.open_ended
        factors = np.minimum(factors, np.where(idle, 1, np.maximum(1, longest / self.widths)))
        self.peak = replace(peak, centre=peak.centre - step).rescaled(factors)
        self.widths = self.widths * factors

    def _done(self, progress: Progress) -> bool:
        """Whether the survey, which costs less to plan, should take the rest of a long run."""
        settings, used = progress.settings, len(progress.shots) - self.since
        if not self.size or progress.left < max(used, _LONG * (len(self.centre) + 2)):
            return False
        found = self.doubt < _FOUND and self.error < _KNOWN
        return bool(found or (progress.spent() > _MOST_SHARE and not self.reach.any()))

    def _data(self, progress: Progress) -> tuple[Array, Array]:
        settings, n = progress.settings, len(self.centre)
        shots = progress.shots[self.since :]
        shots = shots[np.isfinite(shots.values) & settings.counts(shots)][-max(400, 2 * n * n) :]
        loss = np.clip(settings.sign * shots.values / self.size, -1e6, 1e6)
        return settings.space.steps(shots.points, self.centre) / self.widths, loss

    def _prior(self, progress: Progress) -> Peak:
        loss = self._data(progress)[1][-max(30, 6 * len(self.centre)) :]
        noise = scatter_of_repeats(progress.shots) / self.size
        return Peak.suited_to(len(self.centre), loss, noise, -self.peak.outer[0])

    def _posterior(self, progress: Progress) -> Posterior:
        with np.errstate(all="ignore"):
            return Posterior.of(self.peak, self._prior(progress), *self._data(progress))

    def _room(self, settings: Settings) -> Room:
        space, centre, widths, allowed = settings.space, self.centre, self.widths, settings.allowed
        reach = np.minimum(settings.max_step, np.where(space.periodic, 0.4 * space.period, np.inf))
        low, high = np.maximum(space.low - centre, -reach), np.minimum(space.high - centre, reach)
        allows = allowed and (lambda step: allowed(space.confine(centre + step * widths)))
        return Room(low / widths, high / widths, allows)

    def _factor(self, progress: Progress) -> Array:
        """Turns standard normals into steps like the latest."""
        steps, n = self._data(progress)[0], len(self.centre)
        radius = recent_radius(self.peak, steps)
        return self.widths[:, None] * self.peak.widths * min(radius, 1.3) / np.sqrt(n)


def _readings_at(point: Array, shots: Shots) -> Array:
    return shots.values[(shots.points == point).all(axis=1) & np.isfinite(shots.values)]
