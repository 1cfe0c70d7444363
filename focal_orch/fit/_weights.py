"""From a pass's residuals to each shot's weight in the next."""

from dataclasses import replace

import numpy as np

from focal_orch._space import Array

from ._least_squares import Problem
from ._model import Linearisation, Resolution, Solution
from ._noise import Place, fit_noise, robust_weights

UNSEEN = 1e-8  # the weight of a shot that is only predicted
_MAX_LEVERAGE = 0.95
_NEAR = 4.0  # times the recent shots' drop, or their squared radius
_MAX_BENT = 0.25  # share of q in higher terms, past which a shot that is not near is left out
_CHANCE_VARIATION = 0.05  # of the link: noise alone bends it so far
_NEXT_ORDER, _UNSEEN_BIAS = 0.3, 1.0  # of the higher orders, and of the misfit
_LEFT_OVER = 0.6  # of the misfit: so much passed for curvature on strongly curved tops
_MIXING = 0.45, 1.2  # A link that steepens may only be covering for them near the top.
_LEAST_PASSED = 0.15  # of the noise, by any structure: one that fits may still hide a weak mode


def weigh(
    at: Linearisation, solution: Solution, problem: Problem, higher: float, taken: float
) -> Solution:
    """Fill in the noise and what follows from it, after the share `taken` of a step.

    The higher orders have `higher` parameters.
    """
    sample, frame, surface, fitted = at.sample, at.frame, solution.surface, solution.fitted
    n, recent = len(frame.whitening), sample.recent
    written = sum(solution.freedom[name] for name in solution.matrices if name in solution.freedom)
    leverage, unwritten = _leverages(at, problem, written)
    leverage = taken * leverage + (1 - taken) * at.last.fitted.leverage
    # A fitted shot's residual is smaller than its noise, and an unseen one's is larger.
    counted = np.minimum(at.weights * fitted.variances, 1)
    share = np.maximum(1 + leverage / counted - 2 * leverage, 1 - _MAX_LEVERAGE)
    share = np.where(counted > 0.5, 1 - leverage, share)
    squares = (sample.loss - fitted.predicted) ** 2 / share

    q, drop = (fitted.q - fitted.higher) / surface.size, surface.link(fitted.q)
    gradient2 = np.einsum("ij,ij->i", at.gradients, at.gradients).astype(float)
    place = Place(surface.top + drop, drop, at.slope, q, gradient2, frame.radius2)
    relevance = 1 / np.maximum(1, frame.radius2 / _NEAR) / np.maximum(share, 1)
    relevance *= np.where(sample.surveyed, 1, 0.3)
    noise, variances = fit_noise(sample, place, squares, fitted.variances, relevance)
    misfit = noise.split(place)[1]

    # What goes with q alone could as well be the link's.
    radial = np.square(q[recent])
    higher_part = fitted.higher[recent] - radial * (radial @ fitted.higher[recent]) / (
        radial @ radial + 1e-300
    )
    found = np.minimum(higher_part**2, surface.size**2).mean()
    scatter = np.median(variances[recent] / at.slope[recent] ** 2)
    chance = (higher + 3) * scatter / recent.sum()
    nonlinearity = float(np.sqrt(max(found - chance, 0)) / surface.size)
    # The orders beyond those are smaller, and cannot bias the matrix without leaving some misfit.
    hidden = np.mean(misfit[recent] / variances[recent]) + np.sqrt(2 / recent.sum())
    bias = min(_NEXT_ORDER * nonlinearity, _UNSEEN_BIAS * np.sqrt(hidden * scatter) / surface.size)
    # Under a link, they also mix with its bend, which no misfit shows.
    mixing = _MIXING[int(surface.link.coefficients[0] > 0)]
    bias = np.hypot(bias, mixing * nonlinearity * min(surface.variation + 0.1, 1))
    weights = robust_weights(squares, variances, sample.quantum)
    if sample.regime.dense:
        # Higher orders that the model could not take up are left in the misfit.
        left = np.sqrt(np.mean(misfit[recent] / at.slope[recent] ** 2)) / surface.size
        bias = np.hypot(bias, _LEFT_OVER * min(left, nonlinearity))
        # So many of them would bend to fit shots from far beyond the survey, at the top's expense.
        far = np.maximum(frame.radius2, np.abs(q))
        far /= max(1, np.median(far[recent]))  # The centre may have left them all.
        excess = max(surface.variation - _CHANCE_VARIATION, 0)
        bent = np.hypot(min(nonlinearity, bias / _NEXT_ORDER), excess / 2)
        weights *= np.exp(-((far * min(1 / _NEAR, bent / _MAX_BENT)) ** 4))
    weights = np.maximum(weights, UNSEEN) / variances

    information = (weights * (at.slope * frame.radius2) ** 2 * (1 - leverage)).sum() * n / (n + 2)
    error = float((information + 1e-30) ** -0.5)
    passed = np.clip(np.sqrt((written + unwritten) / (n * (n + 1) / 2)), _LEAST_PASSED, 1)
    resolution = Resolution(
        frame.colouring, frame.whitening, error, error * max(3, 2 * np.sqrt(n) * passed)
    )
    return replace(
        solution,
        fitted=replace(
            fitted,
            variances=variances,
            misfit=misfit,
            leverage=leverage,
            expected=variances * share,
            weights=weights,
        ),
        resolution=resolution,
        noise=noise,
        freedom={**solution.freedom, "couplings": unwritten},
        nonlinearity=nonlinearity,
        bias=float(bias),
    )


def _leverages(at: Linearisation, problem: Problem, written: float) -> tuple[Array, float]:
    """Each shot's, and the parameters of the couplings beyond the `written` ones in the columns."""
    own = np.minimum(problem.leverages(np.random.default_rng(0)), _MAX_LEVERAGE)
    if not ((couplings := problem.couplings) and couplings.width):
        return own, 0.0
    # Whitened entries are all alike, so one number stands for their posterior.
    n, rank = len(couplings.whitening), couplings.rank
    free = rank * (2 * n - rank + 1) / 2
    rest = max(n * (n + 1) / 2 - free - written, 0) * couplings.whole
    telling = at.weights * (at.slope * at.frame.radius2) ** 2 * n / (n + 2)
    odds = np.zeros_like(own)
    for _ in range(30):
        information = telling @ ((1 - own) / (1 + odds)) + 1e-300
        odds = telling * (free / information + rest / (information + 1 / couplings.rest))
    added = (1 - own) * odds / (1 + odds)
    return np.minimum(own + added, _MAX_LEVERAGE), float(added.sum())
