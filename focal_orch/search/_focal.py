"""The one ask/tell state machine that runs every stage."""

from __future__ import annotations

import warnings
from collections import deque
from dataclasses import replace
from itertools import islice
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._space import Array, Shots
from focal_orch.hessian._result import HessianResult

from . import _probe
from ._climb import Climb
from ._estimate import UNBOUNDED, estimate, surveyed
from ._generation import Generation, learning_rate
from ._settings import FEW_CONTROLS, MAX_CLIMB_SHARE, Options, Settings, check_budget, resolve
from ._survey import Survey

# The probe before the climb and the one before the survey both mark their shots "probe".
_START, _CLIMB, _POLISH, _TOP, _SURVEY, _DONE = range(6)
_STAGES = ("probe", "climb", "polish", "probe", "survey")

# FOCAL's forced step cannot follow a narrow, curved valley, and neither can the survey. With few
# controls, ordinary CMA-ES does that cheaply.
_MAX_POLISH_END = 0.45  # of the budget


class Focal:
    """Climb to an optimum, survey it, and fit the Hessian, on values that you supply.

    >>> search = Focal([0.5, -0.5], evaluations=1000, maximize=False, bounds=(-2, 2), seed=1)
    >>> while len(points := search.ask()):
    ...     search.tell([x**2 + 5 * y**2 for x, y in points])
    >>> search.result().eigenvalues.round(2)
    array([10.,  2.])

    Parameters
    ----------
    x0
        The start, one number per control.
    evaluations
        The budget, never exceeded. Reference shots and retries count.
    maximize
        True by default.
    bounds, period
        ``(low, high)`` and a period, each a number or one per control, with None for none.
    seed
        Drawn when not given.
    survey
        The survey's share of the budget. 0 is the paper's Algorithm 1 and nothing else, and 1
        surveys `x0` with no climb. By default the survey starts when the climb stalls.
    tolerance
        Stop once the Hessian is trusted and its relative error is this small.
    max_step, max_drop
        Limits on the survey: each control's distance from the survey's centre, and the loss of
        signal as a share of the signal there.
    kernel
        ``"full"``, ``"sep"`` or ``"iso"``.
    sigma0, c_cov, alpha, population, parents
        The paper's parameters, with `sigma0` in control units. Defaults follow its table.
    rank
        The expected rank, which picks the table's column. Full by default.
    climb
        The step-size rule: ``"focal"``, ``"csa"`` (ordinary CMA-ES) or ``"csa-then-focal"``.
    periodic
        What the climb does at the end of a period: ``"wrap"``, ``"reject"`` or ``"unbounded"``.
    retries
        How often a point is asked again after a bad reading; 2 by default.
    """

    generations: list[Generation]
    """A record of each finished generation."""

    def __init__(self, x0: ArrayLike, *, evaluations: int, **options: Unpack[Options]) -> None:
        self._begin(resolve(x0, evaluations, options))
        if self._settings.periodic == "unbounded":
            warnings.warn(UNBOUNDED, stacklevel=2)

    def ask(self) -> Array:
        """The points that await a value, one a row; none once the search is over.

        Between rounds of the survey this fits the shots so far, which can take seconds.
        """
        room = self._settings.evaluations - self.evaluations
        if room and not self._pending:
            self._open_generation()
        return self._points[[row for row, _ in islice(self._pending, room)]]

    def tell(self, values: ArrayLike) -> None:
        """Give values for the points last asked, in order, or for the first few of them.

        NaN or an infinity marks a bad reading. It is never ranked or fitted.
        """
        readings = np.atleast_1d(np.asarray(values, float))
        waiting = min(len(self._pending), self._settings.evaluations - self.evaluations)
        if readings.ndim != 1 or len(readings) > waiting:
            raise ValueError(f"{waiting} points await a value each, not the shape {readings.shape}")
        for value in readings.tolist():
            row, tries = self._pending.popleft()
            if not np.isfinite(value):
                value = np.nan
                if tries < self._settings.retries:
                    self._pending.append((row, tries + 1))
            self._told.append((row, value, self._run))
            self._evaluations += 1
        if self._told and not self._pending:
            self._close_generation()

    def result(
        self,
        method: str | None = None,
        *,
        regularization: str = "relative",
        epsilon: float | None = None,
    ) -> HessianResult:
        """The Hessian from the shots so far: ``"fit"`` if there is a survey, or ``"covariance"``.

        The covariance is inverted as 1/(λ + ε λ_max) with ``regularization="relative"``, as the
        paper's λ/(λ² + ε) with ``"tikhonov"``, or plainly with ``"none"``.
        """
        climb = [g for g in self.generations if g.stage == "climb"]
        rate = learning_rate([g.evaluations for g in climb], [g.condition for g in climb])
        return estimate(
            self._settings,
            self._shots(),
            method,
            regularization=regularization,
            epsilon=epsilon,
            climbed=None if self._run else (self._climb, rate),
        )

    @property
    def evaluations(self) -> int:
        """How many values have been told."""
        return self._evaluations

    @property
    def seed(self) -> int:
        """The seed, given or drawn."""
        return self._settings.seed

    def _begin(self, settings: Settings) -> None:
        self._settings = settings
        self.generations = []
        self._history = [Shots.empty(len(settings.x0))]
        self._evaluations = self._generation = self._run = self._phase_start = 0
        self._phase = _START
        self._climb = Climb(settings, settings.sigma0)
        self._polish = self._start_polish()
        self._survey = Survey(settings)
        self._points, self._stages = self._history[0].points, self._history[0].stages
        self._pending: deque[tuple[int, int]] = deque()  # row of the batch, and failures so far
        self._told: list[tuple[int, float, int]] = []  # row of the batch, value and run

    def _start_polish(self) -> Climb:
        kernel = "full" if len(self._climb.mean) <= FEW_CONTROLS else "iso"
        settings = replace(self._settings, x0=self._climb.mean, climb="csa", kernel=kernel)
        return Climb(settings, self._climb.sigma0 * self._climb.scale / 2)

    def _climber(self) -> Climb | None:
        return {_CLIMB: self._climb, _POLISH: self._polish}.get(self._phase)

    def _parts(self) -> dict[str, Climb | Survey]:
        return {"climb_": self._climb, "polish_": self._polish, "survey_": self._survey}

    def _next_stage(self) -> str:
        """The stage of the first point that awaits a value."""
        return str(self._stages[self._pending[0][0]])

    def _open_shots(self) -> Shots:
        rows, values, runs = np.array(self._told).reshape(-1, 3).T
        rows, generations = rows.astype(int), np.full(len(rows), self._generation)
        return Shots(self._points[rows], values, self._stages[rows], generations, runs.astype(int))

    def _shots(self) -> Shots:
        self._history = [Shots.join(self._history)]
        return Shots.join([*self._history, self._open_shots()]) if self._told else self._history[0]

    def _open_generation(self) -> None:
        while self._phase_is_over():
            self._enter(self._phase + 1)
        due = self._phase == _SURVEY and self._evaluations >= self._survey.round_end
        if due and self._survey.plan_round(surveyed(self._shots()), self._evaluations):
            self._phase = _DONE
        if self._phase == _DONE:
            return
        # A generator per generation leaves no random state to store.
        rng = np.random.default_rng([self._settings.seed, self._generation])
        if climber := self._climber():
            self._points = climber.sample(rng)
        elif self._phase != _SURVEY:
            rung = len(np.unique(self._shots().generations[self._phase_start :]))
            self._survey.set_rung(self._polish.mean, _probe.rung_width(rung))
            limited, size = self._phase == _TOP, _probe.rung_size(self._settings)
            self._points = self._survey.draw(rng, np.ones(size), limited)
        if self._phase == _SURVEY:
            self._points, self._stages = self._survey.sample(rng, self._evaluations)
        else:
            self._stages = np.full(len(self._points), _STAGES[self._phase])
        self._pending.extend((row, 0) for row in range(len(self._points)))

    def _close_generation(self) -> None:
        shots = self._open_shots()
        climber = self._climber()
        shape = climber.update(shots.points, shots.values) if climber else self._survey.shape()
        good = shots.values[np.isfinite(shots.values)]
        good = good if len(good) else np.array([np.nan])
        self.generations.append(
            Generation(
                generation=self._generation,
                stage=_STAGES[self._phase],
                evaluations=self._evaluations,
                yield_mean=float(good.mean()),
                yield_std=float(good.std()),
                yield_best=float(good.max() if self._settings.maximize else good.min()),
                error=self._survey.error,
                **shape,
            )
        )
        self._history.append(shots)
        self._told = []
        self._generation += 1

    def _phase_is_over(self) -> bool:
        settings = self._settings
        if self._phase == _CLIMB:
            return self._climb_is_over()
        if self._phase == _POLISH:
            return (
                settings.survey is not None
                or len(settings.x0) > FEW_CONTROLS
                or self._evaluations + settings.population > _MAX_POLISH_END * settings.evaluations
                or self._polish.converged(self._shots()[self._phase_start :])
            )
        if self._phase == _START and (not settings.probe or settings.survey == 1):
            return True
        if self._phase in (_START, _TOP):
            ladder = self._shots()[self._phase_start :]
            limited = self._phase == _TOP
            return not _probe.rung_size(settings) or _probe.finished(ladder, settings, limited)
        return False

    def _climb_is_over(self) -> bool:
        settings = self._settings
        if settings.survey == 0:
            return False
        share = MAX_CLIMB_SHARE if settings.survey is None else 1 - settings.survey
        if self._evaluations + settings.population > share * settings.evaluations:
            return True
        return settings.survey is None and self._climb.stalled(self._shots()[self._phase_start :])

    def _enter(self, phase: int) -> None:
        ladder = self._shots()[self._phase_start :]
        if phase == _CLIMB:
            self._climb = Climb(self._settings, _probe.climb_sigma0(ladder, self._settings))
        elif phase == _POLISH:
            self._polish = self._start_polish()
        elif phase == _SURVEY:
            self._survey.start(*self._better_start(ladder), self._evaluations)
        self._phase, self._phase_start = phase, self._evaluations

    def _better_start(self, ladder: Shots) -> tuple[Array, Shots]:
        """Where to survey, and the ladder there. With many controls the climb can lose ground."""
        settings, earlier = self._settings, self._shots()[: self._phase_start]
        first = earlier[earlier.stages == "probe"]  # It did not keep to `max_drop`.
        unpolished = len(settings.x0) > FEW_CONTROLS and not settings.max_drop
        if unpolished and _probe.clearly_better(first, ladder, settings):
            return settings.x0, first
        return self._polish.mean, ladder

    def _state(self) -> dict[str, Any]:
        """Numbers and arrays, of fixed shapes, that let `_restore` go on from the shots."""
        state = {name: getattr(self, f"_{name}") for name in ("generation", "phase", "phase_start")}
        for prefix, part in self._parts().items():
            state |= {prefix + name: value for name, value in part.state().items()}
        return state

    @classmethod
    def _restore(
        cls,
        settings: Settings,
        shots: Shots,
        state: dict[str, Any] | None = None,
        evaluations: int | None = None,
    ) -> Focal:
        """Go on after the last of `shots`, from any earlier `_state`, with a new total budget."""
        search = cls.__new__(cls)
        search._begin(settings)
        if state is not None:
            for name in ("generation", "phase", "phase_start"):
                setattr(search, f"_{name}", int(state[name]))
            for prefix, part in search._parts().items():
                part.restore({name: state[prefix + name] for name in part.state()})
            search._history = [shots[shots.generations < search._generation]]
            search._evaluations = len(search._history[0])
        for row in range(search._evaluations, len(shots)):
            if not search._pending:
                search._open_generation()
            if not search._pending or shots.stages[row] != search._next_stage():
                raise ValueError(
                    f"stored shot {row} does not follow from the run's last checkpoint"
                )
            search._points[search._pending[0][0]] = shots.points[row]
            search._run = int(shots.runs[row])
            search.tell(shots.values[row])
        search._run = int(shots.runs.max(initial=0)) + 1
        search.generations = []
        if evaluations is not None:
            budget = check_budget(evaluations, len(settings.x0))
            if budget < len(shots):
                raise ValueError(
                    f"{len(shots):,} evaluations are already used, more than {budget:,}"
                )
            # More budget is a wish to go on, even if the tolerance had been met.
            tolerance = None if search._phase == _DONE else settings.tolerance
            search._phase = min(search._phase, _SURVEY)
            search._settings = replace(settings, evaluations=budget, tolerance=tolerance)
            search._survey.settings = search._settings
        return search
