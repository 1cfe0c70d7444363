"""The one ask/tell machine. It runs the stages in turn, and is what the plans drive."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from focal_orch._shots import Outcome, Request, Shots
from focal_orch._space import Array
from focal_orch.hessian._result import HessianResult

from ._estimate import estimate, first_region
from ._fence import Fence, fenced
from ._generation import Generation
from ._settings import Settings
from ._stage import Progress, Region, Stage
from ._stages import make_stages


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
        self._pending: dict[int, int] = {}  # by id, the failures so far
        self._unscreened = False  # whether those points may have become unsafe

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
        return list(islice(self._pending, min(most, self.settings.evaluations - self.evaluations)))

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

    def tell(self, outcome: Outcome) -> None:
        """If a reading was `beyond` its limits, the requests that wait may change: ask again."""
        row, log, batch, at = outcome.id, self._log, self._batch, self.evaluations
        tries, good = self._pending.pop(row), np.isfinite(outcome.value) and not outcome.beyond
        self._unscreened |= outcome.beyond
        if tries < self.settings.retries and not (good or outcome.beyond):
            self._pending[row] = tries + 1
        for name in "points", "stages", "roles", "ids", "pairs":
            getattr(log, name)[at] = getattr(batch, name)[row]
        log.values[at], log.times[at] = outcome.value if good else np.nan, outcome.time
        log.generations[at], log.runs[at] = self.position.generation, self.run
        log.readbacks[at], log.beyond[at] = np.nan, outcome.beyond
        if good and outcome.readback is not None and len(outcome.readback):
            log.readbacks[at] = self._coordinates.points(outcome.readback)
        self.evaluations += 1
        if not self._pending:
            self._close_generation()

    def result(self, method: str | None = None, **inversion: Any) -> HessianResult:
        return estimate(self.settings, self.shots, method, **inversion)

    def nearest_safe(self, setting: Array) -> Array:
        """The setting, or if that is barred, the nearest good shot."""
        return self._coordinates.settings(self._fence.nearest(self._coordinates.points(setting)))

    def state(self) -> dict[str, Any]:
        """Numbers and arrays, of fixed shapes, that let `restore` go on from the shots."""
        state = vars(self.position) | {f"region_{k}": v for k, v in vars(self._region).items()}
        for prefix, stage in self._distinct_stages().items():
            state |= {f"{prefix}_{name}": value for name, value in stage.state().items()}
        return {name: np.copy(value) if np.ndim(value) else value for name, value in state.items()}

    def restore(self, shots: Shots, state: dict[str, Any] | None) -> None:
        """Go on after the last of `shots`, from any `state` saved on the way to it."""
        if state is not None:
            self.position = Position(*(int(state[field.name]) for field in fields(Position)))
            self._region = Region(*(np.array(state[f"region_{f.name}"]) for f in fields(Region)))
            for prefix, stage in self._distinct_stages().items():
                stage.restore({name: state[f"{prefix}_{name}"] for name in stage.state()})
            self._adopt(shots[: np.searchsorted(shots.generations, self.position.generation)])
        for row in range(self.evaluations, len(shots)):
            self._open_generation()
            shot, batch = shots[row], self._batch
            if (id := int(shot.ids)) < 0:
                alike = (batch.roles == shot.roles) & (batch.pairs == shot.pairs)
                id = max(self._pending, key=alike.__getitem__, default=-1)
            if id not in self._pending or shot.stages != batch.stages[id]:
                raise Diverged(f"stored shot {row} does not follow from the last checkpoint")
            batch.points[id], self.run = self._coordinates.points(shot.points), int(shot.runs)
            value, time = float(shot.values), float(shot.times)
            self.tell(Outcome(id, value, time, shot.readbacks, bool(shot.beyond)))
        self._unscreened = True  # `allowed` may not be what it was.
        self.generations = []

    def take_over(self, shots: Shots, region: Region, stage: str) -> None:
        """Go on from shots that some other search chose, by entering `stage` in `region`."""
        self._adopt(shots)
        self.position = Position(generation=int(shots.generations[-1]) + 1)
        self._enter(list(self._stages).index(stage), region)

    def extend(self, settings: Settings, climb_again: bool) -> None:
        """Go on with another budget, even if the tolerance had been met."""
        shots, last = self.shots, len(self._stages) - 1
        self.settings = settings
        n, readbacks = len(self._region.centre), bool(self._log.readbacks.size)
        self._log = Shots.blank(settings.evaluations, n, readbacks)
        self._log.write(self._coordinates.shots(shots))
        self.position.stage = min(self.position.stage, last)
        if climb_again and self.position.stage == last:
            centre = self._stage.leave(self._progress).centre
            self._pending.clear()
            region = replace(first_region(settings.reduced), centre=centre)
            self.take_over(shots, region, "ladder")
            self.position.restarted = len(shots)

    @property
    def finished_early(self) -> bool:
        return self.position.stage == len(self._stages)

    @property
    def _stage(self) -> Stage:
        return list(self._stages.values())[self.position.stage]

    @property
    def _progress(self) -> Progress:
        position, shots = self.position, self._log[: self._closed]
        settings = fenced(self.settings.reduced, shots)
        return Progress(settings, shots, self._region, position.began, position.restarted)

    @property
    def _fence(self) -> Fence:
        return Fence(self.settings.reduced, self._log[: self.evaluations])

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

    def _open_generation(self) -> None:
        spent = self.evaluations >= self.settings.evaluations
        while not (spent or self._pending or self.finished_early):
            # A generator per generation leaves no random state to store.
            rng = np.random.default_rng([self.settings.seed, self.position.generation])
            propose = partial(self._stage.propose, self._progress, rng)
            if batch := propose():
                points, ids = self._fence.screen(batch, propose), np.arange(len(batch))
                self._batch = replace(batch, points=points, ids=ids)
                self._pending = dict.fromkeys(ids.tolist(), 0)
            elif self.position.stage + 1 < len(self._stages):
                self._enter(self.position.stage + 1, self._stage.leave(self._progress))
            else:
                self.position.stage += 1

    def _close_generation(self) -> None:
        batch, self._closed = self._log[self._closed : self.evaluations], self.evaluations
        good = batch.values[np.isfinite(batch.values)]
        good = good if len(good) else np.array([np.nan])
        learnt: dict[str, Any] = {"error": np.nan} | self._stage.learn(self._progress, batch)
        learnt["mean"] = self._coordinates.settings(learnt["mean"])
        self.generations.append(
            Generation(
                generation=self.position.generation,
                stage=self._stage.name,
                evaluations=self.evaluations,
                yield_mean=float(good.mean()),
                yield_std=float(good.std()),
                yield_best=float(good.max() if self.settings.maximize else good.min()),
                **learnt,
            )
        )
        self.position.generation += 1
