"""A climb on the values themselves, for many phases.

Against any one phase the signal is nearly a cosine. Mirrored steps in all of them at once give each
cosine's slope and curvature, a filter that forgets slowly gathers those, and each phase moves
toward the top of its own. Where neighbours act alike, they move in groups first, coarse to fine.

A batch here is ten pairs and the centre twice. A burst has several, about one centre.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._keywords import MAX_BURST
from focal_orch._shots import DOWN, UP, Shots, scatter_of_repeats
from focal_orch._space import Array
from focal_orch.hessian._matrices import magnitude, rms

from .._generation import describe
from .._sampling import mirrored
from .._settings import Settings, short_table
from .._stage import Progress, Region, Stage
from ._choice import focuses, glance_drops, suits_a_sweep
from ._probe import scatter_at_start

_PAIRS = 10
_SIZE = 2 * _PAIRS + 2  # with the centre twice
_WIDEST = 0.5  # radians
_FEWEST_GROUPS, _SPLIT = 16, 3
_TEST_BATCHES = 4  # half of them in groups, to see whether neighbours act alike
_ALIKE = 2.5  # times the variance of the single phases' response
_FAINT = 4.0  # times the noise's variance, below which that response is lost
_MEMORY, _MEMORY_GROWTH = 200, 0.6  # shots, and their share of those so far
_TABLE_GROWTH = 0.15  # of those too: the longer the memory, the less one burst can change
_RIDGE, _FIRST_RIDGE = 0.15, 3.0  # in units of what as many pairs as there are groups would tell
_INERTIA = 1.5  # a pull toward where a phase is, in units of the cosines' mean amplitude
_MEMORY_A_GROUP = 2.5
_LEAST_SLOPE = 0.1  # of that amplitude
_SMOOTHING = 0.8  # of running means, from one batch to the next
_FEWEST_SHOTS = 15  # for each group, before a level may stall
_FEWEST_BATCHES = 12  # likewise, in all
_GAIN_SIGMAS, _LOSS_SIGMAS = 3, 5  # to keep what the sweep found, and to end a level that loses
_OUTLYING = 12  # times the median miss
_STALL = 0.03  # of all that the sweep has gained, in the last quarter of a level
_MAX_END = {"hessian": 0.5, "optimum": 0.95}  # of the budget
_DOUBT, _SPOILT = 1.5, 3  # times a noise that few repeats have measured: its most, and a clear drop
_SWAY, _EARLY = 0.5, 0.4  # of that drop, and the share of the budget that groups then get
_TAU = 2 * np.pi


class Sweep(Stage):
    """Phases are in radians. The filter's arrays are by group, and filled from the front."""

    name = "sweep"
    saved: tuple[str, ...] = ("start", "phases", "best", "group", "level_began", "least")
    saved += ("cosines", "information", "pull", "means")

    def __init__(self, settings: Settings) -> None:
        self.start, self.phases, self.best = np.zeros((3, len(settings.x0)))
        self.group = self.level_began = 0  # A group of 0 means that the sweep is over.
        self._forget()

    def enter(self, progress: Progress) -> None:
        if suits_a_sweep(progress.settings):
            self.start = self.best = _TAU * _start(progress) / progress.settings.space.period
            self._begin_level(1, progress)

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, n, done = progress.settings, len(self.phases), len(progress.own.batches(_SIZE))
        rows = short_table(settings.burst, settings.evaluations)
        rows = max(rows, int(_TABLE_GROWTH * (len(progress.shots) - self.level_began)))
        space, count = settings.space, max(1, min(rows, settings.burst or 1) // _SIZE)
        if not self.group or progress.spent(_SIZE * count) > _MAX_END[settings.goal]:
            return None
        testing = done < _TEST_BATCHES and _coarsest(n) > 1
        if not testing and _focus_is_due(progress, self.group):
            return None
        unit, batches = space.period / _TAU, []
        for k in range(min(count, _TEST_BATCHES - done) if testing else count):
            group = (_coarsest(n) if (done + k) % 2 else 1) if testing else self.group
            steps = self._width(progress) * rng.standard_normal((_PAIRS, n)).clip(-2, 2)
            steps = unit * steps[:, np.arange(n) // group]
            batches.append(batch := mirrored(space, unit * self.phases, steps, self.name))
            batch.pairs[batch.pairs >= 0] += k * _PAIRS
        return Shots.join(batches)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        settings, done, n = progress.settings, len(progress.own.batches(_SIZE)), len(self.phases)
        if _coarsest(n) > 1 and done <= _TEST_BATCHES:
            if done == _TEST_BATCHES:
                self._begin_level(_coarsest(n) if _worth_grouping(progress) else 1, progress)
        else:
            centre, later = self.phases, len(batch)
            for rows in batch.batches(_SIZE):
                later -= len(rows)
                so_far = replace(progress, shots=progress.shots[: len(progress.shots) - later])
                self._filter(so_far, batch[rows], centre)
            if self._stalled(progress):
                self._begin_level(self.group // _SPLIT, progress)
        to_controls = settings.space.period / _TAU
        centre = settings.space.confine(self.phases * to_controls)
        return describe(centre, self._width(progress), to_controls**2)

    def leave(self, progress: Progress) -> Region:
        region, space = progress.region, progress.settings.space
        losses = _batch_losses(progress.own, progress.settings.sign)
        if len(losses) < 2 * _TEST_BATCHES:
            return region
        scatter = np.median(np.abs(np.diff(losses)))
        best = min(self.least, np.convolve(losses, np.ones(4) / 4, "valid").min())
        if not best < losses[:_TEST_BATCHES].mean() - _GAIN_SIGMAS * scatter:
            return region
        return replace(region, centre=space.confine(self.best * space.period / _TAU))

    def _width(self, progress: Progress) -> float:
        widths = _TAU * progress.region.widths / progress.settings.space.period
        return min(_WIDEST, float(np.median(widths)))

    def _begin_level(self, group: int, progress: Progress) -> None:
        if self.group > 1:  # Smooth the stairs that the groups have left.
            kernel = np.ones(self.group)
            gained = np.exp(1j * (self.best - self.start))
            self.best = self.start + np.angle(np.convolve(gained, kernel, "same"))
        self.phases, self.group, self.level_began = self.best.copy(), group, len(progress.shots)
        self._forget()

    def _forget(self) -> None:
        n = len(self.phases)
        self.cosines, self.pull = np.zeros((n, 2)), np.zeros((n, 2))  # of cos and sin of the phase
        self.information = np.zeros((n, 4))
        # Running means of the drop, of three variances (noise, tilt, residual) and of the loss.
        self.means, self.least = np.zeros(5), np.inf

    def _filter(self, progress: Progress, batch: Shots, about: Array) -> None:
        settings, firsts = progress.settings, slice(None, None, self.group)
        ups, downs = _side(batch, UP), _side(batch, DOWN)
        unit = magnitude(progress.own.values[:_SIZE])
        up, down, centre = (
            -settings.sign * v / unit for v in (ups.values, downs.values, batch.at_centre())
        )
        good = np.isfinite(up + down)
        good[good] = _ordinary((up + down)[good]) & _ordinary((up - down)[good])
        if good.sum() < _PAIRS / 3 or len(centre) < 2:
            return
        odd, even = (up - down)[good] / 2, (up + down)[good] / 2
        phases = about[firsts]  # A group is known by the phase of its first control.
        steps = (_TAU * ups.points[good] / settings.space.period)[:, firsts] - phases
        count, shots = len(phases), len(progress.shots) - self.level_began

        # What this batch says of each cosine, along the circle and across it, given the others.
        across = np.stack([np.cos(phases), np.sin(phases)], axis=1)
        along = across[:, ::-1] * [-1, 1]
        sines, cosines = np.sin(steps), np.cos(steps) - np.cos(steps).mean(axis=0)
        memory = max(_MEMORY, _MEMORY_A_GROUP * count)
        kept = 1 - _SIZE / (memory + _MEMORY_GROWTH * shots)
        information, pull = self.information[:count], self.pull[:count]
        information *= kept
        pull *= kept
        scatter = 0.0
        for columns, values, axis in (sines, odd, along), (cosines, even - even.mean(), across):
            known = (self.cosines[:count] * axis).sum(axis=1)
            residuals, squares = values - columns @ known, np.square(columns).sum(axis=0)
            scatter = scatter or np.mean(residuals**2) + 1e-300
            weight = min(1, scatter / (np.mean(residuals**2) + 1e-300))
            information += weight * squares[:, None] * _outer(axis)
            pull += weight * (squares * known + residuals @ columns)[:, None] * axis

        news = [centre.mean() - even.mean(), centre.var(), np.mean(odd**2), scatter, -even.mean()]
        self.means += max(1 - _SMOOTHING, _SIZE / shots) * (news - self.means)
        drop, noise, tilt, scatter, loss = self.means
        if loss * unit <= self.least:
            self.least, self.best = float(loss * unit), about.copy()

        power = count * self._width(progress) ** 2
        amplitude = np.hypot(drop, np.sqrt(noise * (1 - _SMOOTHING))) / (power / 2) + 1e-100
        before = replace(progress, shots=progress.shots[: self.level_began])
        if len(before.own.batches(_SIZE)) > _TEST_BATCHES:
            # A coarser level has found the top, so each cosine is expected near where it is.
            slope2 = max((tilt - noise) / power, (_LEAST_SLOPE * amplitude) ** 2)
            prior = scatter * (2 * _outer(along) / slope2 + _outer(across) / amplitude**2)
            pull, inertia = pull + scatter / amplitude * across, _INERTIA / 3
        else:
            faded = (1 + _MEMORY_GROWTH * shots / memory) ** (-1 / _MEMORY_GROWTH)
            ridge = (_RIDGE + _FIRST_RIDGE * faded) * power + noise / amplitude**2
            prior, inertia = ridge * np.eye(2).ravel(), _INERTIA
        found = np.linalg.solve((information + prior).reshape(-1, 2, 2), pull[:, :, None])[..., 0]
        now = self.phases[firsts]
        goal = found + inertia * amplitude * np.stack([np.cos(now), np.sin(now)], axis=1)
        self.cosines[:count], turns = found, np.arctan2(goal[:, 1], goal[:, 0]) - now
        self.phases = self.phases + turns[np.arange(len(self.phases)) // self.group]

    def _stalled(self, progress: Progress) -> bool:
        sign, count = progress.settings.sign, -(-len(self.phases) // self.group)
        losses = _batch_losses(progress.shots[self.level_began :], sign)
        if len(losses) < _FEWEST_BATCHES:
            return False
        first, _, before, now = (part.mean() for part in np.array_split(losses, 4))
        error = np.median(np.abs(np.diff(losses))) * np.sqrt(8 / len(losses))
        gained = _batch_losses(progress.own, sign)[:_TEST_BATCHES].mean() - now
        shots = len(losses) * _SIZE / count  # for each group
        if shots < _FEWEST_SHOTS:
            return bool(shots > _FEWEST_SHOTS / 3 and now - first > _LOSS_SIGMAS * error)
        hopeless = gained < 2 * error and shots > 2 * _FEWEST_SHOTS
        return bool(before - now + error < _STALL * gained or hopeless)


def _coarsest(n: int) -> int:
    """The largest group. Groups of only a few gain too little to be told from single phases."""
    splits = int(np.log(n / _FEWEST_GROUPS) / np.log(_SPLIT) + 1e-9)
    return _SPLIT**splits if splits > 1 else 1


def _side(batch: Shots, role: str) -> Shots:
    return replace(batch, pairs=batch.pairs % _PAIRS).by_pair(role, _PAIRS)


def _outer(vectors: Array) -> Array:
    return (vectors[:, :, None] * vectors[:, None]).reshape(-1, 4)


def _ordinary(values: Array) -> Array:
    if not len(values):
        return np.zeros(0, bool)
    misses = np.abs(values - np.nanmedian(values, axis=-1, keepdims=True))
    return misses <= _OUTLYING * np.nanmedian(misses, axis=-1, keepdims=True)


def _batch_losses(shots: Shots, sign: int, size: int = _SIZE) -> Array:
    shots = shots[np.isfinite(shots.values)]
    if not (batches := shots.batches(size)):
        return np.zeros(0)
    table = np.full((len(batches), max(map(len, batches))), np.nan)
    for line, rows in zip(table, batches, strict=True):
        line[: len(rows)] = shots.values[rows]
    return sign * np.mean(table, axis=1, where=_ordinary(table))


def _start(progress: Progress) -> Array:
    """Where the climb ended, unless it gained nothing: then it has only roughened the phases."""
    ladder = progress.taken("probe")
    losses = _batch_losses(progress.taken("climb"), progress.settings.sign, MAX_BURST)
    idle = len(ladder) and len(losses) > 1 and losses[0] - losses[-1] < scatter_at_start(progress)
    if idle and not len(progress.taken("sweep")):  # A run that was taken over may have begun one.
        return ladder.points[0]
    return progress.region.centre


def _responses(progress: Progress) -> tuple[float, float]:
    """To the test's steps of single phases, and of groups."""
    batches = [progress.own[rows] for rows in progress.own.batches(_SIZE)[:_TEST_BATCHES]]
    up, down = (np.array([_side(b, role).values for b in batches]) for role in (UP, DOWN))
    single, grouped = (float(rms(np.nan_to_num(up - down)[k::2].ravel())) for k in (0, 1))
    return single, grouped


def _worth_grouping(progress: Progress) -> bool:
    """Whether slopes add up in a group, as they do if neighbours act alike."""
    (single, grouped), noise = _responses(progress), scatter_at_start(progress)
    if focuses(progress):  # Unless wide steps spoil the start, it has no order for groups to find.
        noise = scatter_of_repeats(progress.shots)
        noise *= _DOUBT * (glance_drops(progress).mean() > _SPOILT * noise)
    # So many phases have no other hope if their own slopes are lost in the noise.
    lost = single < np.sqrt(2 * _FAINT) * noise
    return bool(grouped > np.sqrt(_ALIKE) * single or lost)


def _focus_is_due(progress: Progress, group: int) -> bool:
    """It does the fine work, and begins early if a few single phases sway the signal."""
    if not focuses(progress) or group <= _SPLIT:
        return focuses(progress)
    late = len(progress.own.batches(_SIZE)) > _TEST_BATCHES and progress.spent() > _EARLY
    return bool(late and _responses(progress)[0] > _SWAY * glance_drops(progress).mean())
