"""The strategy as a gest-api generator. It needs the extra `gest`."""

import warnings
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._extras import require
from focal_orch.hessian import HessianResult
from focal_orch.search import Focal
from focal_orch.search._settings import Options, _whole

if not TYPE_CHECKING:
    require("gest_api", "gest")

from gest_api.generator import Generator
from gest_api.vocs import VOCS, ContinuousVariable, MaximizeObjective, MinimizeObjective

__all__ = ["FocalGenerator"]


class FocalGenerator(Generator):
    """`focal_orch.Focal` behind gest-api's `suggest` and `ingest`.

    `vocs` gives the bounds and the direction: continuous variables, one objective to maximise or
    minimise, and no constraints. `x0` lists the start in the variables' order. It defaults to each
    variable's default value, or else the middle of its domain. The other keywords are `Focal`'s.

    The search goes in batches. A batch's results may come in any order, but all must be in before
    the next batch can be suggested.
    """

    returns_id = True

    def __init__(
        self,
        vocs: VOCS,
        *,
        evaluations: int,
        x0: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(vocs)
        for name in options.keys() & {"bounds", "maximize"}:
            raise TypeError(f"the VOCS sets {name}, so drop that keyword")
        self.vocs = vocs
        ((self._objective, goal),) = vocs.objectives.items()
        variables = vocs.variables.values()
        if x0 is None:
            x0 = [
                sum(v.domain) / 2 if v.default_value is None else v.default_value for v in variables
            ]
        if np.shape(x0) != (len(variables),):
            raise ValueError(f"x0 must list a number for each of {len(variables)} variables")
        options["bounds"] = tuple(np.transpose(vocs.bounds))
        options["maximize"] = isinstance(goal, MaximizeObjective)
        self._search = Focal(x0, evaluations=evaluations, **options)
        self._next_id = 0  # A point's id is the number of values that are told before its own.
        self._awaited: dict[int, list[float]] = {}
        self._early: dict[int, float] = {}  # values that wait for those before them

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
        """Exactly `num_points` points, or a ValueError; by default, the rest of the batch.

        The rest is empty while results are awaited, and once the search is over.
        """
        ready = self._search.ask()[self._next_id - self._search.evaluations :]
        count = len(ready) if num_points is None else _whole("num_points", num_points, 0)
        if count > len(ready):
            raise ValueError(
                f"FOCAL can suggest {len(ready)} more points before it needs their results, not "
                f"{count}. Without num_points, suggest() gives all that it can."
                if len(ready) or self._awaited
                else "the search is over; its Hessian is in result()"
            )
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        points = dict(enumerate(ready[:count].tolist(), self._next_id))
        self._awaited |= points
        self._next_id += count
        return [
            dict(zip(self.vocs.variable_names, point, strict=True)) | constants | {"_id": number}
            for number, point in points.items()
        ]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take in results. An objective of None or NaN marks a bad reading.

        A result without ``_id`` is matched by its variables. FOCAL cannot use a point that it did
        not suggest, and leaves that out with a warning.
        """
        awaited, values = dict(self._awaited), {}
        for result in results:
            if self._objective not in result:
                raise ValueError(f"a result lacks the objective {self._objective!r}")
            if (number := result.get("_id")) is None:
                point = [result.get(name) for name in self.vocs.variable_names]
                if (number := next((i for i, p in awaited.items() if p == point), None)) is None:
                    continue
            if awaited.pop(number, None) is None:
                raise ValueError(f"no point with the _id {number!r} awaits a result")
            value = result[self._objective]
            values[number] = np.nan if value is None else float(value)
        self._awaited = awaited
        self._early |= values
        while self._search.evaluations in self._early:
            self._search.tell(self._early.pop(self._search.evaluations))
        if foreign := len(results) - len(values):
            warnings.warn(f"left out {foreign} points that FOCAL did not suggest", stacklevel=2)

    def result(self) -> HessianResult:
        """The optimum and the Hessian so far, with the controls in the variables' order."""
        return self._search.result()
