"""The order in which slow motors best take a batch."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from focal_orch._shots import CENTRE, Shots
from focal_orch._space import Array

_LONGEST_LEG = 25  # shots. Each leg is spread over the whole batch, so a slow drift is in no place.


def toured(batch: Shots, here: Array, pace: Array) -> Shots:
    """Shots at the centre keep their turns, as they watch the drift. `pace` is time per unit."""
    order, places = np.arange(len(batch)), np.vstack([here, batch.points]) * pace
    fixed = (batch.roles == CENTRE) | (order % (_LONGEST_LEG + 1) == _LONGEST_LEG)
    fixed = fixed if (batch.roles != CENTRE).all() else batch.roles == CENTRE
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
