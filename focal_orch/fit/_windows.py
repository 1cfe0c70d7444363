"""Choosing, among anyone's shots, those near the top that a local model can hold.

A window is the shots whose readings lie within some drop of the best. A wide one averages more
noise, and a narrow one asks less of the model. So several are fitted: the most precise of the sound
ones is kept, and its errors grow by whatever the others contradict.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from focal_orch._regime import regime
from focal_orch._shots import HELD_OUT, HOME, STEP, Shots, timeline
from focal_orch._space import Array, Space

from ._link import GAUSSIAN
from ._pass import improve
from ._sample import HELD_OUT_EVERY, OVERLOAD, Sample, covariance_root, fewest_shots, find_penalty
from ._span import free_entries, spanned
from ._terms._drift import noise_at_top
from ._terms._quadratic import DenseMatrix, Gradient
from ._uncertainty import Estimate, estimate
from ._verdict import findings

_WIDEST = 0.8  # of the readings' range, which leaves out a peak's baseline
_NARROWING = 2.2  # of the drop, from one window to the next
_MOST_WINDOWS = 5
_CLEAR = 5  # times the noise: the least drop that is worth a window
_PRECISE = 2e-3
_SHELL = 0.3  # of a window's drop. Shots nearer the top than this tell little of the curvature.
_REACH = 4.0  # times the shell's squared radius
_DRIFT = 0.05  # of a window's drop: stands in for the range of reference shots
_MOST_SHOTS = 4000  # in a window; and 200 for each control, if that is more
_VALLEY = 0.15  # of the readings' range, below a shot, on its way to the top
_NEGLIGIBLE = 0.02  # an error that is not worth a fault to be rid of
_TELLING = 0.2  # A window with a larger error can contradict nothing.
_TIP = 0.1  # of the matrix, for a link whose variation is 1
_NARROW_BLAME = 0.7
_CHANCE = 2  # times the squared gap that the errors of two windows explain
_PLAIN_PASSES, _MOST_PLAIN = 4, 0.8  # of the plain peak, and its largest share of the matrix
_TAKEN_UP = 1.5  # of χ², by each effective parameter that has only noise to fit
_EVEN = 1.5  # standard deviations of that, at which the two models are as likely


@dataclass(frozen=True, eq=False)
class Window:
    inside: Array  # the shots that read within the drop
    shell: Array  # those of them that set what is typical
    drop: float


def fewest_in_window(n: int) -> int:
    return _fewest_for_each_entry(n) if regime(n).dense else fewest_shots(n)


def _fewest_for_each_entry(n: int) -> int:
    terms = (n + 1) * (n + 2) // 2
    return terms + max(6, terms // 2)


def still_homing(shots: Shots) -> bool:
    """Whether any survey is too young to be fitted on its own terms."""
    return bool(shots.surveyed.sum() <= (shots.stages == HOME).sum() / 2)


def fit_search(shots: Shots, space: Space, sign: int, final: bool) -> Estimate | None:
    """A survey has its own rounds to go by. Shots that were homing in are as anyone's."""
    if not still_homing(shots):
        return estimate(shots, space, sign, final)
    good = np.isfinite(shots.values)
    # They were placed by the fit so far, so they would bear out patterns that are not there.
    if good.sum() < _fewest_for_each_entry(len(space.unit)) or not np.ptp(shots.values[good]):
        return None
    middle = space.middle(shots.points[len(shots) // 2 :])
    points = middle + space.steps(shots.points, middle)
    if spanned(points[good]).shape[1] < len(space.unit):
        return None
    shots = replace(
        shots,
        points=points,
        stages=np.full_like(shots.stages, "survey"),
        roles=np.full_like(shots.roles, STEP),
        generations=0 * shots.generations,
    )
    return fit_top(shots, space, sign, foreign=False)


def fit_top(shots: Shots, space: Space, sign: int, foreign: bool = True) -> Estimate | None:
    """The best estimate that any window gives. The shots must span every direction."""
    penalty = find_penalty(shots, sign)
    loss = sign * np.where(shots.values == penalty, np.nan, shots.values)
    low, middle, high = np.nanquantile(loss, [0.1, 0.5, 0.9])
    loss[np.abs(loss - middle) > OVERLOAD * (high - low or np.inf)] = np.nan
    tried: list[tuple[Estimate, bool]] = []
    noise = 0.0
    for window in _windows(shots.points, loss):
        if window.drop < _CLEAR * noise:
            break
        take = partial(_sample, window, loss, penalty, foreign)
        if (found := estimate(shots, space, sign, final=True, take=take)) is None:
            continue
        found = _with_own_noise(found)
        tried.append((found, not any(finding.fault for finding in findings(found))))
        if len(tried) > 1 or found.error < 1:  # A fit that missed the peak takes it for noise.
            noise = found.sample.repeatability * window.drop
        least = min((one.error for one, sound in tried if sound), default=np.inf)
        if len(tried) > 1 and (least < _PRECISE or found.error > 2 * least):
            break
    if not tried:
        return None
    fits, sound = zip(*tried, strict=True)
    with np.errstate(all="ignore"):
        widened = [
            _widened(one, fits[k + 1 :], [fits[k - 1]] if k and sound[k - 1] else [])
            for k, one in enumerate(fits)
        ]
        return _toward_plain(widened[int(np.argmin(list(map(_cost, widened, sound))))])


def _cost(found: Estimate, sound: bool) -> float:
    return found.error if sound else 3 * found.error + _NEGLIGIBLE


def _windows(points: Array, loss: Array) -> Iterator[Window]:
    """The widest first."""
    n = points.shape[1]
    fewest, order = fewest_in_window(n), np.argsort(loss)[: np.isfinite(loss).sum()]
    if len(order) < fewest:
        return
    # A few spikes or dropouts must not set the range.
    odd = min(len(order) // 50, n + 2)
    depth = loss[order[-1 - odd]] - loss[order[min(odd, 2)]]
    if len(one := order[~_beyond_a_valley(points[order], loss[order], depth)]) >= 2 * fewest:
        order = one
    drops = loss[order] - loss[order[min(odd, 2)]]
    sparse = order[:: len(order) // _MOST_SHOTS + 1]
    free = free_entries(points[sparse])[0] if spanned(points[sparse]).shape[1] == n else 0

    def enough(count: int) -> bool:
        chosen = points[order[: count : count // _MOST_SHOTS + 1]]
        return spanned(chosen).shape[1] == n and free_entries(chosen)[0] <= free

    least = fewest
    while least < len(order) and not (enough(least) and drops[least - 1] > 0):
        least += 1 + least // 8
    least = min(least, len(order))
    widest = _WIDEST * depth
    # An optimiser's trace may cover many decades.
    decades = widest / max(drops[least - 1], 1e-6 * widest, 1e-300)
    factor = max(_NARROWING, decades ** (1 / _MOST_WINDOWS))
    counts = np.searchsorted(drops, widest / factor ** np.arange(_MOST_WINDOWS), "right")
    counts = np.maximum(counts, least)
    if counts[0] > 0.9 * len(order):  # The few others are then no baseline, and tell most.
        counts[0] = len(order)
    elif counts[0] < 4 * fewest and len(order) < 10 * fewest:  # A small scan has no shots to spare.
        counts = np.append(len(order), counts)
    last = np.inf
    for count in counts:
        drop = drops[count - 1 - odd * (count == len(order))]
        if count <= last - n - 2 and drop > 0:
            first = max(min(int(np.searchsorted(drops, _SHELL * drop)), count - fewest), 0)
            shell = order[first:count]
            if spanned(points[shell]).shape[1] < n:
                shell = order[:count]
            yield Window(order[:count], shell, float(drop))
            last = count


def _beyond_a_valley(points: Array, loss: Array, depth: float) -> Array:
    """The shots, which are given best first, on other peaks than the highest."""
    beyond = np.zeros(len(loss), bool)
    if not regime(points.shape[1]).sees_valleys:
        return beyond
    points = points / np.ptp(points, axis=0)
    leaders = points[:5]  # One or two may be spikes.
    top = leaders[np.linalg.norm(leaders[:, None] - leaders, axis=2).sum(axis=1).argmin()]
    high, tree = loss < loss[2] + _WIDEST * depth, KDTree(points)
    for share in 0.3, 0.5, 0.7:
        between = loss[tree.query(top + share * (points[high] - top), k=3)[1]].min(axis=1)
        beyond[high] |= between > loss[high] + _VALLEY * depth
    return beyond


def _sample(
    window: Window,
    loss: Array,
    penalty: float | None,
    foreign: bool,
    shots: Shots,
    space: Space,
    sign: int,
) -> Sample:
    n = len(space.unit)
    origin = np.median(shots.points[window.inside[: max(n + 2, len(window.inside) // 5)]], axis=0)
    steps = (shots.points - origin) / space.unit
    shell = window.shell
    for _ in range(2):  # A spike, or another peak, may read as well from far away.
        centred = steps - steps[shell].mean(axis=0)
        modes = np.linalg.solve(covariance_root(steps[shell]), centred.T)
        radius2 = np.square(modes).mean(axis=0)
        shell = window.shell[radius2[window.shell] < 2 * _REACH]
    inside, recent = np.zeros((2, len(shots)), bool)
    inside[window.inside], recent[shell] = True, True
    # Shots join by their place. To cut by their readings would keep the lucky ones at the edge.
    fitted = np.isfinite(loss) & (radius2 < np.where(inside, 2, 1) * _REACH) | recent
    kept, fitted = _thinned(fitted, max(_MOST_SHOTS, 200 * n))
    time, waits = timeline(shots.times, shots.runs)
    shots = replace(shots[kept], stages=np.where(inside & fitted, "survey", "flank")[kept])
    rows, scaled = np.flatnonzero(fitted[kept]), loss[kept] / window.drop
    # At random, as every tenth shot of a grid may be a whole plane of it.
    hidden = rows[np.random.default_rng(0).permutation(len(rows)) % HELD_OUT_EVERY == 7]
    shots.roles[hidden[shots.stages[hidden] == "survey"]] = HELD_OUT
    distinct = np.unique(scaled[rows])
    return Sample(
        shots=shots,
        space=space,
        all_loss=scaled,
        scale=sign * window.drop,
        origin=origin,
        time=time[kept],
        waits=waits[kept],
        rows=rows,
        steps=steps[kept][rows],
        recent=recent[kept][rows],
        quantum=float(np.diff(distinct).min()) if len(distinct) < 0.8 * len(rows) else 0.0,
        repeatability=0.0,
        wander=_DRIFT,
        penalty=penalty,
        windowed=True,
        foreign=foreign,
    )


def _thinned(fitted: Array, most: int) -> tuple[Array, Array]:
    """The shots to keep of a large table, and those to fit: the others are for their memory."""
    if len(fitted) <= most:
        return np.ones_like(fitted), fitted
    fitted = fitted & (np.random.default_rng(0).random(len(fitted)) < most / fitted.sum())
    return np.convolve(fitted, np.ones(4))[3:] > 0, fitted


def _with_own_noise(found: Estimate) -> Estimate:
    """No reference shots tell the noise, and few residuals tell it poorly, as Student knew."""
    sample, solution = found.sample, found.solution
    fitted = solution.fitted
    spare = np.minimum(fitted.weights * fitted.variances, 1) @ (1 - fitted.leverage)
    return replace(
        found,
        sample=replace(sample, repeatability=noise_at_top(sample, solution)),
        noise_errors=found.noise_errors * (1 + 6 / max(spare, 1)),
    )


def _widened(found: Estimate, narrower: Sequence[Estimate], wider: Sequence[Estimate]) -> Estimate:
    """With its largest gap to another window, less what chance explains, as a further bias.

    The wider of two is the likelier to be wrong, but the narrowest must not vouch for itself.
    """
    gaps = [np.zeros_like(found.matrix)]
    gaps += [_unexplained(found, other) for other in narrower if other.error < _TELLING]
    gaps += [_NARROW_BLAME * _unexplained(other, found) for other in wider]
    bias = np.linalg.norm(found.matrix) * max(gaps, key=lambda gap: np.square(gap).sum())
    # A link that is no Gaussian's may bend yet more between the top and the nearest shots.
    surface = found.solution.surface
    tip = _TIP * min(surface.variation, 1) * (surface.link.describe(surface.size) != GAUSSIAN)
    of_gap, of_tip = np.random.default_rng(1).choice([-1, 1], (2, len(found.bias_errors), 1, 1))
    added = of_gap * bias + of_tip * tip * found.matrix
    return replace(found, bias_errors=found.bias_errors + added)


def _unexplained(wide: Estimate, narrow: Estimate) -> Array:
    """As a share of the narrow one's matrix."""
    gap = wide.matrix * wide.sample.scale / narrow.sample.scale - narrow.matrix
    gap /= np.linalg.norm(narrow.matrix)
    return gap * np.sqrt(max(1 - _CHANCE * narrow.error**2 / np.square(gap).sum(), 0))


def _toward_plain(found: Estimate) -> Estimate:
    """With the matrix moved toward that of a link and a quadratic, if those fit about as well.

    An optimiser leaves a few dozen shots on the flanks. The terms for other shapes and for faults
    then mostly fit their noise. They must still count in the errors, but need not move the matrix.
    """
    sample, full = found.sample, found.solution
    if not sample.regime.dense:
        return found
    model, plain = replace(found.model, terms=(Gradient(), DenseMatrix())), full
    try:
        for _ in range(_PLAIN_PASSES):  # The weights stay, so that the two misfits can be compared.
            plain = improve(sample, model, plain, hold_out=False).solution
            plain = replace(plain, fitted=replace(plain.fitted, weights=full.fitted.weights))
    except (np.linalg.LinAlgError, ValueError):
        return found
    misfits = [full.fitted.weights @ (sample.loss - s.fitted.predicted) ** 2 for s in (plain, full)]
    chance = _TAKEN_UP * max(sum(full.freedom.values()) - sum(plain.freedom.values()), 1)
    excess = (misfits[0] - misfits[1] - chance) / np.sqrt(2 * chance)
    share = _MOST_PLAIN * expit(2 * (_EVEN - excess))
    gap = plain.surface.matrix - found.matrix
    if not np.linalg.norm(gap) < 2 * found.error * np.linalg.norm(found.matrix):
        return found
    return replace(found, matrix=found.matrix + share * gap)
