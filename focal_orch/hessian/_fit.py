"""From surveys' shots to a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from focal_orch._space import Array, Shots, Space

from . import _verdict
from ._estimate import Estimate, Fit, combine, noise_floor, try_fit
from ._result import HessianResult, rms, spectrum

_MAX_SHOWN = 2000  # held-out shots that a result keeps


def most_shots(n: int) -> int:
    """That one fit takes. Longer surveys are fitted in parts, which bounds the memory."""
    return max(50_000, 200 * n)


def fit_hessian(surveys: Sequence[tuple[Shots, Space]], maximize: bool) -> HessianResult:
    """The Hessian from one survey, or from several pooled; the last gives the optimum."""
    sign = -1 if maximize else 1
    fits: list[Fit] = []
    last, space = surveys[-1]
    n, used, unfitted = len(space.unit), 0, 0
    for shots, its_space in surveys:
        good = np.flatnonzero(np.isfinite(shots.values))
        used += len(good)
        for rows in np.array_split(good, max(1, -(-len(good) // most_shots(n)))):
            if fit := try_fit(shots[rows], its_space, sign, final=True):
                if fits:  # Of an earlier fit, only the matrix and its errors are needed.
                    del fits[-1].surface.shots, fits[-1].surface.frame
                fits.append(fit)
            else:
                unfitted += len(rows)
    common: dict[str, Any] = {"evaluations": used, "maximize": maximize, "period": space.period}
    if not fits:
        return _nothing(last, common)

    fit, estimate = fits[-1], combine(fits)
    surface = fit.surface
    unit = surface.space.unit
    matrix, errors = (part / np.outer(unit, unit) for part in (estimate.matrix, estimate.errors))
    values, vectors = spectrum(matrix)
    # The first suits a lone eigenvalue, and the second also those that noise pushes apart.
    shifted = np.linalg.eigvalsh(matrix + errors)[:, ::-1]
    value_errors = np.maximum(_error_along(errors, vectors), rms(shifted - values))
    floor = noise_floor(estimate, vectors, unit)
    step = surface.last_step()

    rank, negative = _inertia(estimate)
    warnings = list(_verdict.faults(fit, step, estimate.matrix / surface.scale))
    if negative:
        warnings.insert(0, _verdict.NEGATIVE)
    elif not rank and not any("not quadratic" in warning for warning in warnings):
        warnings.insert(0, _verdict.NO_CURVATURE)
    if estimate.error > _verdict.MAX_ERROR and (rank or surface.thin):
        warnings.append(_verdict.too_few(used, n, estimate.error))
    if unfitted:
        warnings.append(
            f"A survey of {unfitted:,} shots was too short or too odd to fit, and is left out. "
            "Extend it, or pool the runs without it."
        )
    if len(surveys) > 1:
        warnings += _verdict.disagreement(fits)
    top = surface.top + surface.link(np.array(surface.height(step)))
    shown = slice(-_MAX_SHOWN, None)
    return HessianResult(
        method="fit",
        matrix=matrix,
        stderr=rms(errors),
        eigenvalues=values,
        eigenvalue_stderr=value_errors,
        eigenvectors=vectors,
        rank=rank,
        noise_floor=floor,
        optimum=surface.moved(step),
        signal=float(sign * surface.scale * top),
        signal_stderr=float(surface.scale * rms(fit.top_errors)),
        trusted=not warnings,
        warnings=tuple(warnings),
        error=float(np.linalg.norm(rms(errors)) / np.linalg.norm(matrix))
        if matrix.any()
        else np.inf,
        structure=estimate.structure,
        link=surface.link.describe(surface.size),
        predicted=sign * surface.scale * fit.unseen[shown],
        measured=surface.shots.values[surface.held_out][shown],
        _matrix_errors=errors,
        _gradient_errors=surface.scale * fit.gradient_errors / unit,
        **common,
    )


def _error_along(errors: Array, vectors: Array) -> Array:
    return rms(((errors @ vectors) * vectors).sum(axis=1))


def _inertia(estimate: Estimate) -> tuple[int, bool]:
    """The rank, and whether any curvature is clearly negative.

    Neither depends on the units, but rounding does, so this works in those of the intervals.
    """
    n = len(estimate.matrix)
    values, vectors = spectrum(estimate.matrix)
    floor = noise_floor(estimate, vectors, np.ones(n))
    errors = _error_along(estimate.errors, vectors)
    bulk = 2 * floor * np.sqrt(n / np.arange(n, 0, -1))
    negative = -values > np.maximum(np.maximum(6 * errors, bulk), 0.02 * values[0])
    return int((values > np.maximum(floor, 3 * errors)).sum()), bool(negative.any())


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
