"""Whatever the user has at hand, as the things that plots need."""

import copy
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from focal_orch._runs import (
    History,
    StoredRun,
    generations,
    read_history,
    signal_name,
    stored_result,
    wavelengths,
)
from focal_orch._runs._kinds import SCRIPTS, any_run, kind_of
from focal_orch._runs._recover import recover_hessian
from focal_orch._shots import ASIDES, CENTRE, FINAL, HOME, START, Shots
from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.hessian._controls import moving_units
from focal_orch.hessian._scaling import leading
from focal_orch.search import Focal
from focal_orch.search._focal import search_of
from focal_orch.search._generation import Generation
from focal_orch.search._settings import Settings

_SIMULATIONS = {"shg": "SHG"}
_NAMED = 36  # characters of controls' names that a title has room for


class NothingToShow(ValueError):
    """The run or result lacks what was asked for. A report leaves that plot out."""


class Subject:
    """A result, a `Focal` or a stored run. Each part is read when it is first needed.

    A bare result may come with the `shots` that it was fitted to, and its signal's name and unit.
    """

    def __init__(
        self,
        source: Any,
        shots: Shots | None = None,
        signal_name: str = "Signal",
        signal_unit: str = "",
    ) -> None:
        self.signal_name, self._signal_unit = signal_name, signal_unit
        self._source, self._shots = source, shots
        self.has_search = not isinstance(source, HessianResult)
        self.run: StoredRun | None = None
        if isinstance(source, StoredRun):
            self.run = source
        elif hasattr(source, "documents") or hasattr(source, "structure_family"):
            self.run = any_run(source)
        elif not (isinstance(source, HessianResult | Focal) or _is_generations(source)):
            raise TypeError(
                "expected a HessianResult, a Focal, or a run from a catalog such as "
                f"store.catalog[uid], not {source!r:.60}"
            )
        self.kind = kind_of(self.run.start) if self.run else "search"

    @staticmethod
    def of(source: Any) -> "Subject":
        return source if isinstance(source, Subject) else Subject(source)

    @cached_property
    def chain(self) -> list[StoredRun]:
        """A lock's goes on to its last run, as the night is one story."""
        assert self.run is not None
        return (self.run.latest() if self.kind == "lock" else self.run).chain()

    @cached_property
    def history(self) -> History:
        if self.run and self.kind != "search":
            raise NothingToShow(f"run {self.run.uid[:8]} is a {self.kind} run, not a search")
        return read_history(self.run)

    @cached_property
    def result(self) -> HessianResult:
        """As it was stored; for a run that never got that far, what its shots give."""
        if isinstance(self._source, HessianResult):
            return self._source
        if isinstance(self._source, Focal):
            return self._source.result()
        if self.run is None:
            raise TypeError("this needs one result or run, not a list")
        if self.final is not None:
            return self.final
        if not len(self.history.shots):
            raise NothingToShow(f"run {self.run.uid[:8]} has no shots")
        return recover_hessian(self.run)

    @cached_property
    def final(self) -> HessianResult | None:
        """The result that a run ended with. It takes no fit."""
        return stored_result(self.run) if self.run else None

    @cached_property
    def system(self) -> str:
        """What was measured, in a few words."""
        if isinstance(self._source, HessianResult):
            return system_name(self.signal_name, self._source.names, len(self._source.optimum))
        if self.run is None and not isinstance(self._source, Focal):
            return ""
        kind = self.setting("_simulation")
        if self.run and self.kind in SCRIPTS:
            entry = self.run.entry
            if kind:
                return f"Simulated {_SIMULATIONS.get(kind, kind)}"
            return system_name(signal_name(entry), entry["controls"], len(entry["controls"]))
        settings = (self.run or search_of(self._source)).settings
        if kind:
            shapes = f" in {_counted(len(settings.x0), 'shape')}" * bool(settings.basis)
            controls = _counted(len(settings.real.x0))
            return f"Simulated {_SIMULATIONS.get(kind, kind)}, {controls}{shapes}"
        signal = signal_name(self.run.entry) if self.run else "Signal"
        return system_name(signal, settings.names, len(settings.x0))

    def real(self) -> "Subject":
        """Itself, or with a basis, a twin whose result has only the real controls' optimum."""
        found = self.result
        if not (basis := vars(found)["_run"].get("settings", {}).get("basis")):
            return self
        real, twin, nm = Settings.from_json(basis["controls"]), copy.copy(self), None
        if self.run:
            nm = wavelengths(self.history.configuration, self.run.entry["controls"], len(real.x0))
        twin.system, twin.control_unit = self.system, shared_unit(real.units, real.period)
        own: dict[str, Any] = {name: getattr(real, name) for name in ("names", "units", "period")}
        own |= dict.fromkeys(["optimum_stderr", "stderr", "scales", "_embedding"])
        own |= {"optimum": found.setting, "matrix": np.eye(len(real.x0)), "wavelengths": nm}
        twin.result = replace(found, _run={}, **own)
        return twin

    def leading(self) -> "Subject":
        """Itself, or where the controls' units differ, the same with its result scaled."""
        if (result := leading(self.result)) is self.result:
            return self
        twin = copy.copy(self)
        twin.result = result
        return twin

    @cached_property
    def shots(self) -> Shots | None:
        if isinstance(self._source, Focal):
            return search_of(self._source).shots
        return self.history.shots if self.run else self._shots

    @cached_property
    def all_generations(self) -> dict[str, Array]:
        if not self.has_search:
            raise TypeError("a result has no record of its search; give the run or the Focal")
        if self.run is not None:
            columns = generations(self.history)
        else:
            rows = getattr(self._source, "generations", self._source)
            names = [field.name for field in fields(Generation)]
            columns = {name: np.array([getattr(row, name) for row in rows]) for name in names}
        if not len(columns.get("stage", ())):
            raise NothingToShow("the search has not finished a generation")
        return columns

    @cached_property
    def generations(self) -> dict[str, Array]:
        """Those of the stages, without the checks between them."""
        columns = self.all_generations
        if not (rows := ~np.isin(columns["stage"], ASIDES)).any():
            raise NothingToShow("the search has not finished a generation")
        return {name: column[rows] for name, column in columns.items()}

    @cached_property
    def at_best(self) -> tuple[Array, Array]:
        """The numbers and signals of the shots at the best setting so far."""
        if (shots := self.shots) is None:
            return np.empty(0), np.empty(0)
        rows = np.flatnonzero(
            (shots.roles == CENTRE)
            & np.isin(shots.stages, ["sweep", "focus", "reference", START, FINAL])
        )
        return rows + 1, shots.values[rows]

    @cached_property
    def climb(self) -> dict[str, Array]:
        stages = self.generations["stage"]
        rows = stages == ("climb" if "climb" in stages else HOME)
        if not rows.any():
            raise NothingToShow("the search has no climb")
        return {name: column[rows] for name, column in self.generations.items()}

    @cached_property
    def control_unit(self) -> str:
        """The unit that all controls share, if it is known. A search need have no result yet."""
        if isinstance(self._source, HessianResult):
            units = moving_units(self._source)
            return units.pop() if len(units) == 1 else ""
        if self.run is None and not isinstance(self._source, Focal):
            return ""
        settings = (self.run or search_of(self._source)).settings
        return shared_unit(settings.units, settings.period)

    @cached_property
    def signal_unit(self) -> str:
        return self.run.unit(self.run.entry["objective"]) if self.run else self._signal_unit

    def setting(self, suffix: str) -> Any:
        """The devices' recorded setting whose name ends so, or None."""
        for device in self.run.configuration.values() if self.run else ():
            for name, value in device.items():
                if name.endswith(suffix):
                    return value
        return None


def _is_generations(source: Any) -> bool:
    """The live plots have only these of a run."""
    return isinstance(source, list) and all(isinstance(row, Generation) for row in source)


def system_name(signal: str, names: Sequence[str] | None, count: int) -> str:
    listed = ", ".join(names or ())
    return f"{signal} against {listed if 0 < len(listed) <= _NAMED else _counted(count)}"


def _counted(count: int, what: str = "control") -> str:
    return f"{count} {what}{'s' * (count != 1)}"


def shared_unit(units: Sequence[str] | None, period: Any) -> str:
    if units and any(units):
        return units[0] if len(set(units)) == 1 else ""
    return "rad" if np.allclose(period, 2 * np.pi) else ""
