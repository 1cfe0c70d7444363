"""The textbook's fits, a peak and a parabola, where they tell more than the local one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from focal_orch._regime import regime
from focal_orch._space import Array
from focal_orch.hessian._figures import judged
from focal_orch.hessian._matrices import norm, rms
from focal_orch.hessian._modes import figures_of, rank_of
from focal_orch.hessian._result import HessianResult

from . import _advice
from ._line import line_peak
from ._report import unmeasured
from ._span import levels, one_way, with_products
from ._verdict import MAX_ERROR
from ._windows import fewest_in_window

_DRAWS = 200
_LEVELS = 5  # of a central composite design
_LOCAL_ONLY = "saturated", "inverted", "slow_detector", "unsettled", "backlash", "wandering"


def by_textbook(
    local: HessianResult, points: Array, loss: Array, names: Sequence[str]
) -> HessianResult:
    """The `local` result stays if it is the better, or has found what these know nothing of."""
    n, checked = points.shape[1], local.trusted and not one_way(points)
    if checked or any(finding.code in _LOCAL_ONLY for finding in local.findings):
        return local
    line, coarse = None, levels(points).max() <= _LEVELS
    with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):  # on odd shots
        line = line_peak(points[:, 0], loss) if n == 1 and not coarse else None
    if line:
        peak = _from_draws(*line[:3], local.maximize)
        if line[3] and peak.error < MAX_ERROR:
            return peak
        # The local fit may have rounded off a flat top, or taken a narrow peak for noise.
        differ = local.trusted and abs(peak.matrix / local.matrix - 1).max() > 2 * local.error
        if not (line[3] and local.trusted) or differ:
            return judged(peak, [_advice.UNSURE_TOP if line[3] else _advice.SHARP])
    few = regime(n).dense and len(np.unique(points, axis=0)) < 2 * fewest_in_window(n)
    design = few and (coarse or np.isinf(local.error))
    if design and not local.trusted and (draws := _parabola(points, loss)):
        surface = _from_draws(*draws, local.maximize)
        if surface.error < max(local.error, MAX_ERROR):
            return judged(surface, _advice.of_a_parabola(surface, points, names))
    return local


def _parabola(points: Array, loss: Array) -> tuple[Array, Array, Array] | None:
    """The optimum, the top and the Hessian by least squares, each followed by draws."""
    n, middle, widths = points.shape[1], points.mean(axis=0), points.std(axis=0)
    columns, rng = with_products((points - middle) / widths), np.random.default_rng(0)
    if (spare := len(loss) - columns.shape[1]) < 3:  # Student's t then has no variance.
        return None
    inverse = np.linalg.pinv(columns)
    noise = norm(loss - columns @ inverse @ loss) / np.sqrt(spare - 2)
    fits = np.vstack([loss, rng.normal(loss, noise, (_DRAWS, len(loss)))]) @ inverse.T
    halves, (i, j) = np.zeros((len(fits), n, n)), np.triu_indices(n)
    halves[:, i, j] = fits[:, n + 1 :]
    matrices, slopes = halves + halves.swapaxes(1, 2), fits[:, 1 : n + 1]
    steps = -np.einsum("kij,kj->ki", np.linalg.pinv(matrices), slopes)
    # A peak that falls to nothing would have left its parabola by about this share.
    bent = np.ptp(loss) / np.abs(loss).max() / 2
    matrices[1:] += bent * rng.choice([-1, 1], (_DRAWS, 1, 1)) * matrices[0]
    tops = fits[:, 0] + (slopes * steps).sum(axis=1) / 2
    return middle + steps * widths, tops, matrices / np.outer(widths, widths)


def _from_draws(optima: Array, tops: Array, matrices: Array, maximize: bool) -> HessianResult:
    matrix, errors, moves = matrices[0], matrices[1:] - matrices[0], optima[1:] - optima[0]
    figures, top = figures_of(matrix, errors), float(-tops[0] if maximize else tops[0])
    return replace(
        unmeasured(optima[0], signal=top, evaluations=0, maximize=maximize, period=0 * optima[0]),
        **figures,
        rank=rank_of(figures),
        optimum_stderr=rms(moves),
        signal_stderr=float(rms(tops[1:] - tops[0])),
        _gradient_errors=-moves @ matrix,
    )
