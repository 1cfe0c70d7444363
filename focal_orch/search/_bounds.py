"""The ways of writing bounds, and a start that must lie within them."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from focal_orch._keywords import Controls
from focal_orch._space import Array

Bounds = tuple[Array, Array]

_HAIR = 1e-5  # of a control's range: what a readback may stray past a bound
_ROUNDING = 1e-6  # of a value, which may have been through single precision
_INDIVISIBLE = 1e-13  # of a value
_SPELLINGS = (
    "bounds must be (low, high), each a number or one per control; or a list with a (low, high) "
    "for each control; or a dictionary of those by name"
)


def read_bounds(given: Any, controls: Controls, start: Array) -> Bounds:
    """The lows and the highs, with infinities for open ends."""
    low, high = _read(list(given) if isinstance(given, Iterator) else given, controls, start)
    for i in np.flatnonzero(~_ordered(low, high)).tolist():
        raise ValueError(
            f"bounds need low < high, or both equal to hold a control, and {controls.label(i)} "
            f"has {span(low[i], high[i])}"
        )
    # A range that floating point cannot divide holds its control too.
    return low, np.where(np.abs(high - low) < _INDIVISIBLE * np.abs(low), low, high)


def within(start: Array, low: Array, high: Array, controls: Controls) -> Array:
    """The start, with held controls at their values and rounding errors taken off."""
    for i in np.flatnonzero(_outside(start, low, high) & (low < high)).tolist():
        raise ValueError(
            f"x0[{i}] = {start[i]:.12g} is outside its bounds {span(low[i], high[i])}. "
            f"Move the start of {controls.label(i)}, or widen them."
        )
    return np.clip(start, low, high)


def span(low: float, high: float) -> str:
    return f"({low:.12g}, {high:.12g})"


def _read(given: Any, controls: Controls, start: Array) -> Bounds:
    if given is None:
        return _sides((None, None), controls)
    if hasattr(given, "lb") and hasattr(given, "ub"):  # SciPy's Bounds
        return _sides((given.lb, given.ub), controls)
    if isinstance(given, Mapping):
        pairs = [(None, None) if p is None else p for p in controls.entries("bounds", given)]
        for i in (i for i, pair in enumerate(pairs) if not _is_pair(pair)):
            raise ValueError(
                f"the bounds of {controls.label(i)} must be (low, high), not {pairs[i]!r:.60}. "
                "To hold it, give the same value twice."
            )
        return _pairs(pairs, controls)
    try:
        rows = list(given)
    except TypeError:
        raise ValueError(_SPELLINGS) from None
    if rows and all(map(_is_pair, rows)):
        if len(rows) == controls.count == 2:
            return _two_by_two(given, controls, start)
        return _pairs(rows, controls)
    if len(rows) != 2:
        raise ValueError(_SPELLINGS)
    return _sides(rows, controls)


def _two_by_two(given: Any, controls: Controls, start: Array) -> Bounds:
    """Two pairs for two controls may be the lows and the highs, or one pair for each."""
    sides, pairs = _sides(given, controls), _pairs(given, controls)
    of_tuples = all(isinstance(row, tuple) for row in given)
    if np.array_equal(sides, pairs) or (isinstance(given, tuple) and not of_tuples):
        return sides
    scipys = of_tuples and isinstance(given, list)
    first, second = (pairs, sides) if scipys else (sides, pairs)
    fits = [not _outside(start, *reading).any() for reading in (first, second)]
    if not _sensible(*second):
        return first
    # A reading that holds a control away from its start is not what was meant.
    if not _sensible(*first) or (fits == [False, True] and np.equal(*first).any()):
        return second
    if fits == [True, False] or (scipys and fits != [False, True]):
        return first
    low, high = chosen = second if fits == [False, True] else first
    (a, b), (c, d) = np.array(pairs).T.tolist()
    warnings.warn(
        f"These bounds can be read two ways. They are taken to keep {controls.label(0)} in "
        f"{span(low[0], high[0])} and {controls.label(1)} in {span(low[1], high[1])}. For the lows "
        f"and then the highs, write ([{a:g}, {b:g}], [{c:g}, {d:g}]). For a pair per control, "
        f"write [({a:g}, {b:g}), ({c:g}, {d:g})]. Bounds by name leave no doubt either: "
        "{name: (low, high)}.",
        stacklevel=2,
    )
    return chosen


def _sides(sides: Any, controls: Controls) -> Bounds:
    low, high = sides
    return controls.numbers("bounds", low, -np.inf), controls.numbers("bounds", high, np.inf)


def _pairs(pairs: Any, controls: Controls) -> Bounds:
    return _sides(zip(*pairs, strict=True), controls)


def _is_pair(entry: Any) -> bool:
    return not isinstance(entry, str | Mapping) and np.array(entry, object).shape == (2,)


def _ordered(low: Array, high: Array) -> Array:
    return (low < high) | ((low == high) & np.isfinite(low))


def _sensible(low: Array, high: Array) -> bool:
    return bool(_ordered(low, high).all() and (low < high).any())


def _outside(start: Array, low: Array, high: Array) -> Array:
    """By more than a rounding error."""
    with np.errstate(invalid="ignore"):
        width, size = high - low, np.abs(start)
    hair = np.where(np.isfinite(width), _HAIR * width, _ROUNDING) + _ROUNDING * size
    return (start < low - hair) | (start > high + hair)
