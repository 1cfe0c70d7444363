"""The plans that start a search, and the search as their strategy."""

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import PerControl
from focal_orch._runs import KEY, result_fields
from focal_orch._runs._schema import checkpoint_fields
from focal_orch._shots import Request
from focal_orch._space import Array
from focal_orch.plans._executor import Executor, Strategy
from focal_orch.plans._guard import Handling
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._run import inspect
from focal_orch.plans._shot import Taken
from focal_orch.plans._signature import public_plan
from focal_orch.search._ending import resting_place
from focal_orch.search._focal import new_search
from focal_orch.search._resume import resumed
from focal_orch.search._search import Search
from focal_orch.search._settings import Options
from focal_orch.search._stages._choice import seeks_scales

logger = logging.getLogger("focal_orch")

_CHECKPOINT_EVERY = 2000  # shots, or more where the state is large
_CHECKPOINT_SHARE = 0.25  # of the bulk of the setpoints, at most


class Keywords(Options, Handling, total=False):
    """The keywords of the search, and those that say what to do when things go wrong."""


@public_plan
def focal(
    detectors: Any,
    controls: Any,
    *,
    evaluations: int,
    x0: PerControl | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **keywords: Unpack[Keywords],
) -> MsgGenerator[str]:
    """Climb to the optimum, measure the Hessian there, and leave the controls at the optimum.

    It also takes the keywords of `focal_orch.Focal`. Of those, `names`, `units`, `bounds` and
    `period` default to what the controls declare. Returns the run's uid.

    Parameters
    ----------
    detectors
        The readables to trigger and read at each shot.
    controls
        One movable that takes an array, or a list of scalar ones.
    evaluations
        The budget, never exceeded. Reference shots and retries count; a shot that is repeated
        after a pause or a suspension does not.
    x0
        The start, one number for all controls, one for each, or some by name; by default, where the
        controls are.
    objective
        A field's name, or a function of a dictionary of all fields' values. By default, the one
        scalar that the detectors hint at. Plots call a function by its `name` or its `__name__`,
        and a lambda by the fields that it uses.
    md
        Metadata for the start document.
    timeout
        Seconds after which a move or a trigger counts as a bad reading. By default, the devices'
        own time-outs apply.
    max_failures
        This many bad readings in a row stop the run, which can be resumed; 10 by default.
    retake
        How many shots before a suspension are discarded and taken again, because a suspender
        trips some time after the light goes; 10 by default.
    on_abort
        Where the controls go on an abort or a failure: ``"stay"`` (the default), ``"start"``,
        ``"best"`` (the best that was measured) or a setting, in which controls may be left out
        by name.
    limits
        The range that each of some readings must keep to, as ``{"loss_monitor": (None, 5)}``. A
        shot outside is stored as a bad reading, and the search keeps away from there. If a run
        stops on such a shot, the controls do not stay, but go back to the last good one.
    """
    rig = Rig(detectors, controls, objective)
    return (yield from _search("focal", rig, evaluations, x0, md, dict(keywords)))


@public_plan
def survey(
    detectors: Any,
    controls: Any,
    *,
    evaluations: int,
    x0: PerControl | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **keywords: Unpack[Keywords],
) -> MsgGenerator[str]:
    """Measure the Hessian about an optimum that you already have, with no climb.

    The optimum is `x0`, or where the controls are. The keywords are those of `focal`.
    """
    if "survey" in keywords:
        raise TypeError("the survey plan spends all its budget on the survey, so drop survey=")
    rig = Rig(detectors, controls, objective)
    return (yield from _search("survey", rig, evaluations, x0, md, {**keywords, "survey": 1}))


def _search(
    name: str, rig: Rig, evaluations: int, x0: Any, md: Any, options: dict[str, Any]
) -> MsgGenerator[str]:
    engine = yield from inspect(rig, options)
    executor = Executor.of(engine, rig, x0, options, evaluations)
    free, args = executor.settings.reduced, {"evaluations": evaluations, "x0": x0, **options}
    if rig.scalar and seeks_scales(free):
        logger.warning(
            "Without bounds, the search may try %s thousands of units away.",
            free.controls.listed(free.space.open_ended),
        )
    searching = Searching(executor, new_search(executor.settings, bool(rig.readbacks)))
    return (yield from executor.run(searching, name, args, md))


class Searching(Strategy):
    """It stores the search's progress and its result."""

    stream = "result"
    advice = " Mend that, then resume the run."

    def __init__(self, executor: Executor, search: Search) -> None:
        super().__init__(executor)
        self._search, self._best, self._ended = search, search.settings.x0, False
        shots = search.shots
        if len(good := np.flatnonzero(np.isfinite(shots.values))):
            executor.guard.refuge = search.settings.setting(
                search.nearest_safe(shots.points[good[-1]])
            )
        self._states: list[tuple[int, dict[str, Any]]] = []  # with the evaluations behind each
        self._milestone: tuple[int, ...] | None = None
        self._next_checkpoint = 0
        self.start = {"num_points": search.settings.evaluations - search.evaluations, KEY: {}}

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self._search.evaluations

    def best(self) -> Array:
        with contextlib.suppress(Exception):  # `allowed` itself may be what failed.
            if not self._ended:
                return self._search.best_measured(self.executor.shooter.latest)
        return self._best

    def ask(self) -> MsgGenerator[list[Request]]:
        search, rig, self._ended = self._search, self.executor.rig, False
        yield from self._checkpoint()
        requests = yield from self.engine.compute(search.ask)
        yield from self._checkpoint()
        if not requests:
            result = yield from self.engine.compute(search.result)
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
        yield from self.engine.compute(lambda: search.tell(taken))
        if search.position.generation != generation:
            yield from self.executor.streams.write("generations", vars(search.generations[-1]))

    def forget(self, count: int) -> MsgGenerator[None]:
        old, kept = self._search, self.evaluations - count
        self._states = [(told, state) for told, state in self._states if told <= kept]
        self._search = yield from self.engine.compute(
            lambda: resumed(old.settings, old.shots[:kept], self._states[-1][1])
        )
        self._search.run = old.run
        self._search.generations = [g for g in old.generations if g.evaluations <= kept]

    def _checkpoint(self) -> MsgGenerator[None]:
        search, shooter = self._search, self.executor.shooter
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
        yield from self.executor.streams.write("checkpoints", fields)
