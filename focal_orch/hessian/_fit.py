"""From surveys' shots to a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _verdict
from ._estimate import combine, fewest_shots, fit_surface, noise_floor
from ._result import HessianResult, spectrum
from ._space import Shots, Space

_MAX_SHOWN = 2000  # held-out shots that a result keeps


def most_shots(n: int) -> int:
    """That one fit takes. Longer surveys are fitted in parts, which bounds the memory."""
    return max(50_000, 200 * n)


def fit_hessian(surveys: Sequence[tuple[Shots, Space]], maximize: bool) -> HessianResult:
    """The Hessian from one survey, or from several pooled; the last gives the optimum."""
    sign, fits = -1 if maximize else 1, []
    last, space = surveys[-1]
    n, used = len(space.unit), 0
    for shots, its_space in surveys:
        good = np.flatnonzero(np.isfinite(shots.values))
        used += len(good)
        if len(good) >= fewest_shots(n):
            parts = np.array_split(good, -(-len(good) // most_shots(n)))
            fits += [fit_surface(shots[rows], its_space, sign, final=True) for rows in parts]
    common: dict[str, Any] = {"evaluations": used, "maximize": maximize, "period": space.period}
    if not fits:
        return _nothing(last, common)

    fit, estimate = fits[-1], combine(fits)
    surface = fit.surface
    unit = surface.space.unit
    matrix, errors = (part / np.outer(unit, unit) for part in (estimate.matrix, estimate.errors))
    values, vectors = spectrum(matrix)
    # The first spreads suit lone eigenvalues, and the second also those that noise pushes apart.
    spreads = (
        ((errors @ vectors) * vectors).sum(axis=1),
        np.linalg.eigvalsh(matrix + errors)[:, ::-1] - values,
    )
    value_errors = np.sqrt(np.square(spreads).mean(axis=1).max(axis=0))
    floor = noise_floor(estimate, matrix, vectors, unit)
    step = surface.last_step()

    # Whether an eigenvalue is zero or negative does not depend on the units, but rounding does.
    scaled_values, scaled_vectors = spectrum(estimate.matrix)
    scaled_floor = noise_floor(estimate, estimate.matrix, scaled_vectors, np.ones(n))
    along = np.sqrt(np.square(((estimate.errors @ scaled_vectors) * scaled_vectors).sum(1)).mean(0))
    rank = int((scaled_values > np.maximum(scaled_floor, 4 * along)).sum())
    negative = -scaled_values > np.maximum(6 * along, 0.02 * scaled_values[0])
    negative &= -scaled_values > scaled_floor * 2 * np.sqrt(n / np.arange(n, 0, -1))

    warnings = list(_verdict.faults(fit, step, estimate.matrix / surface.scale))
    if negative.any():
        warnings.insert(0, _verdict.NEGATIVE)
    elif not rank and not any("not quadratic" in warning for warning in warnings):
        warnings.insert(0, _verdict.NO_CURVATURE)
    if estimate.error > _verdict.MAX_ERROR and (rank or surface.thin):
        warnings.append(_verdict.too_few(used, n, estimate.error))
    if len(surveys) > 1:
        warnings += _verdict.disagreement(fits)
    top = surface.top + surface.link(np.array(surface.height(step)))
    shown = slice(-_MAX_SHOWN, None)
    return HessianResult(
        method="fit",
        matrix=matrix,
        stderr=np.sqrt(np.square(errors).mean(axis=0)),
        eigenvalues=values,
        eigenvalue_stderr=value_errors,
        eigenvectors=vectors,
        rank=rank,
        noise_floor=floor,
        optimum=surface.moved(step),
        signal=float(sign * surface.scale * top),
        signal_stderr=float(surface.scale * np.sqrt(np.square(fit.top_errors).mean())),
        trusted=not warnings,
        warnings=tuple(warnings),
        error=float(
            np.sqrt(np.square(errors).sum() / len(errors) / (np.square(matrix).sum() or np.nan))
        ),
        structure=estimate.structure,
        link=surface.link.describe(surface.size),
        predicted=sign * surface.scale * fit.unseen[shown],
        measured=surface.shots.values[surface.held_out][shown],
        _matrix_errors=errors,
        _gradient_errors=surface.scale * fit.gradient_errors / unit,
        **common,
    )


def _nothing(shots: Shots, common: dict[str, Any]) -> HessianResult:
    n = shots.points.shape[1]
    centre = shots[shots.stages == "reference"]
    values = centre.values[np.isfinite(centre.values)]
    return HessianResult(
        method="fit",
        matrix=np.zeros((n, n)),
        stderr=np.full((n, n), np.inf),
        eigenvalues=np.zeros(n),
        eigenvalue_stderr=np.full(n, np.inf),
        eigenvectors=np.eye(n),
        rank=0,
        optimum=centre.points[-1],
        signal=float(np.median(values)) if len(values) else np.nan,
        trusted=False,
        warnings=(_verdict.too_few(common["evaluations"], n, np.inf),),
        error=np.inf,
        **common,
    )
