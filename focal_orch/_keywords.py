"""Users' keywords: numbers in a range, and values per control, in order or by name."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
PerControl = ArrayLike | Mapping[Any, float]

MAX_CONTROLS = 1024
MAX_BURST = 100_000  # shots in one table
_LISTED = 12  # names in a message


@dataclass(frozen=True)
class Controls:
    count: int
    names: tuple[str, ...] | None = None

    @staticmethod
    def named(count: int, names: Any) -> Controls:
        if names is None:
            return Controls(count)
        listed = as_list(names)
        texts = all(isinstance(name, str) and name for name in listed)
        if not texts or len(listed) != count or isinstance(names, set | frozenset):
            raise ValueError(f"names must list a text for each of {count} controls, in order")
        for name in (name for name in listed if listed.count(name) > 1):
            raise ValueError(f"names has {name!r} twice")
        return Controls(count, tuple(map(str, listed)))

    def label(self, control: int | np.integer) -> str:
        return self.names[control] if self.names else f"control {control}"

    def entries(self, keyword: str, value: Any) -> list[Any]:
        """One for each control; None for those that a dictionary leaves out."""
        if not isinstance(value, Mapping):
            try:
                return list(np.broadcast_to(np.array(value, object), self.count))
            except ValueError:
                raise ValueError(
                    f"{keyword} must be one value, or one for each of {self.count} controls"
                ) from None
        if self.names is None:
            raise ValueError(f"{keyword} is given by name, and the controls have none. Give names=")
        by_name = {name_of(key): entry for key, entry in value.items()}
        for name in (name for name in by_name if name not in self.names):
            close = "".join(f"; try {c!r}" for c in difflib.get_close_matches(name, self.names, 1))
            raise ValueError(
                f"{keyword} names {name!r}, which is not a control{close}. The controls are "
                + self.listed([True] * self.count)
            )
        return [by_name.get(name) for name in self.names]

    def numbers(self, keyword: str, value: Any, default: Any) -> Array:
        """With the `default`, a number or one per control, wherever None or nothing is given."""
        entries, numbers = self.entries(keyword, value), np.full(self.count, default, float)
        try:
            for i in (i for i, entry in enumerate(entries) if entry is not None):
                numbers[i] = float(entries[i])
        except (TypeError, ValueError):
            raise ValueError(
                f"{keyword} must be a number, or one for each of {self.count} controls"
            ) from None
        return numbers

    def periods(self, given: Any) -> Array:
        periods = self.numbers("period", given, 0.0)
        if not np.all(np.isfinite(periods) & (periods >= 0)):
            raise ValueError("period must be positive, or None for a control that is not periodic")
        return periods

    def units(self, given: Any, default: Any = None) -> tuple[str, ...] | None:
        both = zip(self.entries("units", given), self.entries("units", default), strict=True)
        units = [(known or "") if unit is None else unit for unit, known in both]
        if not all(isinstance(unit, str) for unit in units):
            raise ValueError(f"units must be text, not {given!r:.60}")
        return tuple(map(str, units)) if any(units) else None

    def listed(self, marked: Any) -> str:
        """Those that are marked true."""
        labels = [self.label(control) for control in np.flatnonzero(marked)]
        return ", ".join(labels[:_LISTED]) + ", …" * (len(labels) > _LISTED)


def as_list(given: Any) -> list[Any]:
    """A text or a number stands for a list of one."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def name_of(key: Any) -> str:
    """A device may stand for its name."""
    return str(getattr(key, "name", key))


def read_start(x0: Any, names: Any = None, default: Array | None = None) -> tuple[Array, Controls]:
    """The start and its controls. A dictionary's keys name those that have no `names`."""
    if isinstance(x0, Mapping) and (x0 or names is not None):
        names = [name_of(key) for key in x0] if names is None else as_list(names)
        controls = Controls.named(len(names) if default is None else len(default), names)
        x0 = controls.numbers("x0", x0, np.nan if default is None else default)
        if np.isnan(x0).any():
            raise ValueError(f"x0 has no value for {controls.listed(np.isnan(x0))}")
    try:
        start = np.array(x0, float)
    except (TypeError, ValueError):
        raise ValueError("x0 must be a list of numbers, one per control") from None
    if start.ndim != 1 or not 1 <= len(start) <= MAX_CONTROLS:
        raise ValueError(
            f"x0 must list from 1 to {MAX_CONTROLS:,} controls, and has the shape {start.shape}"
        )
    for i in np.flatnonzero(~np.isfinite(start)):
        raise ValueError(f"x0 must be finite, and x0[{i}] is {start[i]}")
    return start, Controls.named(len(start), names)


def whole_number(name: str, value: Any, low: int, high: float = np.inf) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or not low <= int(value) <= high:
        span = f"from {low} to {high:,}" if high < np.inf else f"of at least {low}"
        over = ", which is over the limit" * (is_whole and value > high)
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}{over}")
    return int(value)


def real_number(name: str, value: Any, low: float, high: float, closed: bool = False) -> Any:
    if value is None:
        return None
    number = float(value) if isinstance(value, Real) else np.nan
    if not (low <= number <= high if closed else low < number < high):
        span = f"from {low} to {high}" if closed else f"above {low} and below {high}"
        raise ValueError(f"{name} must be a number {span}, not {value!r}")
    return number
