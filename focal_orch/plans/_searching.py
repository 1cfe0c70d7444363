"""A search as a plan's strategy, stored with its progress and its result."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._runs import KEY, result_fields
from focal_orch._runs._schema import checkpoint_fields
from focal_orch._shots import Request
from focal_orch._space import Array
from focal_orch.plans._executor import Executor, Strategy
from focal_orch.plans._shot import Taken
from focal_orch.search._ending import resting_place
from focal_orch.search._resume import resumed
from focal_orch.search._search import Search

_CHECKPOINT_EVERY = 2000  # shots, or more where the state is large
_CHECKPOINT_SHARE = 0.25  # of the bulk of the setpoints, at most


class Searching(Strategy):
    stream = "result"
    advice = " Mend that, then resume the run."

    def __init__(self, executor: Executor, search: Search) -> None:
        self._executor, self._engine, self._search = executor, executor.engine, search
        self._best, self._ended = search.settings.x0, False
        shots = search.shots
        if len(good := np.flatnonzero(np.isfinite(shots.values))):
            executor.guard.refuge = search.settings.setting(
                search.nearest_safe(shots.points[good[-1]])
            )
        self._states: list[tuple[int, dict[str, Any]]] = []  # with the evaluations behind each
        self._milestone: tuple[int, ...] | None = None
        self._next_checkpoint = 0

    def run(
        self, start: dict[str, Any], md: Iterable[str] | None, resumes: str | None = None
    ) -> MsgGenerator[str]:
        search = self._search
        entry = self._executor.entry(search.settings, md, resumes, search.evaluations)
        start = {"num_points": search.settings.evaluations - search.evaluations, **start}
        return (yield from self._executor.run(self, start | {KEY: entry}))

    def evaluations(self) -> int:
        return self._search.evaluations

    def best(self) -> Array:
        with contextlib.suppress(Exception):  # `allowed` itself may be what failed.
            if not self._ended:
                return self._search.best_measured(self._executor.shooter.latest)
        return self._best

    def ask(self) -> MsgGenerator[list[Request]]:
        search, rig, self._ended = self._search, self._executor.rig, False
        yield from self._checkpoint()
        requests = yield from self._engine.compute(search.ask)
        yield from self._checkpoint()
        if not requests:
            result = yield from self._engine.compute(search.result)
            nm = None if search.settings.basis else rig.wavelengths(len(result.optimum))
            self.found = result_fields(replace(result, wavelengths=nm))
            self._best, self._ended = resting_place(result, search.shots), True
        return requests

    def tell(self, shots: list[Taken]) -> MsgGenerator[None]:
        search, generation, taken = self._search, self._search.position.generation, shots[-1]
        for earlier in shots[:-1]:
            search.tell(earlier)
        if len(search.waiting(2)) > 1:
            return search.tell(taken)
        # The last value of a batch updates the covariance, which is slow for many controls.
        yield from self._engine.compute(lambda: search.tell(taken))
        if search.position.generation != generation:
            yield from self._executor.streams.write("generations", vars(search.generations[-1]))

    def forget(self, count: int) -> MsgGenerator[None]:
        old, kept = self._search, self._search.evaluations - count
        self._states = [(told, state) for told, state in self._states if told <= kept]
        self._search = yield from self._engine.compute(
            lambda: resumed(old.settings, old.shots[:kept], self._states[-1][1])
        )
        self._search.run = old.run
        self._search.generations = [g for g in old.generations if g.evaluations <= kept]

    def _checkpoint(self) -> MsgGenerator[None]:
        search, shooter = self._search, self._executor.shooter
        milestone, told = search.milestone, search.evaluations
        if milestone == self._milestone and told < self._next_checkpoint:
            return
        state = search.state()
        bulk = sum(map(np.size, state.values())) / len(search.settings.x0)
        self._next_checkpoint = told + max(_CHECKPOINT_EVERY, int(bulk / _CHECKPOINT_SHARE))
        self._milestone = milestone
        self._states.append((told, state))
        while len(self._states) > 1 and self._states[1][0] <= told - shooter.discards.doubtful:
            del self._states[0]
        fields = checkpoint_fields(state) | {"evaluations": told, "rows": shooter.rows}
        yield from self._executor.streams.write("checkpoints", fields)
