"""One pass of the fit, a step of Gauss and Newton.

It moves the centre to the optimum, linearises the model there, solves for all coefficients at once,
and then learns the noise from the residuals.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from focal_orch._space import Array

from ._frame import make_frame
from ._least_squares import Couplings, Normal, Problem, pose
from ._model import Block, Linearisation, Model, Solution
from ._optimum import step_to_optimum
from ._sample import Sample
from ._weights import UNSEEN, weigh

_STEP_SHARES, _OVERSHOOT = (1, 0.5, 0.25, 0.1), 1.1  # A shorter step must cut the misfit so much.
_MAX_UNSETTLED = 0.4  # of the matrix. That withholds trust, and more would derail the survey.
_INNER_REACH = 1.5  # survey widths. The higher orders extrapolate badly from a centre further out.
_OUTER = ("level", "gain", "offset", "lag")


@dataclass(frozen=True, eq=False)
class Pass:
    """A solution, with the linear problem behind it. That is large, so is not kept for long."""

    solution: Solution
    problem: Problem
    blocks: list[Block]  # without their columns
    weights: Array
    slope_sensitivity: Array

    @property
    def scale_error(self) -> float:
        """The share of the matrix that the link leaves in doubt."""
        where = self.problem.slices[[block.name for block in self.blocks].index("link")]
        along = self.slope_sensitivity / self.problem.norms[where]
        return float(np.linalg.norm(self.problem.covariance_root[:, where] @ along))


def improve(sample: Sample, model: Model, last: Solution, hold_out: bool) -> Pass:
    weights = last.fitted.weights * np.where(sample.held_out & hold_out, UNSEEN, 1)
    at = _linearise(sample, model, _recentred(sample, model, last, weights), weights)
    problem, blocks, target = _posed(model, at)
    proposal = _solved(at, problem, blocks, target)
    # The link is not linear, so a whole step may overshoot.
    solution, misfit, taken = proposal, np.inf, 1.0
    promised = weights @ (sample.loss - proposal.fitted.predicted) ** 2
    for share in _STEP_SHARES:
        shorter = _part_way(at.last, proposal, share)
        shorter = _levelled(sample, shorter, weights) if "link" in shorter.freedom else shorter
        less = weights @ (sample.loss - shorter.fitted.predicted) ** 2
        if np.isfinite(misfit) and not (_OVERSHOOT * max(less, promised) < misfit):
            break
        solution, misfit, taken = shorter, less, share
    higher = sum(solution.freedom[block.name] for block in blocks if block.role == "higher")
    solution = weigh(at, solution, problem, higher, taken)
    # What was not taken of the step may yet be right.
    colouring, matrix = at.frame.colouring, solution.surface.matrix
    left, whole = np.linalg.norm(
        colouring.T @ [proposal.surface.matrix - matrix, matrix] @ colouring, axis=(1, 2)
    )
    bias = float(np.hypot(solution.bias, min(left / (whole + 1e-300), _MAX_UNSETTLED)))
    return Pass(replace(solution, bias=bias), problem, blocks, weights, at.slope_sensitivity)


def _posed(model: Model, at: Linearisation) -> tuple[Problem, list[Block], Array]:
    """The linear problem, its blocks and its weighted target."""
    fitted, dtype, root = at.last.fitted, at.frame.odd.dtype, np.sqrt(at.weights)
    factors = {"q": at.slope, "higher": at.slope, "level": fitted.gain, "gain": at.level}
    target = at.sample.loss - at.level + at.slope * fitted.q
    blocks, weighted, couplings = [], [], None
    for block in _blocks(model, at):
        if isinstance(block, Couplings):
            couplings = block
            continue
        columns = block.columns - at.level[:, None] if block.role == "lag" else block.columns
        factor = factors.get(block.role, 1.0)
        if block.current is not None:
            target = target + factor * (columns @ block.current)
        weighted.append(columns.astype(dtype, copy=False) * (root * factor).astype(dtype)[:, None])
        blocks.append(replace(block, columns=np.empty(0)))
    priors, target = [block.prior for block in blocks], root * target
    return (
        pose(weighted, priors, couplings, (root * at.slope).astype(dtype), target),
        blocks,
        target,
    )


def _solved(at: Linearisation, problem: Problem, blocks: list[Block], target: Array) -> Solution:
    """Where a whole step leads. Its noise is still the last pass's."""
    coefficients, a = problem.solve(target)
    named = {b.name: coefficients[where] for b, where in zip(blocks, problem.slices, strict=True)}
    effects: defaultdict[str, Array] = defaultdict(lambda: np.zeros(len(target)))
    for block, where in zip(blocks, problem.slices, strict=True):
        change = named[block.name] - (0 if block.current is None else block.current)
        effects[block.role] += problem.effect(where, change) / np.sqrt(at.weights)
    matrices = {b.name: b.matrix(named[b.name][None])[0] for b in blocks if b.matrix}
    q = (effects["q"] + effects["higher"]) / at.slope
    if (couplings := problem.couplings) and couplings.width:
        matrices[couplings.name] = couplings.matrix(a)
        q += couplings.forward(a[None])[:, 0]

    last, link = at.last, at.last.surface.link
    change = named.get("link", link.coefficients) - link.coefficients
    shrunk = float(np.exp(-np.clip(at.slope_sensitivity @ change, -2, 2)))
    matrix = shrunk * np.sum(list(matrices.values()), axis=0)
    higher = [block.name for block in blocks if block.role == "higher"]
    matrices = {name: shrunk * part for name, part in matrices.items() if name not in higher}
    surface = replace(
        last.surface,
        top=last.surface.top + float(named["top"][0]),
        link=replace(link, coefficients=link.coefficients + change),
        gradient=shrunk * np.sum([b.gradient(named[b.name]) for b in blocks if b.gradient], axis=0),
        matrix=matrix,
        thirds=tuple(partial(b.third, shrunk * named[b.name]) for b in blocks if b.third),
    )
    kept = sum(named[block.name].sum() for block in blocks if block.role == "lag")
    fitted = replace(
        last.fitted,
        q=shrunk * q,
        higher=shrunk * effects["higher"] / at.slope,
        gain=np.clip(1 - kept + effects["gain"] / np.where(at.level, at.level, np.inf), 0.05, 10),
        offset=effects["offset"] + effects["lag"] + kept * at.level,
        predicted=at.level + at.slope * (q - last.fitted.q) + sum(effects[k] for k in _OUTER),
    )
    freedom = dict(zip(named, problem.freedom(), strict=True))
    return replace(
        last,
        surface=surface,
        fitted=fitted,
        coefficients=named,
        matrices=matrices,
        freedom=freedom,
        passes=last.passes + 1,
    )


def _part_way(old: Solution, new: Solution, share: float) -> Solution:
    def blended(before: Any, after: Any, *names: str) -> Any:
        ends = ((name, getattr(before, name), getattr(after, name)) for name in names)
        return replace(after, **{name: a + share * (b - a) for name, a, b in ends})

    surface = blended(old.surface, new.surface, "top", "gradient", "matrix")
    surface = replace(surface, link=blended(old.surface.link, surface.link, "coefficients"))
    fitted = blended(old.fitted, new.fitted, "q", "higher", "gain", "offset")
    predicted = fitted.gain * (surface.top + surface.link(fitted.q)) + fitted.offset
    none = 0 * surface.matrix
    matrices = {
        name: (1 - share) * old.matrices.get(name, none) + share * new.matrices.get(name, none)
        for name in (new.matrices if share == 1 else {**old.matrices, **new.matrices})
    }
    fitted = replace(fitted, predicted=predicted)
    return replace(new, surface=surface, fitted=fitted, matrices=matrices)


def _levelled(sample: Sample, solution: Solution, weights: Array) -> Solution:
    """With the top and the scale of q that suit its link. A step in that misses both, at first."""
    surface, fitted = solution.surface, solution.fitted
    top, link, factor = surface.top, surface.link, 1.0
    for _ in range(3):
        q = factor * fitted.q
        left = sample.loss - fitted.offset - fitted.gain * (top + link(q))
        rows = fitted.gain * np.stack([np.ones_like(q), link.slope(q) * q])
        rise, growth = np.linalg.lstsq(
            (rows * weights) @ rows.T, rows @ (weights * left), rcond=None
        )[0]
        top, factor = top + rise, factor * np.exp(np.clip(growth, -0.5, 0.5))
    q, higher = factor * fitted.q, factor * fitted.higher
    gradient, matrix = factor * surface.gradient, factor * surface.matrix
    predicted = fitted.gain * (top + link(q)) + fitted.offset
    return replace(
        solution,
        surface=replace(surface, top=top, gradient=gradient, matrix=matrix),
        fitted=replace(fitted, q=q, higher=higher, predicted=predicted),
        matrices={name: factor * part for name, part in solution.matrices.items()},
    )


def _recentred(sample: Sample, model: Model, last: Solution, weights: Array) -> Solution:
    if last.passes < min(model.link_from, 2):
        return last
    old, fitted = last.surface, last.fitted
    move = step_to_optimum(sample, old, last.resolution, _INNER_REACH)
    drop = move.height
    q, top = fitted.q - drop, old.top + float(old.link(np.array(drop)))
    size = _typical(q, weights * old.link.slope(q) ** 2, sample.recent)
    centre, link = old.centre + move.step, old.link.suited_to(size)
    surface = replace(old, centre=centre, top=top, link=link, gradient=move.slope, size=size)
    return replace(last, surface=surface, fitted=replace(fitted, q=q))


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
    # Phases that act alone suit sines, and those that act through a few sums suit plain steps. So
    # do few phases: each has higher orders of its own, and sines would bend their flat directions.
    frame = make_frame(
        steps,
        sample.space.periodic & (not sample.regime.dense and last.act_alone),
        sample.recent,
        weights * slope**2,
        surface.matrix,
    )
    return Linearisation(sample, last, frame, weights, surface.top + surface.link(fitted.q), slope)


def _blocks(model: Model, at: Linearisation) -> Iterator[Block | Couplings]:
    link, q = at.last.surface.link, at.last.fitted.q
    yield Block("top", "level", np.ones((len(q), 1)), Normal())
    if at.last.passes >= model.link_from:
        # q shrinks as the link steepens, and the priors hold for q before that. Otherwise the fit
        # would flatten the top, only to make all that has a prior smaller.
        columns = link.columns(q) - np.outer(link.slope(q) * q, at.slope_sensitivity)
        yield Block("link", "level", columns, Normal(*link.prior()), link.coefficients)
    for term in model.terms:
        if at.last.passes >= term.first_pass:
            yield from term.blocks(at)
