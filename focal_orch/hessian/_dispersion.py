"""A pulse shaper's phases as group-delay dispersion (GDD) and third-order dispersion (TOD)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.constants import c
from scipy.special import ndtr, stdtrit

from focal_orch._space import Array

from ._controls import curved, offsets
from ._draws import has_errors, matrix_draws
from ._figures import Figures
from ._matrices import magnitude, rms

TWO_PI_C = 2 * np.pi * c * 1e-6  # nm rad / fs
_FACTORIALS = np.array([1, 1, 2, 6])
_CORES = (0.5, 0.2, 0)  # of the largest weight: the controls that are unwrapped for a first guess
_PASSES = 5
_MAX_LEVERAGE = 0.5
_FEWEST = len(_FACTORIALS) + 1


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    """The optimal phase as GDD (ω − ω₀)² / 2 + TOD (ω − ω₀)³ / 6, plus a constant and a delay.

    It is the phase that the controls add, so it has the opposite sign to one that it cancels.
    """

    wavelength: float
    """That of ω₀, in nm."""
    gdd: float
    """In fs²."""
    gdd_stderr: float
    tod: float
    """In fs³."""
    tod_stderr: float
    residual: float
    """The RMS of the phase that these leave out, in radians."""


def is_shaper(result: Figures) -> bool:
    """Whether the controls are spectral phases, at known wavelengths."""
    nm, phases = result.wavelengths, np.allclose(result.period, 2 * np.pi)
    return bool(nm is not None and np.ptp(nm) > 0 and phases and result.scales is None)


def dispersion_of(result: Figures) -> Dispersion | None:
    """A cubic through the phases, each weighted by its curvature: a dark one is arbitrary."""
    if (found := _expansion(result)) is None:
        return None
    centre, powers, weights = found
    lit = np.flatnonzero(weights)[np.argsort(powers[weights > 0, 1])]
    phases, powers, weights = result.optimum[lit], powers[lit], weights[lit]
    guesses = [_cubic(phases, powers, weights, weights >= core * weights.max()) for core in _CORES]
    misses = [weights @ _wrapped(phases - powers @ guess) ** 2 for guess in guesses]
    best, miss, freedom = guesses[int(np.argmin(misses))], min(misses), len(lit) - len(_FACTORIALS)
    # From the scatter about the cubic, widened so that two errors hold 95% though that is rough.
    # The faint wings sway TOD most, and often miss by more than their weights allow.
    solver = _solver(powers, weights)
    leverages = np.minimum(np.einsum("ij,ji->i", powers, solver), _MAX_LEVERAGE)
    own = np.square(_wrapped(phases - powers @ best) / (1 - leverages))
    variances = np.maximum(solver**2 @ (miss / freedom / weights), solver**2 @ own)
    errors = np.sqrt(variances) * stdtrit(freedom, ndtr(2)) / 2
    return Dispersion(
        wavelength=TWO_PI_C / centre,
        gdd=float(best[2]),
        gdd_stderr=float(errors[2]),
        tod=float(best[3]),
        tod_stderr=float(errors[3]),
        residual=float(np.sqrt(miss / weights.sum())),
    )


def dispersion_offsets(result: Figures, loss: float) -> Array | None:
    """Two rows, of the GDD and the TOD that alone cost a loss, each with its range."""
    if (found := _expansion(result)) is None:
        return None
    powers = found[1]
    # A dark control has only noise to add, and the high powers would make much of that.
    shapes = powers[:, 2:] * (np.diag(result.matrix) > np.diag(np.asarray(result.stderr)))[:, None]
    errors = rms(((matrix_draws(result) @ shapes) * shapes).sum(axis=1))
    return offsets(((result.matrix @ shapes) * shapes).sum(axis=0), errors, loss)


def _expansion(result: Figures) -> tuple[float, Array, Array] | None:
    """The centre frequency, each control's Taylor terms about it, and each control's weight."""
    if not (is_shaper(result) and has_errors(result)):
        return None
    weights = np.diag(result.matrix).clip(0) * curved(result)
    if np.count_nonzero(weights) < _FEWEST:
        return None
    weights /= magnitude(np.sqrt(weights)) ** 2  # They get squared, and only their ratios count.
    frequencies = TWO_PI_C / np.asarray(result.wavelengths)
    centre = float(np.average(frequencies, weights=weights))
    return centre, np.vander(frequencies - centre, 4, increasing=True) / _FACTORIALS, weights


def _cubic(phases: Array, powers: Array, weights: Array, core: Array) -> Array:
    """Taylor coefficients for phases that are known only up to whole turns."""
    core = core | (weights >= np.sort(weights)[-_FEWEST])
    # The usual step between neighbours, and its usual change, are taken out before unwrapping.
    place = np.flatnonzero(core) - np.average(np.arange(len(core)), weights=weights)
    fields = (np.sqrt(weights) * np.exp(1j * phases))[core]
    steps = fields[1:] * fields[:-1].conj()
    trend = np.angle(np.vdot(steps[:-1], steps[1:])) * place**2 / 2
    fields = fields * np.exp(-1j * trend)
    trend += np.angle(np.vdot(fields[:-1], fields[1:])) * place
    found = _solver(powers[core], weights[core]) @ (trend + np.unwrap(phases[core] - trend))
    solver = _solver(powers, weights)
    for _ in range(_PASSES):
        found = found + solver @ _wrapped(phases - powers @ found)
    return found


def _solver(powers: Array, weights: Array) -> Array:
    roots = np.sqrt(weights)
    return np.linalg.pinv(powers * roots[:, None]) * roots


def _wrapped(phases: Array) -> Array:
    return np.angle(np.exp(1j * phases))
