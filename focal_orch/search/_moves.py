"""Moves as motors need them: no longer than `max_move`, and ending from one side."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from focal_orch._space import Array

from ._settings import Settings

MOST_STEPS = 100_000  # in one move
_DETOURS = 300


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
    if (
        len(_leg(settings, here, target - run_up * needed)) > 1
    ):  # The last step must be long enough.
        needed = moving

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
