"""The verdict on anyone's shots, in words for someone who has no run to extend."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._space import Array
from focal_orch.hessian._coordinates import Coordinates
from focal_orch.hessian._matrices import rms
from focal_orch.hessian._result import HessianResult

from ._link import GAUSSIAN
from ._model import Finding
from ._sample import covariance_root
from ._span import MOSTLY, levels, one_way, parabola_columns, varied
from ._terms._drift import allowance, slow_shapes
from ._uncertainty import Estimate
from ._verdict import MAX_ERROR, saddle
from ._windows import fewest_in_window

_LISTED = 6
_FAINT = 12  # times the noise, for the whole range of the readings
_BEYOND = 0.05  # of a control's range
_TIED = 4  # shots
# Of the link's log slope, from the top to the shots nearest it. A Gaussian's may go further.
_MAX_VARIATION = {True: 1.0, False: 0.3}
SHARP = Finding(
    "sharp_top",
    "The top is sharper than the spacing of the shots, so its curvature is a guess, and it may "
    "come to a point. Scan more finely about the optimum.",
)
_HOLLOW = Finding(
    "hollow_scan",
    "The shots surround the top, but too few lie near it, so its curvature is a guess. Add shots "
    "close to the optimum.",
)
_INVERTED = Finding(
    "inverted",
    "The worst readings lie in the middle of the shots, and the best at their rim. Check "
    "`maximize`, or --minimize on the command line.",
)
_SATURATED = Finding(
    "saturated",
    "Shots at different places share the very best reading, as when a detector saturates. "
    "Attenuate the signal, or lower the gain.",
)
UNSURE_TOP = Finding(
    "poor_scan",
    "The shots do not fix the curvature, as the top is flat, pointed or noisy. Scan more finely "
    "about the optimum and down both flanks, or average more.",
)
ONE_WAY = Finding(
    "one_way",
    "The shots crossed the peak in one direction, so a lag or backlash would pass for a shift, and "
    "in a single pass, a drift for a skew. The fit assumes that there is none. To check, scan back "
    "the other way, and fit both passes together.",
    fault=False,
)
_PARABOLA = Finding(
    "parabola",
    "The shots are too few to show the peak's shape, so a parabola and a steady source were "
    "assumed. To check, repeat them at half the distance from the optimum.",
    fault=False,
)


def listed(names: Sequence[str], marked: ArrayLike) -> str:
    chosen = [names[int(i)] for i in np.flatnonzero(marked)]
    if len(chosen) > _LISTED:
        chosen[_LISTED:] = [f"{len(chosen) - _LISTED} more"]
    return " and ".join(filter(None, [", ".join(chosen[:-1]), *chosen[-1:]]))


def unspanned(points: Array, way: Coordinates, names: Sequence[str]) -> Iterator[Finding]:
    still = ~varied(points)
    if still.any():
        yield Finding(
            "unmeasured",
            f"The curvature along {listed(names, still)} is unmeasured, as the shots never moved "
            "that way. Scan that too, or leave it out of the controls.",
        )
    if (tied := way.unreached & ~still).any():
        count = int((~still).sum()) - way.spanned.shape[1]
        yield Finding(
            "unmeasured",
            f"The shots moved {listed(names, tied)} only together, which leaves {count} "
            f"direction{'s' * (count > 1)} unmeasured. The matrix holds the curvature along the "
            "others alone. Scan them independently, or leave out any that merely follows another.",
        )


def unfixed(free: Array, names: Sequence[str]) -> Iterator[Finding]:
    if (own := np.diag(free)).any():
        yield Finding(
            "unmeasured",
            f"The curvature along {listed(names, own)} is unmeasured: the shots have too few "
            "levels, or too few places, to tell it from a slope. Scan five levels or more of each.",
        )
    elif free.any():
        yield Finding(
            "unmeasured",
            f"Couplings among {listed(names, free.any(axis=0))} are unmeasured, as the shots do "
            "not move each pair together. Add shots off those lines, as a grid or at random.",
        )


def too_few(count: int, n: int) -> Finding:
    return Finding(
        "poor_scan",
        f"{count:,} good shots cannot fix the Hessian of {n} control{'s' * (n > 1)}. That takes "
        f"at least {fewest_in_window(n)} near the top, and several times as many to do it well.",
    )


def of_a_scan(
    result: HessianResult, found: Estimate, points: Array, values: Array, explained: bool
) -> Iterator[Finding]:
    """The fit's own findings, and those of the scan. `explained` errors need no further cause."""
    space = found.sample.space
    names = [space.controls.label(i) for i in range(len(space.unit))]
    yield from _beyond(result, points, names)
    # A signal that plainly falls has a curvature, however poorly these shots tell it.
    falls = np.ptp(values) > _FAINT * found.sample.repeatability * abs(found.sample.scale)
    signs = ("too_few_shots", "no_curvature") + ("not_quadratic",) * (not falls)
    vague = [f for f in result.findings if f.code in signs + ("saddle",) * explained]
    if _saturated(found):
        yield _SATURATED
    elif not result.trusted and _inverted(points, values * np.sign(found.sample.scale)):
        yield _INVERTED
    elif (vague or result.error > MAX_ERROR) and not explained:
        yield Finding("poor_scan", _why_imprecise(result, found, points, falls, names))
    elif not explained and unresolved(found):
        yield SHARP
    for finding in (finding for finding in result.findings if finding not in vague):
        yield _HOLLOW if finding.code == "still_rising" and _surrounded(found) else finding
    if not one_way(points):
        yield from _order(found, names)


def of_a_parabola(result: HessianResult, points: Array, names: Sequence[str]) -> Iterator[Finding]:
    yield from _beyond(result, points, names)
    if result.error > MAX_ERROR:
        yield Finding(
            "poor_scan",
            f"{_opening(result.error)}: they have too few levels to tell the curvature from the "
            "noise and the shape of the flanks. Scan five or more within the peak's upper half.",
        )
    elif result.eigenvalues[-1] < 0:
        yield saddle(scan=True)
    yield _PARABOLA


def _beyond(result: HessianResult, points: Array, names: Sequence[str]) -> Iterator[Finding]:
    margin, steps = _BEYOND * np.ptp(points, axis=0), points - result.optimum
    beyond = (steps.min(axis=0) > margin) | (steps.max(axis=0) < -margin)
    if (beyond := beyond & np.isfinite(np.asarray(result.optimum_stderr))).any():
        yield Finding(
            "beyond_scan",
            f"The optimum lies beyond the range of {listed(names, beyond)} that was scanned, so "
            "the Hessian there is a guess. Scan again, centred on it.",
        )


def _opening(error: float) -> str:
    return f"The shots leave an error of {error:.0%}" if error < 1 else "The shots fix no Hessian"


def _saturated(found: Estimate) -> bool:
    sample = found.sample
    best = sample.loss == sample.loss.min()
    apart = sample.steps[best].std(axis=0) / sample.steps[sample.recent].std(axis=0)
    distinct = len(np.unique(sample.loss)) > 0.9 * (~best).sum()
    return bool(best.sum() >= _TIED and distinct and apart.max() > 0.1)


def _inverted(points: Array, loss: Array) -> bool:
    radius2 = np.square((points - points.mean(axis=0)) / points.std(axis=0)).sum(axis=1)
    best, *_, worst = np.array_split(radius2[np.argsort(loss)], 8)
    return bool(worst.mean() < best.mean() / 3)


def _surrounded(found: Estimate) -> bool:
    sample = found.sample
    steps = sample.steps[sample.surveyed]
    away = (found.optimum - sample.origin) / sample.space.unit - steps.mean(axis=0)
    return bool(np.linalg.norm(np.linalg.solve(covariance_root(steps), away)) < 1)


def unresolved(found: Estimate) -> bool:
    """A fit can round off a cusp, or miss a narrow core, in the gap between the shots."""
    q, places = found.solution.fitted.q, np.unique(found.sample.steps, axis=0, return_index=True)[1]
    nearest = np.sort(q[places])[: 2 * len(found.matrix) + 1][-1]
    link = found.solution.surface.link
    limit = _MAX_VARIATION[link.describe(found.solution.surface.size) == GAUSSIAN]
    return bool(link.variation(np.array(nearest)) > limit) and _surrounded(found)


def _why_imprecise(
    result: HessianResult, found: Estimate, points: Array, falls: bool, names: Sequence[str]
) -> str:
    sample, error = found.sample, max(result.error, found.error)
    noise = sample.repeatability * abs(sample.scale)
    diagonal, widths = np.diag(result.matrix), np.ptp(points, axis=0)
    errors = rms(np.einsum("kii->ki", found.errors))
    faint = (np.abs(diagonal) * widths**2 / 8 < _FAINT / 4 * noise) & (
        (np.diag(np.asarray(result.stderr)) > MAX_ERROR / 2 * np.abs(diagonal).max())
        | (errors > MAX_ERROR / 2 * np.abs(found.matrix).max())
    )
    near = sample.steps[sample.surveyed]
    if not falls:
        cause = (
            "the signal changes too little over them, beside its noise. Check that it responds "
            "to the controls, scan a wider range, or average more"
        )
    elif (few := levels(near) < 5).any() and len(np.unique(near, axis=0)) > 3 * len(near[0]):
        cause = (
            f"near the top there are too few levels of {listed(names, few)} to tell the curvature "
            "from the shape of the flanks. Scan five or more within the peak's upper half"
        )
    elif faint.any():
        cause = (
            f"the signal changes too little along {listed(names, faint)}. Scan that over a wider "
            "range, or leave it out of the controls"
        )
    else:
        cause = (
            f"too few of them lie about the top ({len(near):,}), or too unevenly. "
            "Add shots on all sides of the optimum, where the signal has fallen by 10 to 50%"
        )
    return f"{_opening(error)}: {cause}."


def _order(found: Estimate, names: Sequence[str]) -> Iterator[Finding]:
    sample = found.sample
    if not sample.regime.dense:
        return
    shapes = slow_shapes(sample)[:, :2]
    columns = parabola_columns(sample.steps)
    left = shapes - columns @ np.linalg.lstsq(columns, shapes, rcond=None)[0]
    offset, gain = allowance(sample, found.solution)
    drift = np.hypot(offset, gain * found.top)
    if left[:, 0].var() < (1 - MOSTLY) * shapes[:, 0].var() and drift > 1e-4:
        size = float(f"{drift * abs(sample.scale):.1g}")
        slowest = int(np.abs(np.corrcoef(shapes[:, 0], sample.steps.T)[0, 1:]).argmax())
        yield Finding(
            "in_order",
            f"The shots went in order along {names[slowest]}, so a drift can pass for "
            f"curvature. The errors allow for a drift of {size:g} RMS, in the signal's "
            "units. To rule out more, scan again in another order.",
            fault=False,
        )
