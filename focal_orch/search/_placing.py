"""Where a fitted peak says that the top is, and where the next shots would tell most."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from focal_orch._space import Array

from ._peak import Peak
from ._posterior import Posterior
from ._sampling import on_shells

_CANDIDATES = 600
_WIDEST = 1.65  # widths from the top, where a Gaussian is at a quarter
_WIDENING = 2.0  # of the recent shots' radius, in one round
_LONGEST_MOVE = 1.2  # of the centre in one round, in widths
_DOUBT = 0.5  # standard deviations that a gain must show, for the centre to move
_DRIFT = 1.0  # of the noise's variance
_PLACE = 2.5  # what the optimum counts for, beside the Hessian
_SCEPTICAL = 0.15  # the share of shots that go part of the way down, whatever the peak says
_GLOWS, _FEWEST = 4, 10  # standard deviations, between at least so many inner and outer shots
_TRAVEL = 1.6  # the cost of moving by a width, in shots


@dataclass(frozen=True, eq=False)
class Room:
    """Where steps from the centre may go."""

    low: Array
    high: Array
    allows: Callable[[Array], bool] | None

    def keep(self, steps: Array) -> Array:
        steps = np.clip(steps, self.low, self.high)
        return steps if self.allows is None else steps[np.fromiter(map(self.allows, steps), bool)]


def uphill(found: Posterior, room: Room, rng: np.random.Generator) -> Array:
    """The step to the best place that the shots bear out."""
    peak, n = found.peak, len(room.low)
    ways = []
    for damping in 0.1, 1, 5:
        metric = np.linalg.cholesky(peak.matrix + damping * peak.flatness * np.eye(n)).T
        target = np.linalg.solve(metric.T, peak.matrix @ peak.centre)
        way = np.linalg.solve(metric, target)
        if np.any((way < room.low) | (way > room.high)):
            way = lsq_linear(metric, target, (room.low, room.high), method="bvls").x
        ways.append(way / max(1, np.linalg.norm(peak.radii(way)) / _LONGEST_MOVE))
    along = np.multiply.outer([1, 0.7, 0.45, 0.2], ways).reshape(-1, n)
    best = surest(found, np.vstack([0 * ways[0], room.keep(np.vstack([along, found.steps[-30:]]))]))
    # Only a search finds the way round a bend, or along the edge of what is allowed.
    size = min(np.linalg.norm(peak.radii(ways[0])), _reach(found)) / np.sqrt(n)
    for share in 0.4, 0.15:
        near = best + on_shells(rng, share * size * rng.random(40), n) @ peak.widths.T
        best = surest(found, np.vstack([0 * best, best, room.keep(near)]))
    return best


def surest(found: Posterior, steps: Array, doubt: float = _DOUBT) -> Array:
    """The step that gains most on the first of them, less so many standard deviations."""
    loss, variances, covariances, _ = found.forecast(steps)
    variances = variances + variances[0] - 2 * covariances(0)
    return steps[np.argmin(loss + doubt * np.sqrt(np.abs(variances)))]


def telling(
    found: Posterior,
    room: Room,
    here: Array,
    count: int,
    pace: Array,
    most_drop: float,
    hessian: bool,
    rng: np.random.Generator,
) -> Array:
    """The shots that most cut the doubt in the optimum and the `hessian`, for their travel.

    `pace` is each control's time for a width.
    """
    peak, n = found.peak, len(here)
    radii = _reach(found) * rng.random(max(_CANDIDATES, 2 * count)) / np.sqrt(n)
    steps = np.vstack([0 * here, room.keep(on_shells(rng, radii, n) @ peak.widths.T)])
    loss, variances, covariances, across = found.forecast(steps)
    of_hessian, of_place = peak.aims()
    aims = np.vstack([of_hessian * hessian, of_place * np.sqrt(_PLACE)]) @ across
    worst, noise = loss + np.sqrt(variances), found.noise(steps)
    permitted = worst <= max(peak.outer[0] + most_drop, np.quantile(worst, 0.15))
    drops = (loss - loss[0]) / (np.max(loss, where=permitted, initial=loss[0]) - loss[0] + 1e-300)
    # The source may differ from round to round, so each round must show the peak's shape itself.
    drift = _DRIFT * np.median(noise)
    variances, told = variances + drift, np.zeros((count, len(steps)))
    chosen: list[int] = []
    for k in range(count):
        travel = (np.abs(steps - here) * pace).max(axis=1)
        worth = np.square(aims).sum(axis=0) / (variances + noise) / (1 + _TRAVEL * travel)
        if rng.random() < _SCEPTICAL:  # The best design for one shape would never show another.
            worth *= np.exp(-np.square((drops - rng.uniform(0.1, 0.6)) / 0.1)) + 1e-6
        chosen.append(best := int(np.argmax(worth * permitted)))
        spread, here = np.sqrt(variances[best] + noise[best]), steps[best]
        told[k] = (covariances(best) + drift - told[:, best] @ told) / spread
        aims -= np.outer(aims[:, best] / spread, told[k])
        variances = np.abs(variances - told[k] ** 2)
    return steps[chosen]


def scattered(room: Room, reach: Array, count: int, rng: np.random.Generator) -> Array:
    """Steps at random, for want of a peak. Half are short, as a faint one shows from within."""
    shares = np.minimum(1, 30 ** rng.uniform(-1, 1, (count, 1)))
    low, high = np.maximum(room.low, -reach), np.minimum(room.high, reach)
    return shares * rng.uniform(low, high, (count, len(reach)))


def glow(steps: Array, loss: Array) -> float:
    """The radius within which shots read clearly better than beyond it; 0 if there is none.

    It has one parameter, so it shows a peak that is too faint for a fit.
    """
    order = np.argsort(radii := np.linalg.norm(steps, axis=1))
    inside = np.arange(1, len(loss) + 1)
    scatter = loss.std() * np.sqrt(inside * (1 - inside / len(loss)))
    scores = np.cumsum(loss.mean() - loss[order]) / (scatter + 1e-300)
    scores[(inside < _FEWEST) | (inside > len(loss) - _FEWEST)] = 0
    return float(radii[order[scores.argmax()]]) if scores.max() > _GLOWS else 0.0


def recent_radius(peak: Peak, steps: Array) -> float:
    """In widths."""
    recent = steps[-max(12, 3 * steps.shape[1]) :]
    return float(np.quantile(np.linalg.norm(peak.radii(recent), axis=1), 0.8))


def _reach(found: Posterior) -> float:
    return min(_WIDEST, _WIDENING * recent_radius(found.peak, found.steps) + 1e-9)
