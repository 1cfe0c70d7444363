"""The whole peak of a line scan, which tells more than the few shots about its top can.

It is a pseudo-Voigt by least squares, plus narrow cores and ripples for all that a real peak adds.
Their sizes and the noise are drawn from their posterior, so the errors cover what they may hide.
A flat top is a negative tail, and a pointed one is a rival shape.
Lengths are in half widths, and signals in the range of the readings.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from focal_orch._space import Array

from ._least_squares import inverse_root
from ._span import MOSTLY

_REACH, _MOST_SHOTS, _DRAWS = 5, 1000, 200
_PLATEAU, _FLATTEST = -4, -100  # tails: a third of a Gaussian's curvature, and a slit's sharp edges
_POINTED = 1 / 3  # of the round top's misfit: a cusp that leaves less has no Hessian
_CORES = 0.8 * 0.45 ** np.arange(3)  # widths
_RIPPLES = 0.8 * np.arange(10)  # wavenumbers
_SPECTRUM = (1 + _RIPPLES**2 / 4) ** -1.75
# Log-normal priors: noise that is additive, of counting, proportional and of the motor; the
# ripples' size; and each core's curvature over that of the one before.
_USUAL, _LEEWAY = np.log([0.003, 0.003, 0.003, 0.003, 0.03, 0.5]), np.array([3, 2, 2, 2, 1.5, 0.3])
_QUIETEST = 0.15  # of the largest noise. Quieter tails would have their way, and the top be missed.
_DRIFT = 0.015  # of the signal: a bow over the scan, which passes for curvature


def line_peak(x: Array, loss: Array) -> tuple[Array, Array, Array, bool] | None:
    """The optimum, the top and the Hessian, each followed by draws; and whether it is resolved."""
    y, best = (loss.max() - loss) / np.ptp(loss), x[loss.argmin()]
    guess = np.abs(x - best)[y < 0.5].min() or np.ptp(x)
    x = (x - best) / guess
    (height, centre, half, tail), misfit = _fitted(_voigt, _FLATTEST, x, y)
    u = (x - centre) / half
    if np.sum(y[far := np.abs(u) > 2] > 0.5) > (1 - MOSTLY) * far.sum():  # It is one bump of many.
        return None
    near = np.random.default_rng(0).permutation(np.flatnonzero(np.abs(u) < _REACH))[:_MOST_SHOTS]
    fits = _sampled(_columns(u[near], tail), y[near], max(tail, 0))
    grid, step = np.linspace(max(u.min(), -1), min(u.max(), 1), 401, retstep=True)
    curves = fits @ _columns(grid, tail).T
    at = curves[:, 1:-1].argmax(axis=1) + 1
    left, top, right = np.take_along_axis(curves, at[:, None] + np.arange(-1, 2), 1).T
    if top[0] <= max(left[0], right[0]):
        return None
    bend = (2 * top - left - right) / step**2
    place = centre + half * (grid[at] + np.clip((right - left) / (2 * bend * step), -step, step))
    # A top that needs the narrowest core may be sharper still, and a flat one flatter.
    flat = max(2 * height * np.interp(tail, [0, 1], [np.log(2), 1]) - bend[0], 0) / 4
    if tail < _PLATEAU:  # Its highest point and the bend there are chance. Its middle is safest.
        place[0], flat = centre, max(flat, bend[0])
    drift = _DRIFT * np.abs(loss).max() / np.ptp(loss) * (2 * np.pi / np.ptp(u)) ** 2
    bend[1:] += np.hypot.reduce([2 * fits[0, 4 + len(_CORES)], flat, drift]) * np.resize(
        [-1, 1], _DRAWS
    )
    matrices = bend[:, None, None] * np.ptp(loss) / (half * guess) ** 2
    resolved = len(np.unique(u[np.abs(u) < 1].round(1))) >= 3  # as many as a curvature takes
    resolved = resolved and _fitted(_cusp, -1, x, y)[1] > _POINTED * misfit
    return best + guess * place[:, None], loss.max() - np.ptp(loss) * top, matrices, resolved


def _fitted(
    shape: Callable[[Array, float], Array], least_tail: float, x: Array, y: Array
) -> tuple[Array, float]:
    """The height, the centre, the half width and the tail; and the squares that they leave."""
    fit = least_squares(
        lambda p: (p[0] + p[1] * shape((x - p[2]) / p[3], p[4]) - y)[np.abs(x) < 2 * _REACH],
        [0, 1, 0, 0.8, 0.3],
        bounds=([-np.inf, 0, x.min(), 0.3, least_tail], [1, np.inf, x.max(), np.ptp(x), 1]),
    )
    return fit.x[1:], fit.cost


def _cusp(u: Array, tail: float) -> Array:
    """A triangle at tail -1, and an exponential on both sides at 0."""
    return np.maximum(1 + (2**tail - 1) * np.abs(u), 1e-12) ** (-1 / tail)


def _voigt(u: Array, tail: float) -> Array:
    """A Gaussian at tail 0 and a Lorentzian at 1. Below 0 its top flattens, as behind a slit."""
    if tail < 0:
        edge = np.sqrt(-tail)
        return 2 ** -np.square(np.sinh(np.minimum(edge * np.abs(u), 50)) / np.sinh(edge))
    return (1 - tail) * 2 ** -(u * u) + tail / (1 + u * u)


def _columns(u: Array, tail: float) -> Array:
    """For the floor, the height, the centre, the width and the tail; the cores; and the ripples."""
    slope = (_voigt(u + 1e-4, tail) - _voigt(u - 1e-4, tail)) / 2e-4
    own = [u**0, _voigt(u, tail), slope, u * slope, _voigt(u, 1) - _voigt(u, 0)]
    cores = np.exp(-np.square(u[:, None] / _CORES)) * _CORES**2 / 2
    ripples = np.exp(1j * np.outer(u, _RIPPLES)) * _SPECTRUM / np.hypot(1, u[:, None])
    return np.column_stack([*own, cores, ripples.real, ripples.imag])


def _sampled(columns: Array, y: Array, tail: float) -> Array:
    """The coefficients' mean, and draws of them, by Metropolis's walk over the priors' sizes."""
    noises = np.column_stack([columns[:, :2], columns[:, 1:3] ** 2])

    def posterior(logs: Array) -> tuple[float, Array, Array]:
        *noise, ripples, ratio = np.exp(logs)
        variances = noises @ np.square(noise) + 1e-10
        scatter = np.sqrt(variances + _QUIETEST**2 * variances.max())
        # Heavy tails are a mixture of widths, which is likelier to have a narrow core.
        cores = 0.4 * (ratio * (0.5 + tail)) ** np.arange(len(_CORES))
        priors = np.concatenate([[10, 10, 10, 10, 0.5], cores, [ripples] * 2 * len(_RIPPLES)])
        weighted = columns * priors / scatter[:, None]
        root = inverse_root(weighted.T @ weighted + np.eye(len(priors)))
        mean = root.T @ (root @ (y / scatter @ weighted))
        misses = np.concatenate([y / scatter - weighted @ mean, mean, (logs - _USUAL) / _LEEWAY])
        cost = misses @ misses / 2 + np.log(scatter).sum() - np.log(np.diag(root)).sum()
        return cost, priors * mean, priors * root

    rng, logs, now, walk = np.random.default_rng(0), _USUAL, posterior(_USUAL), []
    for way in np.resize(np.diag(_LEEWAY), (3 * _DRAWS, len(logs))):
        trial = logs + way * rng.standard_normal() * rng.uniform(0, 1.5)
        if (then := posterior(trial))[0] < now[0] + rng.exponential():
            logs, now = trial, then
        walk.append([now[1], now[1] + 1.1 * rng.standard_normal(len(now[1])) @ now[2]])
    means, draws = np.swapaxes(walk[_DRAWS::2], 0, 1)
    return np.vstack([means.mean(axis=0), draws])
