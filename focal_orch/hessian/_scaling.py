"""A result in controls that are divided by scales, so that its modes do not depend on units."""

from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._space import Array

from ._controls import SIGMAS, curved, named, units_differ
from ._coordinates import Coordinates, carried
from ._figures import Figures, Result
from ._matrices import norm


def natural_scales(result: Figures) -> Array:
    """Those that put ±1 on the diagonal, where a curvature was measured.

    Any other control gets the scale that makes its error as small as the rest have theirs. It
    then shows as the zero that it is, and its noise does not pass for a mode.
    """
    sizes, known = np.abs(np.diag(result.matrix)), curved(result)
    if result.stderr is not None:
        errors = np.where(np.isfinite(np.diag(result.stderr)), np.diag(result.stderr), sizes)
        typical = np.median(errors[known] / sizes[known]) if known.any() else 0
        sizes = np.where(known, sizes, errors / (typical or 1 / SIGMAS))
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1))


def scaled(result: Result, given: Any) -> Result:
    scales = natural_scales(result) if given is None else named(result).numbers("scales", given, 1)
    if not ((scales > 0) & np.isfinite(scales)).all():
        raise ValueError(f"each of the scales must be a positive number, not {given!r:.60}")
    found = carried(result, Coordinates(np.diag(1 / scales)))
    if found.stderr is not None:
        size = norm(found.matrix)
        found = replace(found, error=norm(found.stderr) / size if size else np.inf)
    scales = scales if result.scales is None else scales * result.scales
    return replace(found, units=None, scales=scales)


def leading(result: Result) -> Result:
    """The form whose modes mean most: millimetres and femtoseconds cannot be added."""
    return scaled(result, None) if units_differ(result) and curved(result).any() else result
