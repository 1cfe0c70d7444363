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
from focal_orch._shots import ASIDES, CENTRE, FINAL, HOME, START, TARGET, Shots
from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.hessian._controls import moving_units
from focal_orch.hessian._figures import is_rough
from focal_orch.hessian._scaling import leading
from focal_orch.search import Focal
from focal_orch.search._focal import search_of
from focal_orch.search._generation import Generation
from focal_orch.search._settings import Settings

_ON_THE_BEST = "sweep", "focus", "reference", START, TARGET, FINAL  # stages, by their centres
_NAMED = 36  # characters of controls' names that a title has room for


class NothingToShow(ValueError):
    """The run or result lacks what was asked for. A report leaves that plot out."""


class Subject:
    """A result, a `Focal` or a stored run. Each part is read when it is first needed.

    A bare result may come with the `shots` that it was fitted to, and its signal's name and unit.
    The live plots have only a list of generations.
    """

    settings: Settings | None = None  # of the search or the lock, where there was one

    def __init__(
        self,
        source: Any,
        shots: Shots | None = None,
        signal_name: str = "Signal",
        signal_unit: str = "",
    ) -> None:
        self.signal_name, self.signal_unit, self._source = signal_name, signal_unit, source
        self.has_search, self.kind = not isinstance(source, HessianResult), "search"
        self.run: StoredRun | None = None
        if isinstance(source, HessianResult):
            self.result, self.shots, stored = source, shots, vars(source)["_run"].get("settings")
            self.settings = Settings.from_json(stored) if stored else None
        elif isinstance(source, Focal):
            self.settings, self.shots = search_of(source).settings, search_of(source).shots
        elif any(hasattr(source, name) for name in ("entry", "documents", "structure_family")):
            self.run = source if isinstance(source, StoredRun) else any_run(source)
            self.kind = kind_of(self.run.start)
            self.signal_unit = self.run.unit(self.run.entry["objective"])
            self.settings = None if self.kind in SCRIPTS else self.run.settings
        elif not (isinstance(source, list) and all(isinstance(g, Generation) for g in source)):
            raise TypeError(
                "expected a HessianResult, a Focal, or a run from a catalog such as "
                f"store.catalog[uid], not {source!r:.60}"
            )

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
    def simulation(self) -> str:
        """The name of the simulated bench, if it was one."""
        return str(self.setting("_simulation") or "").replace("shg", "SHG")

    @cached_property
    def system(self) -> str:
        """What was measured, in a few words."""
        settings, run = self.settings, self.run
        if self.simulation and settings:
            shapes = f" in {counted(len(settings.x0), 'shape')}" * bool(settings.basis)
            return f"Simulated {self.simulation}, {counted(len(settings.real.x0))}{shapes}"
        if self.simulation:
            return f"Simulated {self.simulation}"
        return system_name(signal_name(run.entry) if run else self.signal_name, *self.controls)

    @property
    def controls(self) -> tuple[Sequence[str] | None, int]:
        """Their names, and how many they are."""
        if self.settings and self.has_search:
            return self.settings.names, len(self.settings.x0)
        if self.run:
            return self.run.entry["controls"], len(self.run.entry["controls"])
        return self.result.names, len(self.result.optimum)

    @property
    def rough(self) -> bool:
        return is_rough(self.result)

    @property
    def doubt(self) -> str:
        reason = "" if self.result.method == "fit" else ": no survey"
        return "" if self.result.trusted else f"not trusted{reason}"

    def real(self) -> "Subject":
        """Itself, or with a basis, a twin whose result has only the real controls' optimum."""
        if not (self.settings and self.settings.basis):
            return self
        found, real, twin, nm = self.result, self.settings.real, copy.copy(self), None
        if self.run:
            nm = wavelengths(self.history.configuration, self.run.entry["controls"], len(real.x0))
        twin.system, twin.control_unit = self.system, shared_unit(real.units, real.period)
        own: dict[str, Any] = {name: getattr(real, name) for name in ("names", "units", "period")}
        own |= dict.fromkeys(["optimum_stderr", "stderr", "scales", "_embedding"])
        own |= {"optimum": found.setting, "matrix": np.eye(len(real.x0)), "wavelengths": nm}
        twin.result = replace(found, _run={}, **own)
        return twin

    def leading(self) -> "Subject":
        """The same, with its result scaled where the controls' units differ."""
        twin = copy.copy(self)
        twin.result = leading(self.result)
        return twin

    @cached_property
    def shots(self) -> Shots | None:
        return self.history.shots if self.run else None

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
        return columns if len(columns.get("stage", ())) else {}

    @cached_property
    def generations(self) -> dict[str, Array]:
        """Those of the stages, without the checks between them."""
        columns = self.all_generations
        if not (rows := ~np.isin(columns.get("stage", []), ASIDES)).any():
            raise NothingToShow("the search has not finished a generation")
        return {name: column[rows] for name, column in columns.items()}

    @cached_property
    def at_best(self) -> tuple[Array, Array]:
        """The numbers and signals of the shots at the best setting so far."""
        if (shots := self.shots) is None:
            return np.empty(0), np.empty(0)
        rows = np.flatnonzero((shots.roles == CENTRE) & np.isin(shots.stages, _ON_THE_BEST))
        return rows + 1, shots.values[rows]

    @cached_property
    def climb(self) -> dict[str, Array]:
        stages = self.generations["stage"]
        if not (rows := stages == ("climb" if "climb" in stages else HOME)).any():
            raise NothingToShow("the search has no climb")
        return {name: column[rows] for name, column in self.generations.items()}

    @cached_property
    def control_unit(self) -> str:
        """The unit that all controls share, if it is known. A search need have no result yet."""
        if self.settings and self.has_search:
            return shared_unit(self.settings.units, self.settings.period)
        return units.pop() if len(units := moving_units(self.result)) == 1 else ""

    def setting(self, suffix: str) -> Any:
        """The devices' recorded setting whose name ends so, or None."""
        devices = self.run.configuration.values() if self.run else ()
        return next((own[name] for own in devices for name in own if name.endswith(suffix)), None)


def system_name(signal: str, names: Sequence[str] | None, count: int) -> str:
    listed = ", ".join(names or ())
    return f"{signal} against {listed if 0 < len(listed) <= _NAMED else counted(count)}"


def counted(count: int, what: str = "control") -> str:
    return f"{count:,} {what}{'s' * (count != 1)}"


def shared_unit(units: Sequence[str] | None, period: Any) -> str:
    if units and any(units):
        return units[0] if len(set(units)) == 1 else ""
    return "rad" if np.allclose(period, 2 * np.pi) else ""
