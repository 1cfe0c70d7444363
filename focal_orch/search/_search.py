"""The one ask/tell machine. It runs the stages in turn, and is what the plans drive."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from focal_orch._shots import (
    ASIDES,
    CENTRE,
    FINAL,
    REPEAT,
    START,
    SURVEY_STAGES,
    TRANSIT,
    Outcome,
    Request,
    Shots,
    planned,
    scatter_of_repeats,
)
from focal_orch._space import Array
from focal_orch.hessian._result import HessianResult

from . import _checks as checks
from ._ending import last_setting
from ._estimate import estimate, first_region, fitted
from ._fence import Fence, fenced
from ._generation import Generation, describe, recorded
from ._moves import toured
from ._settings import Settings
from ._stage import Progress, Region, Stage, restored, state_of
from ._stages import make_stages
from ._stages._choice import climbs

_STEADY = 0.2  # the error of a survey whose centre is about as good as its last fit will find


class Diverged(ValueError):
    """The stages would not have chosen the stored shots."""


@dataclass
class Position:
    """How far a search has come. With its stages' states, this is a checkpoint."""

    generation: int = 0
    stage: int = 0  # past the last, once the tolerance is met
    began: int = 0
    restarted: int = 0


class Search:
    """Requests and shots have the real controls. Inside, points have the search's coordinates."""

    def __init__(self, settings: Settings, readbacks: bool = False) -> None:
        self.settings, self._coordinates = settings, settings.coordinates
        self.generations: list[Generation] = []
        self.evaluations = 0
        self.run = 0  # counts up at each resume
        self.position = Position()
        self._stages = make_stages(settings.reduced)
        self._region = first_region(settings.reduced)
        # Memory that no shot has been written to costs nothing.
        self._log = Shots.blank(settings.evaluations, len(self._region.centre), readbacks)
        self._closed = 0  # the shots of finished generations
        self._batch = self._log[:0]  # a row for each id
        self._label = ""  # the stage of its first
        self._pending: dict[int, int] = {}  # by id, the failures so far
        self._unscreened = False  # whether those points may have become unsafe
        self._winding_up = False  # whether the stages must stop, though the budget is not spent
        self._fitted: tuple[int, HessianResult] | None = None  # so many shots, for the last check

    @property
    def shots(self) -> Shots:
        return self._coordinates.shots(self._log[: self.evaluations], to_settings=True)

    @property
    def milestone(self) -> tuple[int, ...]:
        """Changes whenever the state is worth saving, as it would be slow to work out again."""
        rounds = (getattr(stage, "round_end", 0) for stage in self._stages.values())
        return self.position.stage, *rounds

    def waiting(self, most: int) -> list[int]:
        """The ids of the first requests that await an outcome."""
        return list(islice(self._pending, max(0, min(most, self._room))))

    def ask(self) -> list[Request]:
        """What to take next, in any order; nothing once the search is over."""
        self._open_generation()
        batch, ids = self._batch, self.waiting(len(self._pending))
        if self._unscreened and ids:
            fence = self._fence
            batch.points[ids] = fence.screen(batch[ids])
            if (nearer := fence.back_away(batch.points[ids[0]])) is not None:
                batch.points[ids[0]], ids = nearer, ids[:1]  # No other must go before it.
        self._unscreened, asked = False, batch[ids]
        labels = asked.stages.tolist(), asked.roles.tolist(), ids, asked.pairs.tolist()
        make = partial(Request, labels={"generation": self.position.generation})
        return list(map(make, self._coordinates.settings(asked.points), *labels))

    def tell(self, outcome: Outcome, retry: bool = True) -> None:
        """If a reading was `beyond` its limits, the requests that wait may change: ask again."""
        row, log, batch, at = outcome.id, self._log, self._batch, self.evaluations
        tries, good = self._pending.pop(row), math.isfinite(outcome.value) and not outcome.beyond
        self._unscreened |= outcome.beyond
        if not (good or outcome.beyond) and tries < retry * self._retries(batch.stages[row]):
            self._pending[row] = tries + 1
        log.points[at], log.stages[at], log.ids[at] = batch.points[row], batch.stages[row], row
        log.roles[at], log.pairs[at] = batch.roles[row], batch.pairs[row]
        log.values[at], log.times[at] = outcome.value if good else np.nan, outcome.time
        log.generations[at], log.runs[at] = self.position.generation, self.run
        log.readbacks[at], log.beyond[at] = np.nan, outcome.beyond
        if good and outcome.readback is not None and len(outcome.readback):
            log.readbacks[at] = self._coordinates.points(outcome.readback)
        self.evaluations += 1
        if not self._pending or (self._room <= 0 and self.settings.reserve):
            self._close_generation()

    def pass_by(self, setting: Array, value: float) -> None:
        """Log a shot that was taken only as a step on the way to a request."""
        shot = planned(self._coordinates.points(setting)[None], TRANSIT)
        shot.values[:] = value if np.isfinite(value) else np.nan
        shot.generations[:] = self.position.generation
        self._log[self.evaluations :].write(shot)
        self.evaluations += 1

    def wind_up(self) -> None:
        """Drop the requests that wait, and go on to check the last setting."""
        if self._winding_up or not (self.evaluations and self.settings.reserve):
            self.settings = replace(self.settings, evaluations=self.evaluations)
        self._winding_up = True
        self._close_generation()

    def result(self, method: str | None = None, **inversion: Any) -> HessianResult:
        return estimate(self.settings, self.shots, method, known=self._fitted, **inversion)

    def best_measured(self, latest: tuple[Array, float] | None = None) -> Array:
        """Of all good shots, and a `latest` setting and reading that may not have been told."""
        settings, shots = self.settings.reduced, self._log[: self.evaluations]
        last = self._log[: self._closed][-settings.population :]
        climbing = "climb" in last.stages[-1:]
        if climbing and not checks.worse(settings, last, checks.at_start(shots), 0):
            # A climb never reads its centre, which is better than the shots about it.
            return self.nearest_safe(self._coordinates.settings(self._stage.offer(self._progress)))
        if latest is not None and latest[1] not in shots.values[-1:]:
            more = Shots.blank(1, shots.points.shape[1], bool(shots.readbacks.shape[1]))
            more.points[:], more.values[:] = self._coordinates.points(latest[0]), latest[1]
            shots = Shots.join([shots, more])
        best = checks.best_measured(settings, shots, self._noise)
        return self._coordinates.settings(self._fence.nearest(best))

    def nearest_safe(self, setting: Array) -> Array:
        """The setting, or if that is barred, the nearest good shot."""
        return self._coordinates.settings(self._fence.nearest(self._coordinates.points(setting)))

    def state(self) -> dict[str, Any]:
        """Numbers and arrays, of fixed shapes, that let `restore` go on from the shots."""
        state = state_of(self.position) | state_of(self._region, "region_")
        for prefix, stage in self._distinct_stages().items():
            state |= state_of(stage, f"{prefix}_")
        return {name: np.copy(value) if np.ndim(value) else value for name, value in state.items()}

    def restore(self, shots: Shots, state: dict[str, Any] | None) -> None:
        """Go on after the last of `shots`, from any `state` saved on the way to it."""
        if state is not None:
            self.position = restored(self.position, state)
            self._region = restored(self._region, state, "region_")
            for prefix, stage in self._distinct_stages().items():
                restored(stage, state, f"{prefix}_")
            self._adopt(shots[: np.searchsorted(shots.generations, self.position.generation)])
        for row in range(self.evaluations, len(shots)):
            shot = shots[row]
            if shot.generations != self.position.generation:
                self._close_generation()
            self.run = int(shot.runs)
            if shot.stages in ASIDES and not self._pending:  # They are taken as they were stored.
                stored = shots[shots.generations == shot.generations]
                self._begin(self._coordinates.shots(stored), stored=True)
            elif not self._pending:
                self._open_generation(replaying=True)
            batch = self._batch
            if shot.stages in ASIDES:
                id = next(iter(self._pending))
            elif (id := int(shot.ids)) < 0:
                alike = (batch.roles == shot.roles) & (batch.pairs == shot.pairs)
                id = max(self._pending, key=alike.__getitem__, default=-1)
            if id not in self._pending or shot.stages != batch.stages[id]:
                raise Diverged(f"stored shot {row} does not follow from the last checkpoint")
            batch.points[id] = self._coordinates.points(shot.points)
            value, time = float(shot.values), float(shot.times)
            outcome = Outcome(id, value, time, shot.readbacks, bool(shot.beyond))
            self.tell(outcome, retry=shot.stages not in ASIDES)
        self._unscreened = True  # `allowed` may not be what it was.
        self.generations = []

    def take_over(self, shots: Shots, region: Region, stage: str) -> None:
        """Go on from shots that some other search chose, by entering `stage` in `region`."""
        self._adopt(shots)
        self.position = Position(generation=int(shots.generations[-1]) + 1)
        self.run = int(shots.runs[-1])
        self._enter(list(self._stages).index(stage), region)

    def extend(self, settings: Settings, climb_again: bool) -> None:
        """Go on with another budget, even if the tolerance had been met."""
        shots, last = self.shots, len(self._stages) - 1
        self.settings = settings
        n, readbacks = len(self._region.centre), bool(self._log.readbacks.size)
        self._log = Shots.blank(settings.evaluations, n, readbacks)
        self._log.write(self._coordinates.shots(shots))
        self.position.stage = min(self.position.stage, last)
        if climb_again and (self.position.stage == last or climbs(settings.reduced)):
            self._close_generation()
            self._restart(self._stage.leave(self._progress).centre)

    @property
    def finished_early(self) -> bool:
        return self.position.stage == len(self._stages)

    @property
    def _stage(self) -> Stage:
        return list(self._stages.values())[min(self.position.stage, len(self._stages) - 1)]

    @property
    def _resuming(self) -> bool:
        return bool(self.evaluations and self._log.runs[self.evaluations - 1] != self.run)

    @property
    def _room(self) -> int:
        """The shots that the open batch may still take."""
        ending = self._label in (FINAL, START)
        return self.settings.evaluations - self.evaluations - (not ending) * self.settings.reserve

    @property
    def _noise(self) -> float:
        known = (stage.noise for stage in reversed(self._stages.values()))
        if (noise := next(filter(np.isfinite, known), None)) is not None:
            return noise
        shots = self._log[: self.evaluations]
        return scatter_of_repeats(shots[shots.roles == CENTRE])

    @property
    def _progress(self) -> Progress:
        position, shots = self.position, self._log[: self._closed]
        settings = fenced(self.settings.reduced, shots)
        return Progress(settings, shots, self._region, position.began, position.restarted)

    @property
    def _fence(self) -> Fence:
        return Fence(self.settings.reduced, self._log[: self.evaluations])

    def _retries(self, stage: str) -> int:
        """A survey does not miss one shot, so that is not worth a table of its own."""
        return 0 if self.settings.burst and stage in SURVEY_STAGES else self.settings.retries

    def _distinct_stages(self) -> dict[str, Stage]:
        firsts = {id(stage): name for name, stage in reversed(self._stages.items())}
        return {name: self._stages[name] for name in reversed(firsts.values())}

    def _adopt(self, shots: Shots) -> None:
        self._log.write(self._coordinates.shots(shots))
        self.evaluations = self._closed = len(shots)

    def _enter(self, stage: int, region: Region) -> None:
        self._region = self._fence.fit(region)
        self.position.stage, self.position.began = stage, self._closed
        self._stage.enter(self._progress)

    def _restart(self, centre: Array) -> None:
        self.position.restarted = self._closed
        self._stages = make_stages(self.settings.reduced)
        self._enter(0, replace(first_region(self.settings.reduced), centre=centre))

    def _open_generation(self, replaying: bool = False) -> None:
        if (self._repeats() and not replaying) or (self._room <= 0 and self.settings.reserve):
            self._close_generation()
        while self.evaluations < self.settings.evaluations and not self._pending:
            progress, fence = self._progress, self._fence
            ending = progress.left <= 0 or self.finished_early or self._winding_up
            if checks.target_met(progress.settings, progress.shots) and not self._resuming:
                return
            if not replaying and (batch := self._check(progress, ending)):
                self._begin(replace(batch, points=fence.screen(batch)))
                return
            if ending:
                return
            # A generator per generation leaves no random state to store.
            rng = np.random.default_rng([self.settings.seed, self.position.generation])
            propose = partial(self._stage.propose, progress, rng)
            if batch := propose():
                with suppress(*[ValueError] * replaying):  # Today's `allowed` may bar them all.
                    batch = replace(batch, points=fence.screen(batch, propose))
                self._begin(batch)
            elif self.position.stage + 1 < len(self._stages):
                name, stage = self._stage.successor(progress), self.position.stage + 1
                stage = stage if name is None else list(self._stages).index(name)
                self._enter(stage, self._stage.leave(progress))
            else:
                self.position.stage += 1

    def _begin(self, batch: Shots, stored: bool = False) -> None:
        settings = self.settings.reduced
        batch = replace(batch, ids=np.arange(len(batch)))
        self._batch, self._label, order = batch, str(batch.stages[0]), batch
        travels = settings.regime.few and settings.survey != 0 and not settings.burst
        if not stored and travels and self.evaluations:
            spread = batch.points.std(axis=0) + 1e-9 * settings.space.unit
            here = self._log.points[self.evaluations - 1]
            order = toured(batch, here, settings.pace(spread) / spread)
        self._pending = dict.fromkeys(order.ids.tolist(), 0)

    def _repeats(self) -> Shots | None:
        """A resumed run first looks at whether the peak is where it was."""
        shots = self._log[: self.evaluations]
        return checks.repeat_shots(self.settings.reduced, shots) if self._resuming else None

    def _check(self, progress: Progress, ending: bool) -> Shots | None:
        """The next batch that is no stage's, if one is due."""
        settings, shots = progress.settings, progress.shots
        if settings.survey == 0:
            return None
        if not len(shots):
            return checks.start_shots(settings, settings.x0)
        if shots.stages[-1] == REPEAT and self.position.restarted == len(shots):
            return checks.start_shots(settings, self._region.centre)
        if not ending:
            return self._repeats() or checks.target_shots(settings, shots)
        done = [] if self._resuming else checks.final_batches(shots)
        if len(done) > 1 or not settings.reserve:
            return None
        steady = self._stage.error < _STEADY and shots.surveyed[-1] and not shots.beyond.any()
        if not done and settings.burst and steady:
            point = self._stage.offer(progress)  # The hardware need not wait for the last fit.
        elif not done:
            self._fitted = len(shots), fitted(settings, shots)
            point = last_setting(self._fitted[1], settings, shots, self._stage.offer(progress))
        else:
            trusted = bool(self._fitted and self._fitted[1].trusted)
            point = checks.second_look(settings, shots, done[0], self._noise, trusted)
        return checks.final_shots(settings, point)

    def _close_generation(self) -> None:
        """With what shots it has."""
        batch, self._closed = self._log[self._closed : self.evaluations], self.evaluations
        self._pending.clear()
        if not len(batch := batch[batch.stages != TRANSIT]):
            return
        progress, label = self._progress, str(batch.stages[0])
        name = "survey" if label in SURVEY_STAGES else label
        settings = progress.settings
        if name == REPEAT and checks.has_moved(settings, progress.shots, batch, self._noise):
            self._restart(batch.points[np.nanargmin(settings.sign * batch.values)])
        if self._label in ASIDES:
            errors = (stage.error for stage in reversed(self._stages.values()))
            learnt = describe(batch.points[0], 1.0, self._region.widths**2)
            learnt["error"] = next(filter(np.isfinite, errors), np.nan)
        else:
            learnt = self._stage.learn(progress, batch)
        learnt["mean"] = self._coordinates.settings(np.asarray(learnt["mean"]))
        place = {"generation": self.position.generation, "evaluations": self.evaluations}
        self.generations.append(recorded(name, batch.values, settings.sign, place | learnt))
        self.position.generation += 1
