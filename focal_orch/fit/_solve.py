"""The iteration that fits a model.

Each pass moves the centre to the optimum, linearises the model there, solves for all coefficients
at once, and then learns the noise from the residuals.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from focal_orch._space import Array

from ._frame import make_frame
from ._least_squares import Couplings, Learnt, Normal, Problem, pose
from ._link import PRIOR_DEVIATIONS, PRIOR_MEANS, Link, first_link
from ._model import Block, Fitted, Linearisation, Model, Resolution, Solution, Surface
from ._noise import first_guess
from ._optimum import height, step_to_optimum
from ._sample import Sample
from ._terms import make_model
from ._weights import UNSEEN, weigh

_POWERS_FROM = 3  # the pass. The link's family must come first.
_POWERS_PRIOR = Learnt(floor=0.5, ceiling=0.05**2)
_FEWEST_PASSES = 4
_SETTLED = 0.3  # of the matrix's standard error, in a pass
_GOOD_ENOUGH = 3e-4  # of the matrix
_SINES_BONUS = 0.1  # in log variance: the higher orders have yet to be fitted, and sines need fewer


@dataclass(frozen=True, eq=False)
class Pass:
    """A solution, with the linear problem behind it. That is large, so is not kept for long."""

    solution: Solution
    problem: Problem
    blocks: list[Block]  # without their columns
    weights: Array


def solve(sample: Sample, most_passes: int, hold_out: bool) -> tuple[Model, Pass]:
    """Improve the model that suits the shots until it settles."""
    # Phases that act alone suit sines. Phases that act through their sums suit plain steps.
    periodic = sample.space.periodic
    models = [make_model(periodic & use) for use in {False, bool(periodic.any())}]
    starts = []
    for model in models:
        solution = _first_guess(sample)
        for _ in range(2):
            solution = improve(sample, model, solution, hold_out).solution
        scatter = np.log(solution.fitted.variances[sample.recent]).mean()
        starts.append((scatter - _SINES_BONUS * model.sines.any(), model, solution))
    _, model, solution = min(starts, key=lambda start: start[0])
    while True:
        done = improve(sample, model, solution, hold_out)
        if done.solution.passes >= most_passes or _settled(solution, done.solution):
            return model, done
        solution = done.solution
        del done


def improve(sample: Sample, model: Model, last: Solution, hold_out: bool) -> Pass:
    weights = last.fitted.weights * np.where(sample.held_out & hold_out, UNSEEN, 1)
    at = _linearise(sample, model, _recentred(sample, model, last, weights), weights)
    fitted, dtype = at.last.fitted, at.frame.odd.dtype
    root = np.sqrt(weights)
    factors = {"q": at.slope, "higher": at.slope, "level": fitted.gain, "gain": at.level}
    target = sample.loss - at.level + at.slope * fitted.q
    blocks, weighted, couplings = [], [], None
    for block in _blocks(model, at):
        if isinstance(block, Couplings):
            couplings = block
            continue
        columns = block.columns - at.level[:, None] if block.role == "lag" else block.columns
        factor = factors.get(block.role, 1.0)
        if block.current is not None:
            target = target + factor * (columns @ block.current)
        weighted.append(
            np.multiply(columns, (root * factor)[:, None], dtype=dtype, casting="unsafe")
        )
        blocks.append(replace(block, columns=np.empty(0)))
    priors = [block.prior for block in blocks]
    problem = pose(weighted, priors, couplings, (root * at.slope).astype(dtype), root * target)
    coefficients, a, residuals = problem.solve(root * target)

    named = {b.name: coefficients[where] for b, where in zip(blocks, problem.slices, strict=True)}
    effects: defaultdict[str, Array] = defaultdict(lambda: np.zeros(len(root)))
    for block, where in zip(blocks, problem.slices, strict=True):
        change = named[block.name] - (0 if block.current is None else block.current)
        weighted_effect = problem.columns[:, where] @ (change * problem.norms[where]).astype(dtype)
        effects[block.role] += weighted_effect / root
    matrices = {b.name: b.matrix(named[b.name][None])[0] for b in blocks if b.matrix}
    q = (effects["q"] + effects["higher"]) / at.slope
    if couplings and couplings.width:
        matrices[couplings.name] = couplings.matrix(a)
        q += couplings.forward(a[None])[:, 0]
    surface = at.last.surface
    link = surface.link
    if "link" in named:
        link = link.updated(named["link"], named.get("link powers"), surface.size)
    surface = replace(
        surface,
        top=surface.top + float(named["top"][0]),
        link=link,
        gradient=sum(b.gradient(named[b.name]) for b in blocks if b.gradient),
        matrix=sum(matrices.values()),
    )
    kept = sum(named[block.name].sum() for block in blocks if block.role == "lag")
    fitted = replace(
        fitted,
        q=q,
        higher=effects["higher"] / at.slope,
        gain=np.clip(1 - kept + effects["gain"] / np.where(at.level, at.level, np.inf), 0.05, 10),
        offset=effects["offset"] + effects["lag"] + kept * at.level,
        predicted=sample.loss - residuals / root,
    )
    freedom = dict(zip(named, problem.freedom(), strict=True))
    solution = Solution(surface, fitted, None, None, named, matrices, freedom, 0.0, last.passes + 1)
    higher = sum(freedom[block.name] for block in blocks if block.role == "higher")
    return Pass(weigh(at, solution, problem, higher), problem, blocks, weights)


def _first_guess(sample: Sample) -> Solution:
    count, n = sample.steps.shape
    level, variances = first_guess(sample)
    # Earlier shots may lie far away. They join once the later ones show how well they fit.
    survey = np.flatnonzero(sample.surveyed)
    late = np.arange(count) >= survey[-max(len(survey) // 2, min(len(survey), 2 * n * n + 50))]
    ordinary = np.abs(sample.loss - level) < 5 * np.sqrt(variances)
    weights = np.where(late & sample.surveyed & ordinary, 1, UNSEEN) / variances
    zeros, ones, origin = np.zeros(count), np.ones(count), np.zeros(n)
    top = float(np.median(sample.loss[sample.recent]))
    return Solution(
        Surface(origin, origin, top, Link(), origin, np.zeros((n, n)), 1.0),
        Fitted(zeros, zeros, ones, zeros, level, variances, zeros, zeros, variances, weights),
    )


def _recentred(sample: Sample, model: Model, last: Solution, weights: Array) -> Solution:
    if last.resolution is None:
        return last
    old, fitted = last.surface, last.fitted
    step, turned = step_to_optimum(sample, old, last.resolution, model.sines, last=False)
    drop = height(old, model.sines, step)
    q, top, link, factor = fitted.q - drop, old.top + float(old.link(np.array(drop))), old.link, 1.0
    size = _typical(q, weights * link.slope(q) ** 2, sample.recent)
    if last.passes == 1:
        level = (sample.loss - fitted.offset) / fitted.gain
        top, factor, link = first_link(q, level, weights, size)
    centre = old.centre + step
    surface = Surface(
        centre,
        np.where(turned, centre, old.anchor),
        top,
        link,
        factor * (old.gradient + old.matrix @ step) * ~turned,
        factor * old.matrix,
        factor * size,
    )
    matrices = {name: factor * matrix for name, matrix in last.matrices.items()}
    return replace(last, surface=surface, fitted=replace(fitted, q=factor * q), matrices=matrices)


def _typical(q: Array, information: Array, recent: Array) -> float:
    """A typical q: of the recent shots, or of earlier and wider ones if those tell more."""
    drops = np.minimum(np.abs(q), np.quantile(np.abs(q), 0.9)) + 1e-9
    telling = np.average(drops, weights=information * drops**2 + 1e-200)
    return float(max(np.quantile(np.abs(q[recent]), 0.7), 0.6 * telling))


def _linearise(sample: Sample, model: Model, last: Solution, weights: Array) -> Linearisation:
    surface, fitted = last.surface, last.fitted
    steps = sample.steps - surface.centre
    for term in model.terms:
        steps += term.displacement(sample, last.coefficients)
    slope = fitted.gain * surface.link.slope(fitted.q)
    frame = make_frame(steps, model.sines, sample.recent, weights * slope**2, surface.matrix)
    return Linearisation(sample, last, frame, weights, surface.top + surface.link(fitted.q), slope)


def _blocks(model: Model, at: Linearisation) -> Iterator[Block | Couplings]:
    link, size, q = at.last.surface.link, at.last.surface.size, at.last.fitted.q
    yield Block("top", "level", np.ones((len(q), 1)), Normal())
    if at.last.passes:
        prior = Normal(PRIOR_MEANS, PRIOR_DEVIATIONS)
        yield Block("link", "level", link.shape_columns(q, size), prior, link.shape(size))
    if at.last.passes >= _POWERS_FROM:
        powers = np.array(link.powers)
        yield Block("link powers", "level", link.power_columns(q), _POWERS_PRIOR, powers)
    for term in model.terms:
        if at.last.passes >= term.first_pass:
            yield from term.blocks(at)


def _settled(before: Solution, after: Solution) -> bool:
    resolution: Resolution = after.resolution
    old, new = (resolution.spread.T @ s.surface.matrix @ resolution.spread for s in (before, after))
    error = resolution.noise * np.sqrt(sum(after.freedom[name] for name in after.matrices))
    limit = max(_SETTLED * error, _GOOD_ENOUGH * np.linalg.norm(new))
    return after.passes >= _FEWEST_PASSES and bool(np.linalg.norm(new - old) < limit)
