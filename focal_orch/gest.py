"""The search as a gest-api generator. It needs the extra `gest`."""

import math
import warnings
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from focal_orch._extras import require
from focal_orch._keywords import PerControl, read_start, whole_number
from focal_orch._shots import Outcome
from focal_orch.hessian import HessianResult
from focal_orch.search._focal import checked, new_search
from focal_orch.search._motors import refuse_moves
from focal_orch.search._search import Search
from focal_orch.search._settings import Options

if not TYPE_CHECKING:
    require("gest_api", "gest")

from gest_api.generator import Generator
from gest_api.vocs import VOCS, ContinuousVariable, MaximizeObjective, MinimizeObjective

__all__ = ["FocalGenerator"]


@dataclass
class _Request:
    """A point whose value the search waits for, and the workers that were given it."""

    id: int
    point: list[float]
    generation: int
    out: int = 0
    values: list[float] = field(default_factory=list)  # the good ones


class FocalGenerator(Generator):
    """`focal_orch.Focal` behind gest-api's `suggest` and `ingest`.

    `vocs` gives the bounds and the direction: continuous variables, one objective to maximise or
    minimise, and no constraints. `x0` lists the start in the variables' order, or by name. It
    defaults to each variable's default value, or else the middle of its domain. The other keywords
    are `Focal`'s.

    Results may come in any order. The search goes in batches, and needs all of one to choose the
    next. Workers that a batch cannot occupy repeat its unfinished points, within the budget.
    Repeats that arrive in time are averaged. Unless `population` is given, a first call for k
    points rounds it up to a multiple of k.
    """

    returns_id = True

    def __init__(
        self,
        vocs: VOCS,
        *,
        evaluations: int,
        x0: PerControl | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(vocs)
        for name in options.keys() & {"bounds", "maximize", "names"}:
            raise TypeError(f"the VOCS sets {name}, so drop that keyword")
        refuse_moves(options)
        self.vocs = vocs
        ((self._objective, goal),) = vocs.objectives.items()
        variables = vocs.variables.values()
        options["names"] = vocs.variable_names
        if x0 is None or isinstance(x0, Mapping):
            defaults = [
                sum(v.domain) / 2 if v.default_value is None else v.default_value for v in variables
            ]
            x0 = read_start(x0 or {}, vocs.variable_names, np.array(defaults))[0]
        if np.shape(x0) != (len(variables),):
            raise ValueError(f"x0 must list a number for each of {len(variables)} variables")
        options["bounds"] = tuple(np.transpose(vocs.bounds))
        options["maximize"] = isinstance(goal, MaximizeObjective)
        settings = checked(x0, evaluations, options)
        self._search = new_search(settings)
        self._population_is_ours = not (options.get("population") or options.get("parents"))
        self._budget = settings.evaluations
        self._next_id = 0  # and so the number of points suggested
        self._requests: deque[_Request] = deque()  # in the order that the search takes values
        self._awaited: dict[int, _Request] = {}

    def _validate_vocs(self, vocs: VOCS) -> None:
        goals = list(vocs.objectives.values())
        if len(goals) != 1 or not isinstance(goals[0], MaximizeObjective | MinimizeObjective):
            raise ValueError("FOCAL needs exactly one objective, to maximise or to minimise")
        if vocs.constraints:
            raise ValueError("FOCAL takes no constraints, only the variables' domains")
        for name, variable in vocs.variables.items():
            plain = type(variable) is ContinuousVariable
            if not plain or np.dtype(variable.dtype or float).kind != "f":
                raise ValueError(f"FOCAL needs continuous scalar variables, and {name} is not one")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Exactly `num_points` points, or a ValueError if the search or the budget ends first.

        By default, the rest of the batch. That is empty while its results are awaited, and once
        the search is over.
        """
        wanted = None if num_points is None else whole_number("num_points", num_points, 0)
        if wanted and wanted > 1 and not self._next_id:
            self._suit(wanted)
        room = self._budget - self._next_id
        asked = self._search.ask()
        self._drop_stale()
        ready = asked[len(self._requests) :]
        count = len(ready) if wanted is None else wanted
        if count and not (room and (len(ready) or self._requests)):
            raise ValueError("the search is over; its Hessian is in result()")
        if count > room:
            raise ValueError(
                f"the search is over but for {room} of its evaluations, and so cannot suggest "
                f"{count} points. Its Hessian is in result()."
            )
        generation, setting = self._search.position.generation, self._search.settings.setting
        new = [_Request(r.id, setting(r.point).tolist(), generation) for r in ready[:count]]
        self._requests.extend(new)
        points = [self._hand_out(request) for request in new]
        while len(points) < count:
            unfinished = (request for request in self._requests if not request.values)
            points.append(self._hand_out(min(unfinished, key=lambda request: request.out)))
        if repeats := count - len(new):  # The search must plan for what they leave of the budget.
            left = self._search.settings.evaluations - repeats
            self._search.settings = replace(self._search.settings, evaluations=left)
        return points

    def generate(self, n_candidates: int) -> list[dict[str, Any]]:
        """`suggest`, under the name by which `AsynchronousXopt` calls it."""
        return self.suggest(n_candidates)

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take in results. An objective of None or NaN marks a bad reading, as does `xopt_error`.

        A result without ``_id`` is matched by its variables. FOCAL cannot use a point that it did
        not suggest, and leaves that out with a warning.
        """
        awaited, values = dict(self._awaited), []
        for result in results:
            failed = result.get("xopt_error") in (True,)
            if self._objective not in result and not failed:
                raise ValueError(f"a result lacks the objective {self._objective!r}")
            number = result.get("_id")
            if number is None or number != number:  # A table has NaN for a missing one.
                point = [result.get(name) for name in self.vocs.variable_names]
                number = next((i for i, known in awaited.items() if known.point == point), None)
                if number is None:
                    continue
            if (request := awaited.pop(number, None)) is None:
                raise ValueError(f"no point with the _id {number!r} awaits a result")
            value = None if failed else result[self._objective]
            values.append((request, math.nan if value is None else float(value)))
        self._awaited = awaited
        for request, value in values:
            request.out -= 1
            request.values += [value] * math.isfinite(value)
        while self._requests and (self._requests[0].values or not self._requests[0].out):
            request = self._requests.popleft()
            self._search.tell(Outcome(request.id, float(np.mean(request.values or [math.nan]))))
            self._drop_stale()
        if foreign := len(results) - len(values):
            warnings.warn(f"left out {foreign} points that FOCAL did not suggest", stacklevel=2)

    def result(self) -> HessianResult:
        """The optimum and the Hessian so far, with the controls in the variables' order."""
        return self._search.result()

    def _drop_stale(self) -> None:
        """A batch is cut short when only the shots for the last check are left."""
        if self._requests and self._requests[0].generation != self._search.position.generation:
            self._requests.clear()

    def _suit(self, workers: int) -> None:
        """Begin again with batches that keep this many workers busy. A given population stays."""
        settings = replace(self._search.settings, workers=workers)
        if self._population_is_ours:
            size = workers * math.ceil(settings.population / workers)
            settings = replace(settings, population=size, parents=size // 2)
        self._search = Search(settings)

    def _hand_out(self, request: _Request) -> dict[str, Any]:
        number, self._next_id = self._next_id, self._next_id + 1
        self._awaited[number] = request
        request.out += 1
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        variables = dict(zip(self.vocs.variable_names, request.point, strict=True))
        return variables | constants | {"_id": number}
