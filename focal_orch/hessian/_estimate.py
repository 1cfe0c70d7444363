"""A matrix with draws of its error, bias included, from one fitted surface or several."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._denoise import denoise, whitener, wigner
from ._space import Array, Shots, Space
from ._surface import Surface, unknowns

_DENSE_NEVER, _DENSE_ALWAYS = 0.15, 0.7  # spare shots per unknown
_FEWEST_FOR_THIN = 8  # controls


@dataclass
class Fit:
    """One surface, with its errors in its own units."""

    surface: Surface
    unseen: Array  # predictions for the held-out shots, from before they were fitted
    expected: Array  # the variances of their misses
    top_errors: Array
    gradient_errors: Array
    errors: Array
    biases: Array


@dataclass
class Estimate:
    """In signal units per interval squared."""

    matrix: Array
    errors: Array
    structure: str
    white: Array  # whitens the errors

    @property
    def error(self) -> float:
        size = np.linalg.norm(self.matrix) * np.sqrt(len(self.errors))
        return float(np.linalg.norm(self.errors.ravel()) / size) if size else np.inf


def fewest_shots(n: int) -> int:
    return 5 * n + 15


def fit_surface(shots: Shots, space: Space, sign: int, final: bool) -> Fit:
    """A `final` fit takes more care, and tests itself on shots that it has not seen."""
    n = shots.points.shape[1]
    surface = _best_start(shots, space, sign, hold_out=final)
    thin = surface.thin
    surface.fit((9 if final else 6) if n <= 30 or thin else (5 if final else 4), hold_out=final)
    unseen = surface.predicted[surface.held_out], surface.expected[surface.held_out]
    if final:
        surface.improve(hold_out=False)
    draws = (20 if final else 4) * (1 if n > 20 else 4)
    errors = surface.draw_errors(draws)
    del surface.problem
    return Fit(surface, *unseen, *errors, _biases(surface, draws))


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


def crookedness(surface: Surface) -> float:
    """The corrections' share of q, less what they would pick up from noise alone."""
    recent = surface.recent
    found = np.minimum(surface.correction[recent] ** 2, surface.size**2).mean()
    noise = np.median(surface.variances[recent] / surface.slope[recent] ** 2)
    chance = (surface.correction_freedom + 3) * noise / recent.sum()
    return float(np.sqrt(max(found - chance, 0)) / surface.size)


def _biases(surface: Surface, draws: int) -> Array:
    """Draws of what the model may still miss, judged by how much it has had to bend."""
    rng = np.random.default_rng(0)  # the same for every surface: bias does not average out
    n, recent, lift = len(surface.matrix), surface.recent, surface.frame.lift
    bent = np.log(surface.link.slope(np.array(surface.size)))
    share = np.hypot(0.3 * crookedness(surface), 0.015 * bent**2)
    common = rng.choice([-1, 1], (draws, 1, 1))
    biases = share * surface.smoothed * (common + wigner(rng, draws, n)) / np.sqrt(2)
    misfit = np.median(surface.misfit[recent] / surface.slope[recent] ** 2)
    # A thin fit's misfit is the part of the matrix that it left out. A dense one's is mostly of
    # terms that do not resemble any quadratic one.
    level = np.sqrt(2 * misfit) / n * (1 if surface.thin else 1.5 / np.sqrt(n))
    return biases + level * lift @ wigner(rng, draws, n) @ lift.T


def combine(fits: list[Fit]) -> Estimate:
    """The weighted mean of some fits, denoised, in the units of the last one's space."""
    last = fits[-1].surface
    matrices, errors, biases = in_common_units(fits)
    weights = 1 / np.array([np.square(e).sum() + 1e-300 for e in errors + biases])
    weights = weights / weights.sum()
    matrix, error, bias = (np.tensordot(weights, part, 1) for part in (matrices, errors, biases))
    if all(fit.surface.thin for fit in fits):
        white = last.frame.spread / np.sqrt(last.noise * last.scale)
        return Estimate(matrix, error + bias, "diagonal + low rank, for want of shots", white)
    white = whitener(last.frame.spread, error)
    denoised = denoise(matrix, error, white, last.rng)
    return Estimate(denoised.matrix, denoised.errors + bias, denoised.structure, white)


def in_common_units(fits: list[Fit]) -> tuple[Array, Array, Array]:
    """Each fit's matrix, errors and biases, in signal units per interval of the last, squared."""
    rows = []
    for fit in fits:
        ratio = fits[-1].surface.space.unit / fit.surface.space.unit
        factor = fit.surface.scale * np.outer(ratio, ratio)
        rows.append([factor * part for part in (fit.surface.matrix, fit.errors, fit.biases)])
    matrices, errors, biases = zip(*rows, strict=True)
    return np.array(matrices), np.array(errors), np.array(biases)


def noise_floor(estimate: Estimate, matrix: Array, vectors: Array, unit: Array) -> Array:
    """How large noise alone could make each eigenvalue of `matrix`, which is in control units."""
    n = len(matrix)
    white = estimate.white.T @ estimate.errors @ estimate.white
    level = np.median(np.sqrt((white**2).mean(axis=0)))
    level = level if "want" not in estimate.structure else max(level, 0.5)
    softer = np.arange(n, 0, -1)
    edge = 2 * np.sqrt(softer) + 3.5 * softer ** (-1 / 6)  # the semicircle's, and its scatter
    reach = np.square(np.linalg.solve(estimate.white, vectors / unit[:, None])).sum(axis=0)
    return level * edge * reach
