"""One field, |background + Σ pathⱼ exp(i phaseⱼ)|, fitted to batches of shots.

Only the ranks of the readings within each batch count. So the detector's offset, the order of the
signal and a drifting source need no terms of their own, and a misfire does little harm.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from focal_orch._space import Array

_MISFIT = 0.12  # the share of a batch's variance that no one field is expected to explain
_OUTLYING = 0.7  # of a batch's scatter: a larger miss counts in proportion, and not as its square
_MEMORY, _MEMORY_SHARE = 3.0, 0.75  # shots a control, or this share of all the shots
_UNEVEN = 0.4  # the share of a path's prior variance that follows its strength so far
_BACKGROUND, _FIRST_BACKGROUND = 30.0, 2.0  # its prior variance and first guess; paths have norm 1
_IN_PHASE = 0.97  # of the prior's pull is lifted from paths that are all in phase at the start
_ITERATIONS = 12  # Each fit goes on from the last.


def first_field(n: int) -> Array:
    """Each control's path, and then the background, as real and imaginary parts."""
    return np.append(np.zeros(2 * n), [_FIRST_BACKGROUND, 0])


def strengths(field: Array) -> Array:
    """Each path's power, against the mean."""
    power = np.abs(field.view(complex)[:-1]) ** 2 + 1e-30
    return power / power.mean()


def refit(field: Array, phases: Array, gains: Array, batches: list[Array], start: Array) -> Array:
    """The field whose size best follows `gains`. `batches` has the rows of each, oldest first."""
    (count, n), strength = phases.shape, strengths(field)
    waves = np.ones((count, n + 1), np.complex64)
    waves.real[:, :n], waves.imag[:, :n] = np.cos(phases, dtype="f4"), np.sin(phases, dtype="f4")
    scores, scatter = np.zeros((2, count))
    for rows in batches:
        ranks = _ranks(gains[rows])
        scores[rows] = ndtri((ranks + 0.5) / len(rows))
        scatter[rows] = np.sqrt(waves[rows, :n].var(axis=0) @ strength / (2 * n) + 1e-12)
    # Any other signal is one field only nearby, so old shots fade, and so do wider ones.
    weights = np.exp((np.arange(count) - count) / max(_MEMORY * n, _MEMORY_SHARE * count))
    weights *= np.minimum(1, scatter[-1] / scatter) ** 2
    sizes = np.array([len(rows) for rows in batches])
    prior = np.sqrt(np.append(1 + _UNEVEN * (strength - 1), _BACKGROUND))
    in_phase = np.append(np.exp(-1j * start), 0) / np.sqrt(n)

    def centred(values: Array) -> Array:
        means = np.add.reduceat(values, np.cumsum(sizes) - sizes) / sizes
        return values - np.repeat(means, sizes)

    def loss(parts: Array) -> tuple[float, Array]:
        scaled = parts.view(complex)
        total = waves @ (scaled * prior).astype(np.complex64)
        size = np.abs(total).astype(float) + 1e-12
        misses = centred(size) / scatter - scores
        soft = np.hypot(1, misses / _OUTLYING)
        slopes = centred(weights * misses / soft / scatter) * total.conj() / size
        pull = 2 * n * _MISFIT * (scaled - _IN_PHASE * in_phase * np.vdot(in_phase, scaled))
        gradient = (slopes.astype(np.complex64) @ waves).conj() * prior + pull
        value = _OUTLYING**2 * weights @ soft + np.vdot(scaled, pull).real / 2
        return value, gradient.view(float)

    guess = (field.view(complex) / prior).view(float)
    found = minimize(loss, guess, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS})
    return (found.x.view(complex) * prior).view(float)


def turns(field: Array, phases: Array, inertia: float) -> Array:
    """How far each phase should turn toward the whole field. Weak paths, being vague, turn less."""
    terms = field.view(complex) * np.exp(1j * np.append(phases, 0))
    paths = terms[:-1] * np.exp(-1j * np.angle(terms.sum()))
    return -np.angle(paths + inertia * np.median(np.abs(paths)))


def _ranks(values: Array) -> Array:
    """From 0. Equal readings, such as counts, share a rank."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values) + ordered.searchsorted(values, "right") - 1) / 2
