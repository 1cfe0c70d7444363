"""The keywords that say how controls move, in the form in which they are stored."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from focal_orch._keywords import Controls
from focal_orch._space import Array

from ._bounds import Bounds


def read_max_move(given: Any, controls: Controls) -> tuple[float | None, ...] | None:
    longest = controls.numbers("max_move", given, np.inf)
    if not np.all(longest > 0):
        raise ValueError("max_move must be positive")
    stored = tuple(length if length < np.inf else None for length in longest.tolist())
    return stored if any(stored) else None


def read_approach(
    given: Any, controls: Controls, start: Array, bounds: Bounds
) -> tuple[float, ...] | None:
    low, high = bounds
    run_ups = controls.numbers("approach", given, 0.0) * (low < high)
    if (long := ~(np.abs(run_ups) < (high - low) / 2) & (run_ups != 0)).any():
        raise ValueError(
            f"approach must be a distance of less than half the range of {controls.listed(long)}"
        )
    if (
        tight := (start < low + run_ups) & (run_ups > 0) | (start > high + run_ups) & (run_ups < 0)
    ).any():
        raise ValueError(
            f"the start of {controls.listed(tight)} is too near its bound for the run-up of "
            "approach. Approach from the other side or by less, or widen the bounds."
        )
    return tuple(run_ups.tolist()) if run_ups.any() else None


def read_log(options: Mapping[str, Any], controls: Controls, start: Array) -> Array:
    """Which controls go by their logarithms: names, places, or a True or False for each."""
    given = options.get("log", False)
    if not isinstance(given, Mapping | bool | np.bool_):
        listed = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        if not listed or all(isinstance(entry, bool | np.bool_) for entry in listed):
            given = listed or False
        elif all(isinstance(entry, Integral) for entry in listed):
            if not all(0 <= entry < controls.count for entry in listed):
                raise ValueError(f"log must list names, or places from 0 to {controls.count - 1}")
            given = np.isin(range(controls.count), listed)
        else:
            given = dict.fromkeys(listed, True)
    log = controls.numbers("log", given, 0.0) != 0
    if (barred := log & (start <= 0)).any():
        raise ValueError(f"log needs a start above 0, which {controls.listed(barred)} lacks")
    for keyword, default in ("period", 0.0), ("max_step", np.inf):
        if (
            barred := log & (controls.numbers(keyword, options.get(keyword), default) != default)
        ).any():
            raise ValueError(f"{controls.listed(barred)} cannot have both log and a {keyword}")
    return log


def refuse_moves(options: Mapping[str, Any]) -> None:
    for name in (name for name in ("max_move", "approach") if options.get(name) is not None):
        raise ValueError(f"{name} needs the shots taken in order, which workers do not do")
