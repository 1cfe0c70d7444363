"""A result in controls that are divided by scales, so that its modes do not depend on units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from focal_orch._space import Array

from ._controls import SIGMAS, by_name, curved, units_differ
from ._draws import kept_draws, matrix_draws
from ._figures import Figures
from ._matrices import spectrum
from ._modes import modes_of

Result = TypeVar("Result", bound=Figures)

_INVOLVED = 0.01  # of a mode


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
    scales = natural_scales(result) if given is None else _checked(given, result)
    both = np.outer(scales, scales)
    matrix = result.matrix * both
    new: dict[str, Any]
    if result.stderr is None:
        new = dict(zip(("eigenvalues", "eigenvectors"), spectrum(matrix), strict=True))
    else:
        new = _with_errors(matrix, result.stderr * both, matrix_draws(result) * both)
    if kept := kept_draws(result):
        new |= {"_matrix_errors": kept[0] * both, "_gradient_errors": kept[1] * scales}
    if result.optimum_stderr is not None:
        new["optimum_stderr"] = result.optimum_stderr / scales
    return replace(
        result,
        matrix=matrix,
        optimum=result.optimum / scales,
        period=result.period / scales,
        units=None,
        scales=scales if result.scales is None else scales * result.scales,
        **new,
    )


def leading(result: Result) -> Result:
    """The form whose modes mean most: millimetres and femtoseconds cannot be added."""
    return scaled(result, None) if units_differ(result) and curved(result).any() else result


def _with_errors(matrix: Array, stderr: Array, draws: Array) -> dict[str, Any]:
    modes, size = modes_of(matrix, draws), np.linalg.norm(matrix)
    # An entry that the shots left open leaves open each mode that it is a part of.
    shares = np.square(modes["eigenvectors"])
    unknown = (shares * (np.isinf(stderr) @ shares)).sum(axis=0) > _INVOLVED
    for name, worst in ("eigenvalue_stderr", np.inf), ("eigenvector_error", 1):
        modes[name] = np.where(unknown, worst, modes[name])
    error = float(np.linalg.norm(stderr) / size) if size else np.inf
    return {**modes, "stderr": stderr, "error": error}


def _checked(given: Any, result: Figures) -> Array:
    n, listed = len(result.matrix), by_name("scales", given, result.names, 1)
    problem = f"scales must be one positive number, or one for each of {n} controls"
    try:
        scales = np.array(np.broadcast_to(np.asarray(listed, float), n))
    except (TypeError, ValueError):
        raise ValueError(f"{problem}, not {given!r:.60}") from None
    if not ((scales > 0) & np.isfinite(scales)).all():
        raise ValueError(f"{problem}, not {given!r:.60}")
    return scales
