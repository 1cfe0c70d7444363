"""Readings that must keep to a range, such as a loss monitor's."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from focal_orch._keywords import name_of
from focal_orch.search._bounds import span

Limits = dict[str, list[float | None]]  # by field, with None for an open end


def checked_limits(given: Any, fields: Mapping[str, Any] | None) -> Limits | None:
    """As plain JSON. The devices' `fields` are None if not all are known before a trigger."""
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(f"limits must be a dictionary of (low, high) by field, not {given!r:.60}")
    limits = {}
    numeric = [name for name, key in (fields or {}).items() if _is_numeric(key)]
    for key, pair in (given or {}).items():
        if (field := name_of(key)) not in numeric and fields is not None:
            raise ValueError(
                f"limits names {field!r}, which is not one of the devices' numeric fields: "
                f"{', '.join(numeric)}. Its device must be among the detectors."
            )
        ends = list(pair) if isinstance(pair, list | tuple | np.ndarray) else []
        numbers = len(ends) == 2 and all(isinstance(end, Real | None) for end in ends)
        low, high = _ends(ends) if numbers else (np.nan, np.nan)
        if not (low <= high and low < np.inf and high > -np.inf):
            raise ValueError(
                f"the limits of {field} must be (low, high), with None for an open end, "
                f"not {pair!r:.60}"
            )
        limits[field] = [end if np.isfinite(end) else None for end in (low, high)]
    return limits or None


def tighter(first: Limits | None, second: Limits | None) -> Limits | None:
    """The limits that keep to both."""
    both: dict[str, Any] = {}
    for field, ends in *(first or {}).items(), *(second or {}).items():
        lows, highs = zip(_ends(ends), both.get(field, (-np.inf, np.inf)), strict=True)
        both[field] = max(lows), min(highs)
    return checked_limits(both, None)


def breach(limits: Limits | None, readings: Mapping[str, Any]) -> tuple[str, bool]:
    """What is wrong with these readings, if anything, and whether one is beyond its limits."""
    unknown = ""
    for field, ends in (limits or {}).items():
        low, high = _ends(ends)
        try:
            values = np.asarray(readings[field], float).ravel()
        except (KeyError, TypeError, ValueError):
            values = np.array([np.nan])
        for value in values[(values < low) | (values > high)]:
            return f"{field}: {value:.12g} is outside its limits {span(low, high)}", True
        if np.isnan(values).any():
            unknown = f"{field}: it gave no number to hold against its limits"
    return unknown, False


def _ends(pair: list[Any]) -> tuple[float, float]:
    low, high = pair
    return -np.inf if low is None else float(low), np.inf if high is None else float(high)


def _is_numeric(key: Mapping[str, Any]) -> bool:
    return key["dtype"] != "string" and not key.get("external")
