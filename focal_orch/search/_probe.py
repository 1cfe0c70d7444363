"""A ladder of ever wider steps about a point, which finds the scale of the landscape."""

from __future__ import annotations

import numpy as np

from focal_orch._space import Array, Shots

from ._settings import Settings

WIDEST = 0.25  # of each control's interval
_RUNGS = 12
_WANTED_RISE = 0.35  # of the rise at the widest rung: about a third of the way down a peak
_GENTLE_RISE = 200  # times the noise of a rung's median
_GENTLE_RUNG = 5  # where there is no noise to go by
_STEEP = 9  # from one rung to the next, where a parabola rises fourfold


def rung_width(rung: int) -> float:
    """In units of the interval. Rung 0 stays on the centre."""
    return 0.0 if rung == 0 else WIDEST * 2.0 ** (rung - _RUNGS + 1)


def rung_size(settings: Settings) -> int:
    """Shots per rung; 0 when the budget cannot spare a ladder."""
    size = min(10, settings.evaluations // (12 * _RUNGS))
    return size if size >= 2 else 0


def _rises(shots: Shots, settings: Settings) -> tuple[Array, float, float]:
    """Each rung's median loss above the centre's, the noise of that, and the centre's signal."""
    rungs = [shots.values[shots.generations == g] for g in np.unique(shots.generations)]
    rungs = [values[np.isfinite(values)] for values in rungs]
    levels = np.array([np.median(values) if len(values) else np.nan for values in rungs])
    inner = np.concatenate(rungs[:3])
    if len(rungs[0]) >= 5 and np.ptp(levels[:3]) > 3 * np.ptp(rungs[0]):
        inner = rungs[0]  # The peak is so narrow that the first steps already leave it.
    if not len(inner):
        return np.zeros(len(rungs)), np.inf, 0.0
    top = float(np.median(inner))
    noise = 1.5 * np.median(np.abs(inner - top)) * np.sqrt(6 / len(inner))
    return np.nan_to_num(settings.sign * (levels - top)), float(noise), top


def finished(shots: Shots, settings: Settings, limited: bool) -> bool:
    """Whether the ladder is at its top, or its next rung would pass the user's limits."""
    rungs = len(np.unique(shots.generations))
    if rungs >= _RUNGS:
        return True
    if not limited or rungs < 2:
        return False
    if np.all(rung_width(rungs - 1) * settings.space.unit >= settings.max_step):
        return True
    rises, noise, top = _rises(shots, settings)
    # Twice the width gives four times the drop.
    return bool(4 * (rises[-1] - 2 * noise) > (settings.max_drop or np.inf) * max(abs(top), noise))


def width(shots: Shots, settings: Settings, gentle: bool = False) -> float:
    """The width, in units of the interval, at which the signal has fallen usefully far.

    A `gentle` width only clears the noise well: far up a valley's wall, a first fit can mislead.
    """
    rises, noise, _ = _rises(shots, settings)
    widths = np.array([rung_width(rung) for rung in range(len(rises))])
    if len(rises) < _RUNGS or rises[-1] <= 4 * noise:
        return float(widths[-1])
    wanted = max(_WANTED_RISE * rises[-1], 3 * noise)
    for rung in range(_RUNGS - 2, _GENTLE_RUNG, -1):  # Come down from a valley's steep walls.
        if not rises[rung + 1] > _STEEP * rises[rung] > _STEEP * 10 * noise:
            break
        wanted = rises[rung]
    if gentle:
        least = rises[_GENTLE_RUNG:].min(initial=np.inf, where=rises[_GENTLE_RUNG:] > 0)
        wanted = min(wanted, max(_GENTLE_RISE * noise, least))
    below = max(1, int(np.flatnonzero(np.append(0, rises[1:]) < wanted)[-1]))
    pair = slice(below, below + 2)
    return float(np.exp(np.interp(wanted, rises[pair], np.log(widths[pair]))))


def clearly_better(first: Shots, second: Shots, settings: Settings) -> bool:
    """Whether the signal at one ladder's centre beats that at another's."""
    if not (len(first) and len(second)):
        return False
    (_, noise, top), (_, other_noise, other_top) = (_rises(s, settings) for s in (first, second))
    return bool(settings.sign * (other_top - top) > 5 * np.hypot(noise, other_noise))


def climb_sigma0(shots: Shots, settings: Settings) -> Array:
    """σ₀, shrunk if the probe at the start found a peak too narrow for it."""
    if not len(shots):
        return settings.sigma0
    return np.minimum(settings.sigma0, 1.5 * width(shots, settings) * settings.space.unit)
