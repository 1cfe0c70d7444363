"""A matrix with draws of its error, bias included, from one fitted surface or several."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from focal_orch._space import Array, Shots, Space

from ._denoise import denoise, whitener, wigner
from ._result import rms
from ._surface import Surface, unknowns

_LOG = logging.getLogger(__name__)
_DENSE_NEVER, _DENSE_ALWAYS = 0.15, 0.7  # spare shots per unknown
_FEWEST_FOR_THIN = 8  # controls


@dataclass
class Fit:
    """One surface, with its errors in its own units."""

    surface: Surface
    unseen: Array  # predictions for the held-out shots, from before they were fitted
    surprise: float  # their typical miss, over the one expected
    top_errors: Array
    gradient_errors: Array
    errors: Array  # statistical
    missed: Array  # from terms that the model lacks
    biases: Array  # in proportion to the matrix


@dataclass
class Estimate:
    """In signal units per interval squared."""

    matrix: Array
    errors: Array
    structure: str
    white: Array  # whitens the errors
    level: float  # their size after that, leaving out those in proportion to the matrix
    thin: bool

    @property
    def error(self) -> float:
        size = np.linalg.norm(self.matrix) * np.sqrt(len(self.errors))
        return float(np.linalg.norm(self.errors.ravel()) / size) if size else np.inf


def try_fit(shots: Shots, space: Space, sign: int, final: bool) -> Fit | None:
    """None if the shots are too few, or too odd for the arithmetic: neither may end a run.

    A `final` fit takes more care, and tests itself on shots that it has not seen.
    """
    count, n = shots.points.shape
    if count < 5 * n + 15:
        return None
    try:
        with np.errstate(all="ignore"):
            fit = _fit_surface(shots, space, sign, final)
    except (np.linalg.LinAlgError, ValueError):  # SciPy refuses a NaN with a ValueError
        _LOG.warning("A fit of %d shots failed.", count, exc_info=True)
        return None
    return fit if np.isfinite(fit.errors + fit.missed + fit.biases).all() else None


def _fit_surface(shots: Shots, space: Space, sign: int, final: bool) -> Fit:
    n = shots.points.shape[1]
    surface = _best_start(shots, space, sign, hold_out=final)
    thin = surface.thin
    surface.fit((9 if final else 6) if n <= 30 or thin else (5 if final else 4), hold_out=final)
    unseen, misses = surface.predicted[surface.held_out], surface.residuals[surface.held_out]
    surprise = float(
        np.median(np.abs(misses) / np.sqrt(surface.expected[surface.held_out])) / 0.674
    )
    if final:
        surface.improve(hold_out=False)
    draws = (20 if final else 4) * (1 if n > 20 else 4)
    doubted = max(1, surprise - 3 / np.sqrt(len(misses))) if final else 1
    top, gradient, matrix = (doubted * errors for errors in surface.draw_errors(draws))
    del surface.problem
    return Fit(surface, unseen, surprise, top, gradient, matrix, *_biases(surface, draws))


def _best_start(shots: Shots, space: Space, sign: int, hold_out: bool) -> Surface:
    """The first passes of whichever kind of surface suits the shots."""

    def start(thin: bool) -> Surface:
        # Phases that act alone suit sines. Phases that act through their sums suit plain steps.
        rivals = [Surface(shots, space, sign, thin, k) for k in {False, bool(space.periodic.any())}]
        for rival in rivals:
            rival.fit(2 + 2 * thin, hold_out)
            del rival.problem
        return min(rivals, key=lambda s: np.log(s.variances[s.recent]).mean() - 0.1 * s.sines.any())

    count, n = shots.points.shape
    spare = (0.86 if hold_out else 0.96) * count / unknowns(n) - 1
    if n < _FEWEST_FOR_THIN or spare > _DENSE_ALWAYS:
        return start(thin=False)
    thin = start(thin=True)
    # With few shots to spare a dense fit is noisy, and pays only if the thin one misses much.
    missed = np.median((thin.misfit / thin.variances)[thin.recent])
    return start(thin=False) if spare > _DENSE_NEVER and 2 * missed * spare > 1 - missed else thin


def top_mismatch(surface: Surface) -> tuple[float, float]:
    """How much steeper than the model the innermost shots rise, as a share, and its error."""
    drop = surface.link(surface.q)
    rest = surface.residuals / surface.gain
    worst = 0.0, np.inf
    for share in (0.06, 0.12, 0.25, 0.5):
        rows = surface.q < share * surface.size
        weights = surface.root[rows] ** 2 / surface.caution[rows]
        if (rows & ~surface.reference).sum() >= 10 and weights.any():
            centred = drop[rows] - np.average(drop[rows], weights=weights)
            information = weights @ centred**2 + 1e-300
            found = float(weights * centred @ rest[rows] / information), information**-0.5
            worst = max(worst, found, key=lambda pair: abs(pair[0]) - 4 * pair[1])
    return worst


def _biases(surface: Surface, draws: int) -> tuple[Array, Array]:
    """Draws of what the model may still miss, judged by how much it has had to bend."""
    rng = np.random.default_rng(0)  # the same for every surface: bias does not average out
    n, recent, lift = len(surface.matrix), surface.recent, surface.frame.lift
    bent = np.log(surface.link.slope(np.array(surface.size)))
    crooked = surface.crookedness
    # With few controls the corrections are complete, so only the next order is missing.
    share = np.hypot(crooked * (min(crooked, 0.3) if n <= 6 else 0.3), 0.02 * bent**2)
    share = np.hypot(share, 0.15 * np.median(np.abs(surface.beyond_link[recent])) / surface.size)
    mismatch, error = top_mismatch(surface)
    share = np.hypot(share, max(0, abs(mismatch) - 2.5 * error))
    # In equal parts: of the whole matrix, of each eigenvalue, and of each control's scale.
    matrix, (values, axes) = surface.smoothed, np.linalg.eigh(surface.smoothed)
    of_modes, of_controls = rng.standard_normal((2, draws, 1, n))
    biases = rng.choice([-1, 1], (draws, 1, 1)) * matrix + (axes * values * of_modes) @ axes.T
    biases += matrix * (of_controls + of_controls.swapaxes(1, 2)) / 2
    # The matrix is for the source's mean power, which a trend leaves in doubt.
    trend = np.polyfit(np.linspace(0, 1, len(recent)), surface.gain, 1)[0]
    biases = share * biases / np.sqrt(3) + trend / 2 * rng.choice([-1, 1], (draws, 1, 1)) * matrix
    misfit = np.median(surface.misfit[recent] / surface.slope[recent] ** 2)
    # A thin fit's misfit is the part of the matrix that it left out. A dense one's is mostly of
    # terms that do not resemble any quadratic one.
    level = np.sqrt(2 * misfit) / n * (1 if surface.thin else 2 / np.sqrt(n))
    return level * lift @ wigner(rng, draws, n) @ lift.T, biases


def combine(fits: list[Fit]) -> Estimate:
    """The weighted mean of some fits, denoised, in the units of the last one's space."""
    last = fits[-1].surface
    parts = in_common_units(fits)
    weights = 1 / (np.square(sum(parts[1:])).sum(axis=(1, 2, 3)) + 1e-300)
    matrix, errors, missed, biases = (np.tensordot(weights / weights.sum(), p, 1) for p in parts)
    if thin := all(fit.surface.thin for fit in fits):
        white = last.frame.spread / np.sqrt(last.noise * last.scale)
        structure = "diagonal + low rank, for want of shots"
    else:
        white = whitener(last.frame.spread, errors)
        denoised = denoise(matrix, errors, white)
        matrix, errors, structure = denoised.matrix, denoised.errors, denoised.structure
    level = np.median(rms(white.T @ (errors + missed) @ white))
    return Estimate(
        matrix, errors + missed + biases, structure, white, max(level, 0.5 * thin), thin
    )


def in_common_units(fits: list[Fit]) -> list[Array]:
    """The fits' matrices and three kinds of error, in the units of the last one's space."""
    rows = []
    for fit in fits:
        ratio = fits[-1].surface.space.unit / fit.surface.space.unit
        parts = fit.surface.matrix, fit.errors, fit.missed, fit.biases
        rows.append([fit.surface.scale * np.outer(ratio, ratio) * part for part in parts])
    return [np.array(column) for column in zip(*rows, strict=True)]


def noise_floor(estimate: Estimate, vectors: Array, unit: Array) -> Array:
    """How large noise alone could make the curvature along each eigenvector, stiffest first."""
    softer = np.arange(len(vectors), 0, -1)
    edge = 2 * np.sqrt(softer) + 3.5 * softer ** (-1 / 6)  # the semicircle's, and its scatter
    reach = np.square(np.linalg.solve(estimate.white, vectors / unit[:, None])).sum(axis=0)
    # A thin fit takes up the largest eigenvalue of the noise, and makes it larger still.
    return max(estimate.level, 1.2 * estimate.thin) * edge * reach
