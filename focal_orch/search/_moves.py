"""Moves as motors need them: no longer than `max_move`, from one side, and in a short order."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from focal_orch._shots import CENTRE, Shots
from focal_orch._space import Array

from ._settings import Settings

MOST_STEPS = 100_000  # in one move
_DETOURS = 300
_LONGEST_LEG = 25  # shots. Each leg is spread over the whole batch, so a slow drift is in no place.


def route(settings: Settings, here: Array, target: Array, afresh: bool) -> list[Array] | None:
    """The settings to go through, `target` last. None if no way keeps to what is allowed.

    `afresh` means that the side from which the controls came to be `here` is not known.
    """
    if settings.max_move is None and settings.approach is None:
        return [target]
    for corners in _ways(settings, here, target, afresh):
        steps = [step for ends in pairwise([here, *corners]) for step in _leg(settings, *ends)]
        if all(map(settings.permits, steps[:-1])):
            return steps
    return None


def _ways(settings: Settings, here: Array, target: Array, afresh: bool) -> Iterator[list[Array]]:
    """The corners of each, the most direct first."""
    run_up = np.array(settings.approach or 0 * target)
    short = (target - here) * np.sign(run_up) < np.abs(run_up)
    moving = (run_up != 0) & (afresh | (target != here))
    needed = moving & (short | afresh)
    if len(_leg(settings, here, target - run_up * needed)) > 1:
        needed = moving  # The last step must be long enough.

    def ending(controls: Array) -> list[Array]:
        before = np.clip(target - run_up * controls, settings.low, settings.high)
        # Only where `on_abort` goes may there be no room for a run-up.
        return [before, target] if controls.any() and settings.permits(before) else [target]

    whole = ending(run_up != 0)
    yield ending(needed) if len(ending(needed)) > 1 or not needed.any() else whole
    rng, gap = np.random.default_rng(0), whole[0] - here
    reach = np.nan_to_num(np.array(settings.max_move or 0 * gap, float))
    for share in np.geomspace(0.2, 3, _DETOURS):
        aside = share * np.max(np.abs(gap) / np.where(reach > 0, reach, np.inf)) * reach
        middle = here + gap * rng.random(len(gap)) + aside * rng.standard_normal(len(gap)) / 2
        yield [np.clip(middle, settings.low, settings.high), *whole]


def _leg(settings: Settings, start: Array, end: Array) -> list[Array]:
    """Equal steps, without the start."""
    longest = np.array(settings.max_move or [None] * len(end), float)
    count = np.ceil(np.nan_to_num(np.abs(end - start) / longest).max() * (1 + 1e-9))
    if count > MOST_STEPS:
        raise ValueError(f"max_move splits one move into over {MOST_STEPS:,} steps; raise it")
    return [*np.linspace(start, end, max(1, int(count)) + 1)[1:-1], end]


def toured(batch: Shots, here: Array, pace: Array) -> Shots:
    """Shots at the centre keep their turns, as they watch the drift. `pace` is time per unit."""
    order, places = np.arange(len(batch)), np.vstack([here, batch.points]) * pace
    if not (fixed := batch.roles == CENTRE).any():
        fixed = order % (_LONGEST_LEG + 1) == _LONGEST_LEG
    for first, last in pairwise([-1, *np.flatnonzero(fixed), len(batch)]):
        leg = places[first + 1 : last + 2]  # with the shot before it, and any after
        if last - first > 2:
            times = np.zeros((last - first + 1,) * 2)  # The batch's last leg may end anywhere.
            times[: len(leg), : len(leg)] = np.abs(leg[:, None] - leg).max(axis=2)
            order[first + 1 : last] = first + _shortest(times)[1:-1]
    return batch[order]


def _shortest(times: Array) -> Array:
    """A short path from the first place to the last through all the others, by 2-opt."""
    path = np.arange(len(times))
    while True:
        a, b = path[:-1], path[1:]
        saved = times[a, b][:, None] + times[a, b] - times[np.ix_(a, a)] - times[np.ix_(b, b)]
        saved = np.triu(saved, 2)
        i, j = np.unravel_index(saved.argmax(), saved.shape)
        if not saved[i, j] > 1e-9 * times.max():
            return path
        path[i + 1 : j + 1] = path[j:i:-1].copy()
