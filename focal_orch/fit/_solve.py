"""Passes of the fit, from a first guess until it settles."""

from dataclasses import replace

import numpy as np

from ._link import Link
from ._model import Fitted, Model, Resolution, Solution, Surface
from ._noise import Noise, first_guess
from ._pass import Pass, improve
from ._sample import Sample
from ._terms import make_model
from ._weights import UNSEEN

_DIVERGED = 0.5  # in log variance, above the best pass so far
_STRONGLY_NONLINEAR = 0.15  # share of q in the higher orders
_MAX_WIDENING = 6.0  # of the link's prior
_CLEAR_NOISE = 0.25  # of the readings' spread
_FEWEST_PASSES = 5  # Some terms join only in the fourth.
_GOOD_ENOUGH = 3e-4  # of the matrix


def solve(sample: Sample, most_passes: int, hold_out: bool) -> tuple[Model, Solution, Pass]:
    """The model that suits the shots, and the start and the end of the pass in which it settled."""
    model = make_model(sample)
    found = _iterate(sample, model, _first_guess(sample), most_passes, hold_out)
    if not sample.regime.dense or found[2].solution.nonlinearity < _STRONGLY_NONLINEAR:
        return found
    # In a curved valley, such as Rosenbrock's, a link fitted early takes up the higher orders.
    model = replace(model, link_from=most_passes - 2)
    rival = _iterate(sample, model, _first_guess(sample), most_passes, hold_out)
    return min(found, rival, key=lambda one: _scatter(sample, one[2].solution))


def _iterate(
    sample: Sample, model: Model, solution: Solution, most_passes: int, hold_out: bool
) -> tuple[Model, Solution, Pass]:
    best, least = solution, np.inf
    while True:
        done = improve(sample, model, solution, hold_out)
        if (scatter := _scatter(sample, done.solution)) > least + _DIVERGED:
            del done
            return model, best, improve(sample, model, best, hold_out)
        if done.solution.passes <= 2:
            best = solution  # The first passes' scatter is too rough to hold the others to.
        elif scatter < least + _DIVERGED / 3:
            best, least = solution, min(least, scatter)
        passes = done.solution.passes
        if passes >= most_passes or (passes > model.link_from and _settled(solution, done)):
            return model, solution, done
        solution = done.solution
        del done


def _scatter(sample: Sample, solution: Solution) -> float:
    """The log variance that the model leaves."""
    return float(np.log(solution.fitted.variances[sample.recent]).mean())


def _first_guess(sample: Sample) -> Solution:
    count, n = sample.steps.shape
    level, variances = first_guess(sample)
    # Earlier shots may lie far away. They join once the later ones show how well they fit.
    survey = np.flatnonzero(sample.surveyed)
    late = np.arange(count) >= survey[-max(len(survey) // 2, min(len(survey), 2 * n * n + 50))]
    late |= sample.windowed
    ordinary = np.abs(sample.loss - level) < 5 * np.sqrt(variances)
    weights = np.where(late & sample.surveyed & ordinary, 1, UNSEEN) / variances
    zeros, ones, origin = np.zeros(count), np.ones(count), np.zeros(n)
    top = float(np.median(sample.loss[sample.recent]))
    # With many controls, or much noise, a freer link would take up what is not its own.
    clear = sample.regime.dense and max(sample.repeatability, sample.quantum) < _CLEAR_NOISE
    link = Link(widening=_MAX_WIDENING if clear else 1)
    return Solution(
        Surface(origin, top, link, origin, np.zeros((n, n)), 1.0),
        Fitted(zeros, zeros, ones, zeros, level, variances, zeros, zeros, variances, weights),
        Resolution(np.eye(n), np.eye(n), np.inf, np.inf),
        Noise(np.zeros(0), 0.0),
    )


def _settled(before: Solution, done: Pass) -> bool:
    """Whether the matrix moved by less than its error, and its far surer scale did so too."""
    after, resolution = done.solution, done.solution.resolution
    old, new = (
        resolution.colouring.T @ s.surface.matrix @ resolution.colouring for s in (before, after)
    )
    error = resolution.noise * np.sqrt(sum(after.freedom.get(name, 0) for name in after.matrices))
    limit = max(error, _GOOD_ENOUGH * np.linalg.norm(new))
    growth = abs(np.vdot(new - old, new)) / (np.vdot(new, new) + 1e-300)
    scaled = growth < max(done.scale_error / 2, _GOOD_ENOUGH)
    return after.passes >= _FEWEST_PASSES and bool(scaled and np.linalg.norm(new - old) < limit)
