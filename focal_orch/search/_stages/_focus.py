"""Many phases, where only the optimum is wanted: fit one field, and bring its paths into phase."""

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import CENTRE, GLANCE, STEP, Shots, planned
from focal_orch._space import Array
from focal_orch.hessian._budget import usual_budget
from focal_orch.hessian._matrices import magnitude, rms, spectrum
from focal_orch.hessian._result import HessianResult

from .._field import first_field, refit, strengths, turns
from .._generation import describe
from .._sampling import on_shells
from .._settings import Settings
from .._stage import Progress, Region, Stage
from ._choice import focuses, suits_a_focus

_GLANCES = np.repeat([0.4, 1.5], 4)  # radians. A cosine loses far less by the first.
_ROUNDS, _FEWEST = 28, 16  # fits in a run, and steps between two
_CHECKS = 3  # shots in each batch: two on its centre, and one on the best before it
_WIDE, _WIDEST, _NARROWEST = 0.7, 0.85, 0.01  # radians. Only noise calls for the widest.
_WIDER, _NARROWER, _NEAR_A_TOP = 1.05, 0.7, 0.4
_CLEAR = 5  # times the noise: the least scatter of a batch that is worth having
_KEPT = 0.15  # of the signal: steps that keep less are too wide
_REMEMBERED = 6  # batches, for the noise
_UNEVEN = 0.7  # the share of a step that follows its path's strength
_INERTIA = 0.25  # a pull toward where a phase is, in units of the median path
_LONGEST = 3.0  # widths, in a move of the centre
_FURTHEST = 1.5  # radians for one phase. Two that act by their sum would undo half a turn each.
_MOST = 30_000_000  # shots × controls in a fit
_STAGED = 2, 4, 6, 8, 8  # shots a control, for a fit from nothing. Later steps are too narrow.
_TAU = 2 * np.pi


class Glance(Stage):
    """A few steps from the start, by which `focuses` tells a narrow peak from cosines."""

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, region = progress.settings, progress.region
        if len(progress.own):
            return None
        steps = on_shells(rng, _GLANCES, len(region.centre)) * _shares(progress) * _radian(progress)
        return planned(settings.space.confine(region.centre + steps), GLANCE)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        centre = progress.settings.space.confine(progress.region.centre)
        return describe(centre, _GLANCES[-1], _radian(progress) ** 2)


class Focus(Stage):
    """Random steps about a centre, which moves after each batch. Phases are in radians.

    Wide steps tell most if the signal is that of one field. If it is not, a move soon loses signal.
    That move is undone, and the steps narrow until the model holds.
    """

    name = "focus"
    saved = ("centre", "best", "field", "width", "blurs")
    best: Array
    blurs: Array
    width: float

    def __init__(self, settings: Settings) -> None:
        self._open(np.zeros(len(settings.x0)))

    def enter(self, progress: Progress) -> None:
        self._open(progress.region.centre / _radian(progress))

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        settings, n = progress.settings, len(self.centre)
        # A budget that leaves enough for a Hessian does not need it all for the top.
        kept = settings.evaluations // 2 * (settings.evaluations >= 2 * usual_budget(n, True))
        if not focuses(progress) or (left := progress.left - kept) <= 0:
            return None
        size = max(_FEWEST, (settings.evaluations - kept) // _ROUNDS)
        room = left - 2 * _CHECKS  # The last batch only checks the last move.
        count = size if room > 1.5 * size + _CHECKS else room * (room >= _FEWEST // 2)
        # Strong paths take shorter steps, so that they do not drown the weak ones.
        widths = self.width / np.sqrt(1 + _UNEVEN * (strengths(self.field) - 1))
        widths = np.minimum(widths, 1) * _shares(progress)
        steps = widths * rng.standard_normal((count, n))
        repeats = 2 if count else max(1, left - 1)
        phases = np.vstack([self.centre + steps, self.best, *[self.centre] * repeats])
        counts = [count, 1, repeats]
        roles, pairs = np.repeat([STEP, STEP, CENTRE], counts), np.repeat([-1, 0, -1], counts)
        return planned(settings.space.confine(phases * _radian(progress)), self.name, roles, pairs)

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        settings, radian = progress.settings, _radian(progress)
        batch = settings.usable(batch)
        gains = -settings.sign * batch.values / (magnitude(batch.values) if len(batch) else 1)
        here, before, about = gains[batch.roles == CENTRE], gains[batch.pairs == 0], _steps(batch)
        scatter = float(gains[about].std()) if about.sum() > 2 else 0.0
        dark = bool(scatter and len(here)) and _fell_off(progress, batch)
        if len(here) > 1 and scatter and not dark:
            self.blurs = np.append(self.blurs[1:], abs(here[1] - here[0]) / scatter * self.width)
        blur = np.median(known) if len(known := self.blurs[np.isfinite(self.blurs)]) else 0.0
        if len(before) and here.max(initial=-np.inf) < before[0] - blur * scatter / self.width:
            self.centre, change = self.best, _NARROWER
        else:
            first = len(progress.own.batches()) == 1 and len(here) and scatter
            change = _NEAR_A_TOP if first and here.min() > gains[about].max() else _WIDER
        self.best = self.centre
        least = max(min(_CLEAR * blur, _WIDEST, self.width / _NARROWER), _NARROWEST)
        self.width = self.width * _NARROWER if dark else max(min(self.width * change, _WIDE), least)
        if scatter and not dark:
            self._move(progress)
        centre = settings.space.confine(self.best * radian)
        return describe(centre, self.width, radian**2)

    def leave(self, progress: Progress) -> Region:
        if not len(progress.own):
            return progress.region
        centre = progress.settings.space.confine(self.best * _radian(progress))
        return replace(progress.region, centre=centre)

    def _open(self, phases: Array) -> None:
        self.centre = self.best = phases
        self.field, self.width = first_field(len(phases)), _WIDE
        self.blurs = np.full(_REMEMBERED, np.nan)  # widths whose scatter the noise would equal

    def _move(self, progress: Progress) -> None:
        settings, radian = progress.settings, _radian(progress)
        shots = progress.shots[progress.restarted :]
        self.field = _refitted(self.field, settings, shots, progress.region.centre)
        move = turns(self.field, self.centre, _INERTIA).clip(-_FURTHEST, _FURTHEST)
        move *= min(1, _LONGEST * self.width / (rms(move) + 1e-300))
        # Of a move that is not allowed, make as many parts as are.
        parts = [np.arange(len(move))]
        while parts:
            part, trial = parts.pop(), self.centre.copy()
            trial[part] += move[part]
            if settings.permits(settings.space.confine(trial * radian)):
                self.centre = trial
            elif len(part) > 1:
                parts += np.array_split(part, 2)


def with_rough_hessian(result: HessianResult, settings: Settings, shots: Shots) -> HessianResult:
    """With the matrix of one field in phase, which has no scale, if these shots hold a focus."""
    shots, n = shots[shots.stages == Focus.name], len(settings.x0)
    if not suits_a_focus(settings) or _steps(settings.usable(shots)).sum() < _FEWEST:
        return result
    field = first_field(n)
    for count in _STAGED:
        field = _refitted(field, settings, shots[: count * n], settings.x0)
    sizes, per_unit = np.sqrt(strengths(field)), _TAU / settings.space.period
    matrix = (np.diag(sizes) - np.outer(sizes, sizes) / sizes.sum()) * np.outer(per_unit, per_unit)
    values, vectors = spectrum(matrix)
    top = values[0]
    return replace(result, matrix=matrix / top, eigenvalues=values / top, eigenvectors=vectors)


def _refitted(field: Array, settings: Settings, shots: Shots, start: Array) -> Array:
    shots, radian = shots[-_MOST // len(start) :], settings.space.period / _TAU
    if not len(shots := settings.usable(shots[(shots.stages == Focus.name) & _steps(shots)])):
        return field
    gains = -settings.sign * shots.values
    return refit(field, shots.points / radian, gains, shots.batches(), start / radian)


def _radian(progress: Progress) -> Array:
    return progress.settings.space.period / _TAU


def _fell_off(progress: Progress, batch: Shots) -> bool:
    """Whether the steps read almost as poorly as the worst of the glance."""
    sign, glance = progress.settings.sign, progress.settings.usable(progress.taken(GLANCE))
    if not len(glance):
        return False
    heights = (sign * glance.values).max() - sign * batch.values
    return bool(0 < _KEPT * heights[batch.roles == CENTRE].min() > heights[_steps(batch)].mean())


def _shares(progress: Progress) -> Array:
    """Of a full step. It is less where `allowed` leaves a control little room."""
    widths = progress.region.widths / _radian(progress)
    return widths / widths.max()


def _steps(shots: Shots) -> Array:
    return (shots.roles == STEP) & (shots.pairs < 0)
