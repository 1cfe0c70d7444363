"""The keywords that say how controls move, in the form in which they are stored."""

from collections.abc import Mapping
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
    tight = (start < low + run_ups) & (run_ups > 0) | (start > high + run_ups) & (run_ups < 0)
    if tight.any():
        raise ValueError(
            f"the start of {controls.listed(tight)} is too near its bound for the run-up of "
            "approach. Approach from the other side or by less, or widen the bounds."
        )
    return tuple(run_ups.tolist()) if run_ups.any() else None


def refuse_moves(options: Mapping[str, Any]) -> None:
    for name in (name for name in ("max_move", "approach") if options.get(name) is not None):
        raise ValueError(f"{name} needs the shots taken in order, which workers do not do")
