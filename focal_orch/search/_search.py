"""The one ask/tell machine. It runs the stages in turn, and is what the plans drive."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from focal_orch._space import Array, Shots
from focal_orch.hessian._result import HessianResult

from ._estimate import estimate, first_region
from ._fence import Fence, fenced
from ._generation import Generation
from ._held import free_shots, whole, whole_shots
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
    """Points come and go with all controls. Inside, they have the free ones alone."""

    def __init__(self, settings: Settings, readbacks: bool = False) -> None:
        self.settings = settings
        self.generations: list[Generation] = []
        self.evaluations = 0
        self.run = 0  # counts up at each resume
        self.position = Position()
        self._stages = make_stages(settings.reduced)
        self._region = first_region(settings.reduced)
        # Memory that no shot has been written to costs nothing.
        self._log = Shots.blank(settings.evaluations, len(self._region.centre), readbacks)
        self._closed = 0  # the shots of finished generations
        self._points, self._labels = self._log.points[:0], self._log.stages[:0]
        self._pending: deque[tuple[int, int]] = deque()  # row of the batch, and failures so far
        self._unscreened = False  # whether those points may have become unsafe

    @property
    def shots(self) -> Shots:
        return whole_shots(self._log[: self.evaluations], self.settings.free, self.settings.x0)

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
        rows = [row for row, _ in islice(self._pending, self.waiting)]
        if self._unscreened and rows:
            fence = self._fence
            self._points[rows] = fence.screen(self._points[rows])
            self._points[rows[0]] = fence.back_away(self._points[rows[0]])
        self._unscreened = False
        return self._whole(self._points[rows])

    def tell(self, value: float, readback: Array | None = None, beyond: bool = False) -> None:
        """The value at the first point that awaits one, and where the controls said they were.

        If a reading was `beyond` its limits, the points that wait may change: ask again.
        """
        row, tries = self._pending.popleft()
        self._unscreened |= beyond
        if beyond or not np.isfinite(value):
            value = np.nan
            if tries < self.settings.retries and not beyond:
                self._pending.append((row, tries + 1))
        log, at = self._log, self.evaluations
        log.points[at], log.values[at], log.stages[at] = self._points[row], value, self._labels[row]
        log.generations[at], log.runs[at] = self.position.generation, self.run
        log.readbacks[at], log.beyond[at] = np.nan, beyond
        if readback is not None and len(readback) and not np.isnan(value):
            log.readbacks[at] = readback[self.settings.free]
        self.evaluations += 1
        if not self._pending:
            self._close_generation()

    def result(self, method: str | None = None, **inversion: Any) -> HessianResult:
        return estimate(self.settings, self.shots, method, **inversion)

    def nearest_safe(self, point: Array) -> Array:
        """The point, or if that is barred, the nearest good shot."""
        free = self.settings.reduced.space.confine(point[self.settings.free])
        return self._whole(self._fence.nearest(free))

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
            self._points[self._pending[0][0]] = shots.points[row, self.settings.free]
            self.run = int(shots.runs[row])
            self.tell(shots.values[row], shots.readbacks[row], bool(shots.beyond[row]))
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
        self._log.write(free_shots(shots, settings.free))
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

    def _whole(self, points: Array) -> Array:
        return whole(points, self.settings.free, self.settings.x0)

    def _distinct_stages(self) -> dict[str, Stage]:
        firsts = {id(stage): name for name, stage in reversed(self._stages.items())}
        return {name: self._stages[name] for name in reversed(firsts.values())}

    def _adopt(self, shots: Shots) -> None:
        self._log.write(free_shots(shots, self.settings.free))
        self.evaluations = self._closed = len(shots)

    def _enter(self, stage: int, region: Region) -> None:
        self._region = self._fence.fit(region)
        self.position.stage, self.position.began = stage, self._closed
        self._stage.enter(self._progress)

    def _open_generation(self) -> None:
        while not self.finished_early:
            # A generator per generation leaves no random state to store.
            rng = np.random.default_rng([self.settings.seed, self.position.generation])
            propose = partial(self._stage.propose, self._progress, rng)
            if batch := propose():
                self._points = self._fence.screen(batch[0], propose)
                self._labels = np.broadcast_to(batch[1], len(batch[0]))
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
        learnt: dict[str, Any] = {"error": np.nan} | self._stage.learn(self._progress, batch)
        learnt["mean"] = self._whole(learnt["mean"])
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
