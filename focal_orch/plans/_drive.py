"""The loop between a search and the hardware."""

import contextlib
import math
from collections import deque
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from focal_orch._runs import FORMAT, KEY, result_fields, wavelengths
from focal_orch._runs._schema import checkpoint_fields
from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.plans._actions import Fault
from focal_orch.plans._engine import Engine
from focal_orch.plans._records import Streams
from focal_orch.plans._rig import Rig
from focal_orch.plans._run import Policy, plain, staged_run
from focal_orch.plans._shot import Shooter
from focal_orch.search._resume import resumed
from focal_orch.search._search import Search

_CHECKPOINT_EVERY = 2000  # shots, or more where the state is large
_CHECKPOINT_SHARE = 0.25  # of the bulk of the setpoints, at most


class Driver:
    """Takes the shots that a search asks for, and stores them with its progress and its result."""

    def __init__(self, engine: Engine, rig: Rig, search: Search, policy: Policy) -> None:
        policy = policy.checked(rig, search.settings)
        self._engine, self._rig, self._search, self._policy = engine, rig, search, policy
        rig.allowed = search.settings.allowed
        self._shooter = Shooter(engine, rig, policy)
        if len(good := np.flatnonzero(np.isfinite(search.shots.values))):
            self._shooter.refuge = search.nearest_safe(search.shots.points[good[-1]])
        self._streams = Streams(engine)
        self._points: deque[Array] = deque()
        self._states: list[tuple[int, dict[str, Any]]] = []  # with the evaluations behind each
        self._milestone: tuple[int, ...] | None = None
        self._next_checkpoint = self._failures = 0
        self.best = search.settings.x0  # the optimum, as far as is known

    def run(self, start: dict[str, Any], resumes: str | None = None) -> MsgGenerator[str]:
        search, rig = self._search, self._rig
        entry = {
            "format": FORMAT,
            "settings": search.settings.to_json(),
            "handling": plain(asdict(self._policy)),
            "detectors": [device.name for device in rig.detectors],
            "controls": [device.name for device in rig.controls],
            "readbacks": rig.readbacks,
            "objective": rig.objective_name,
            "prefix": rig.prefix,
            "resumes": resumes,
            "earlier": search.evaluations,
        }
        start = {"num_points": search.settings.evaluations - search.evaluations, **start}
        return (yield from staged_run(self._engine, rig, self._guarded(), start | {KEY: entry}))

    def _guarded(self) -> MsgGenerator[None]:
        try:
            yield from self._checkpoint()
            configuration = yield from self._rig.configuration(self._engine)
            result = yield from self._shoot()
            controls = [device.name for device in self._rig.controls]
            labels = wavelengths(configuration, controls, len(result.optimum))
            result, self.best = replace(result, wavelengths=labels), result.optimum
            yield from self._shooter.finish()
            yield from self._streams.write("result", result_fields(result))
            yield from self._shooter.move(self._search.settings.space.confine(result.optimum))
        except Exception:
            with contextlib.suppress(Exception):  # `allowed` itself may be what failed.
                self.best = self._search.nearest_safe(self.best)
            yield from self._shooter.park(self.best)
            raise

    def _shoot(self) -> MsgGenerator[HessianResult]:
        engine = self._engine
        while True:
            yield from engine.send(Msg("checkpoint"))
            if engine.suspended:
                yield from self._take_back()
            elif self._points:
                yield from self._evaluate()
            else:
                self._points.extend((yield from engine.compute(self._search.ask)))
                yield from self._checkpoint()
                if not self._points:
                    result = yield from engine.compute(self._search.result)
                    if not engine.suspended:
                        return result

    def _evaluate(self) -> MsgGenerator[None]:
        search = self._search
        generation = search.position.generation
        value = yield from self._shooter.take(
            self._points[0],
            evaluation=search.evaluations + 1,
            stage=search.label,
            generation=generation,
        )
        if value is None:
            return
        self._points.popleft()
        readback, beyond = self._shooter.readback, self._shooter.beyond
        if beyond:
            self._points.clear()
        if search.waiting > 1:
            search.tell(value, readback, beyond)
        else:  # The last value of a batch updates the covariance, which is slow for many controls.
            yield from self._engine.compute(lambda: search.tell(value, readback, beyond))
        if search.position.generation != generation:
            self.best = search.generations[-1].mean
            yield from self._streams.write("generations", vars(search.generations[-1]))
        self._failures = self._failures + 1 if math.isnan(value) else 0
        if self._failures >= self._policy.max_failures and not self._engine.suspended:
            raise Fault(
                f"Stopped after {self._failures} bad readings in a row, the last from "
                f"{self._shooter.fault.rstrip('.')}. Mend that, then resume the run."
            )

    def _checkpoint(self) -> MsgGenerator[None]:
        search = self._search
        milestone, told = search.milestone, search.evaluations
        if milestone == self._milestone and told < self._next_checkpoint:
            return
        state = search.state()
        bulk = sum(map(np.size, state.values())) / len(search.settings.x0)
        self._next_checkpoint = told + max(_CHECKPOINT_EVERY, int(bulk / _CHECKPOINT_SHARE))
        self._milestone = milestone
        self._states.append((told, state))
        while (
            len(self._states) > 1 and self._states[1][0] <= told - self._shooter.discards.doubtful
        ):
            del self._states[0]
        position = {"evaluations": told, "rows": self._shooter.rows}
        yield from self._streams.write("checkpoints", checkpoint_fields(state) | position)

    def _take_back(self) -> MsgGenerator[None]:
        """Make the search forget the shots before a suspension, so that it asks for them again."""
        self._failures = 0
        if not (count := len((yield from self._shooter.discards.take_back()))):
            return
        old, kept = self._search, self._search.evaluations - count
        self._states = [(told, state) for told, state in self._states if told <= kept]
        self._search = yield from self._engine.compute(
            lambda: resumed(old.settings, old.shots[:kept], self._states[-1][1])
        )
        self._search.run = old.run
        self._search.generations = [g for g in old.generations if g.evaluations <= kept]
        self._points.clear()
