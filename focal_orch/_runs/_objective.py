"""The signal of a run: a field or a function of the readings, its name, and its value."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from focal_orch._runs._sources import Source
from focal_orch._space import Array

Objective = str | Callable[[Mapping[str, Any]], float] | None

_FUNCTION = "()"  # how the stored name of one ends
_NAMELESS = "<lambda>", "partial", "itemgetter"  # Python's names, which say nothing of a signal
_LONGEST = 40  # characters of a name that is made up


def value_of(objective: Objective, readings: Mapping[str, Any]) -> float:
    if callable(objective):
        return float(objective(readings))
    return float(np.asarray(readings[str(objective)]).item())


def stored_name(objective: Objective, fields: Iterable[str], detectors: Iterable[str]) -> str:
    """A field's name, or ``name()``. A lambda is named after those of the `fields` that it uses."""
    if isinstance(objective, str):
        return objective
    while isinstance(objective, partial) and not hasattr(objective, "__name__"):
        objective = objective.func
    names = getattr(objective, "name", None), getattr(objective, "__name__", None)
    name = next((n for n in names if n and isinstance(n, str)), type(objective).__name__)
    if name in _NAMELESS:
        mentioned = _texts_in(objective)
        name = _function_of([field for field in fields if field in mentioned] or detectors)
    return name + _FUNCTION


def is_function(entry: Mapping[str, Any]) -> bool:
    """Whether the objective of the run with this entry was one, and so is not stored."""
    return bool(entry["objective"].endswith(_FUNCTION))


def signal_name(entry: Mapping[str, Any]) -> str:
    """For a title or an axis."""
    name = entry["objective"].removesuffix(_FUNCTION)
    return _function_of(entry["detectors"]) if _is_nameless(entry) else name


def same_signal(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """As far as two runs' entries can tell."""
    unknown = (_is_nameless(a) and is_function(b) for a, b in [(first, second), (second, first)])
    return first["objective"] == second["objective"] or any(unknown)


def evaluated(objective: Objective, run: Source, rows: Iterable[int]) -> Array:
    """In these rows of a stored run. As in a plan, an error or an infinity is a bad reading."""
    readings, values = _StoredReadings(run), []
    first_error: Exception | None = None
    for readings.row in rows:
        try:
            values.append(value_of(objective, readings))
        except _NotStored as missing:
            raise ValueError(
                f"the objective needs {missing}, which run {run.start['uid'][:8]} did not store "
                f"with its shots. It has {', '.join(readings)}"
                + ". A camera's frames went to a file, and cannot be used."
                * readings.has_files
            ) from None
        except Exception as error:
            first_error = first_error or error
            values.append(np.nan)
    if first_error and not np.isfinite(values).any():
        raise ValueError(
            f"the objective gave no number for any shot of run {run.start['uid'][:8]}. It raised "
            f"{first_error!r}"
        ) from first_error
    return np.where(np.isfinite(values), values, np.nan)


class _NotStored(KeyError):
    pass


class _StoredReadings(Mapping[str, Any]):
    """The devices' values in one `row`. A field is fetched only once it is asked for."""

    def __init__(self, run: Source) -> None:
        self._run, self.row = run, 0
        self._keys = {name: key for name, key in run.keys.items() if not key.get("external")}
        self.has_files = len(self._keys) < len(run.keys)
        self._columns: dict[str, Array] = {}

    def __getitem__(self, field: str) -> Any:
        if field not in self._columns:
            name = field + "_" * (field in ("time", "seq_num"))  # as a catalog renames those
            known = field in self._keys or name in self._keys
            if not (known and (found := self._run.read("primary", [name]))):
                raise _NotStored(field)
            self._columns[field] = found[name]
        value = self._columns[field][self.row]
        return value.item() if isinstance(value, np.generic) else value

    def __iter__(self) -> Iterator[str]:
        return (name for name, key in self._keys.items() if key.get("source") != "focal_orch")

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _is_nameless(entry: Mapping[str, Any]) -> bool:
    """Earlier releases stored Python's name for any function."""
    return is_function(entry) and entry["objective"].removesuffix(_FUNCTION) in _NAMELESS


def _function_of(names: Iterable[str]) -> str:
    name = f"f({', '.join(names)})"
    return name if len(name) <= _LONGEST else "Signal"


def _texts_in(function: Any) -> set[str]:
    """Those that its code holds or refers to. To call it would take made-up readings."""
    values: list[Any] = []
    with contextlib.suppress(TypeError, ValueError):  # It is not written in Python.
        outer = inspect.getclosurevars(function)
        values += [*function.__code__.co_consts, *(function.__defaults__ or ())]
        values += [*outer.nonlocals.values(), *outer.globals.values()]
    names = (getattr(value, "name", value) for value in values)
    return {name for name in names if isinstance(name, str)}
