"""The one ask/tell machine. It runs the stages in turn, and is what the plans drive."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import Any

import numpy as np

from focal_orch._space import Array, Shots
from focal_orch.hessian._result import HessianResult

from ._estimate import estimate, first_region
from ._generation import Generation
from ._settings import Settings
from ._stage import Progress, Region, Stage
from ._stages import make_stages


@dataclass
class Position:
    """How far a search has come. With its stages' states, this is a checkpoint."""

    generation: int = 0
    stage: int = 0  # past the last, once the tolerance is met
    began: int = 0
    restarted: int = 0


class Search:
    def __init__(self, settings: Settings, readbacks: bool = False) -> None:
        self.settings = settings
        self.generations: list[Generation] = []
        self.evaluations = 0
        self.run = 0  # counts up at each resume
        self.position = Position()
        self._stages = make_stages(settings)
        self._region = first_region(settings)
        # Memory that no shot has been written to costs nothing.
        self._log = Shots.blank(settings.evaluations, len(settings.x0), readbacks)
        self._closed = 0  # the shots of finished generations
        self._points, self._labels = self._log.points[:0], self._log.stages[:0]
        self._pending: deque[tuple[int, int]] = deque()  # row of the batch, and failures so far

    @property
    def shots(self) -> Shots:
        return self._log[: self.evaluations]

    @property
    def waiting(self) -> int:
        """How many points have been asked, and await a value."""
        return min(len(self._pending), self.settings.evaluations - self.evaluations)

    @property
    def label(self) -> str:
        """What the first point that awaits a value is for."""
        return str(self._labels[self._pending[0][0]])

    @property
    def milestone(self) -> tuple[int, ...]:
        """Changes whenever the state is worth saving, as it would be slow to work out again."""
        rounds = (getattr(stage, "round_end", 0) for stage in self._stages.values())
        return self.position.stage, *rounds

    def ask(self) -> Array:
        if self.evaluations < self.settings.evaluations and not self._pending:
            self._open_generation()
        return self._points[[row for row, _ in islice(self._pending, self.waiting)]]

    def tell(self, value: float, readback: Array | None = None) -> None:
        """The value at the first point that awaits one, and where the controls said they were."""
        row, tries = self._pending.popleft()
        if not np.isfinite(value):
            value = np.nan
            if tries < self.settings.retries:
                self._pending.append((row, tries + 1))
        log, at = self._log, self.evaluations
        log.points[at], log.values[at], log.stages[at] = self._points[row], value, self._labels[row]
        log.generations[at], log.runs[at] = self.position.generation, self.run
        log.readbacks[at] = np.nan if readback is None or np.isnan(value) else readback
        self.evaluations += 1
        if not self._pending:
            self._close_generation()

    def result(self, method: str | None = None, **inversion: Any) -> HessianResult:
        return estimate(self.settings, self.shots, method, **inversion)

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
            if not len(self.ask()) or shots.stages[row] != self.label:
                raise ValueError(f"stored shot {row} does not follow from the last checkpoint")
            self._points[self._pending[0][0]], self.run = shots.points[row], int(shots.runs[row])
            self.tell(shots.values[row], shots.readbacks[row])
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
        self._log = Shots.blank(settings.evaluations, len(settings.x0), bool(shots.readbacks.size))
        self._log.write(shots)
        self.position.stage = min(self.position.stage, last)
        if climb_again and self.position.stage == last:
            centre = self._stage.leave(self._progress).centre
            self._pending.clear()
            self.take_over(shots, replace(first_region(settings), centre=centre), "ladder")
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
        return Progress(self.settings, shots, self._region, position.began, position.restarted)

    def _distinct_stages(self) -> dict[str, Stage]:
        firsts = {id(stage): name for name, stage in reversed(self._stages.items())}
        return {name: self._stages[name] for name in reversed(firsts.values())}

    def _adopt(self, shots: Shots) -> None:
        self._log.write(shots)
        self.evaluations = self._closed = len(shots)

    def _enter(self, stage: int, region: Region) -> None:
        self._region, self.position.stage, self.position.began = region, stage, self._closed
        self._stage.enter(self._progress)

    def _open_generation(self) -> None:
        while not self.finished_early:
            # A generator per generation leaves no random state to store.
            rng = np.random.default_rng([self.settings.seed, self.position.generation])
            if batch := self._stage.propose(self._progress, rng):
                self._points, self._labels = batch[0], np.broadcast_to(batch[1], len(batch[0]))
                self._pending.extend((row, 0) for row in range(len(self._points)))
                return
            if self.position.stage + 1 < len(self._stages):
                self._enter(self.position.stage + 1, self._stage.leave(self._progress))
            else:
                self.position.stage += 1

    def _close_generation(self) -> None:
        batch, self._closed = self._log[self._closed : self.evaluations], self.evaluations
        good = batch.values[np.isfinite(batch.values)]
        good = good if len(good) else np.array([np.nan])
        self.generations.append(
            Generation(
                generation=self.position.generation,
                stage=self._stage.name,
                evaluations=self.evaluations,
                yield_mean=float(good.mean()),
                yield_std=float(good.std()),
                yield_best=float(good.max() if self.settings.maximize else good.min()),
                **{"error": np.nan} | self._stage.learn(self._progress, batch),
            )
        )
        self.position.generation += 1
