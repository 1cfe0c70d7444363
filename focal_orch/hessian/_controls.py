"""What a result says of each control, by its name."""

from typing import Any

import numpy as np

from focal_orch._keywords import Controls
from focal_orch._space import Array

from ._figures import Figures

LISTABLE = 12  # controls, which a table or a corner plot can list
SIGMAS = 3.5  # by which an entry must stand above its error to count as measured


def named(result: Figures) -> Controls:
    return Controls(len(result.matrix), result.names)


def held(result: Figures) -> Array:
    """Which controls never moved, and so have neither curvature nor error."""
    errors = 0 if result.stderr is None else result.stderr
    return np.count_nonzero(np.abs(result.matrix) + errors, axis=1) == 0


def curved(result: Figures) -> Array:
    """Along which controls, each moved alone, a curvature of either sign was measured."""
    noise = 0 if result.stderr is None else SIGMAS * np.diag(result.stderr)
    return np.abs(np.diag(result.matrix)) > noise


def units_of(result: Figures) -> tuple[str, ...]:
    """A control with no unit and a period of 2π is in radians."""
    given = result.units or ("",) * len(result.period)
    radians = np.isclose(result.period, 2 * np.pi) & (result.scales is None)
    return tuple(unit or "rad" * bool(phase) for unit, phase in zip(given, radians, strict=True))


def moving_units(result: Figures) -> set[str]:
    """Those of the controls that were not held."""
    units = units_of(result)
    return {unit for unit, still in zip(units, held(result), strict=True) if not still} or {*units}


def units_differ(result: Figures) -> bool:
    return result.units is not None and len(moving_units(result)) > 1


def usual_loss(result: Figures) -> tuple[float, bool]:
    """A loss to quote tolerances for, and whether it is 1% of the signal.

    That means nothing for a signal near zero, or on a vast offset. The survey's depth serves then.
    """
    size, depth = abs(result.signal), 0.0
    if result.measured is not None and len(result.measured):
        depth = float(np.quantile(np.abs(result.measured - result.signal), 0.9))
    if depth > 0 and not depth / 3 < size < 1000 * depth:
        return float(10 ** np.round(np.log10(depth / 10))), False
    return (0.01 * size, True) if 0 < size < np.inf else (1.0, False)


def offsets(curvature: Any, stderr: Any, loss: float) -> Array:
    """Those that cost a loss: the estimate, and the ends of its range at two standard errors."""
    ends = np.stack([curvature, curvature + 2 * stderr, curvature - 2 * stderr], axis=-1)
    return np.sqrt(np.divide(2 * loss, ends, out=np.full_like(ends, np.inf), where=ends > 0))


def control_offsets(result: Figures, loss: float) -> Array:
    found = offsets(np.diag(result.matrix), np.diag(np.asarray(result.stderr)), loss)
    # Half a turn is as wrong as a periodic control can be.
    found[found > np.where(result.period > 0, result.period / 2, np.inf)[:, None]] = np.inf
    found[held(result)] = np.nan
    return found
