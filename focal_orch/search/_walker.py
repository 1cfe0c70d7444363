"""A search's requests for those who have only a function, which must be called to move at all."""

from __future__ import annotations

import math
from collections import deque
from itertools import islice

from focal_orch._shots import FINAL, Outcome, Request
from focal_orch._space import Array

from ._moves import route
from ._search import Search

_ON_THE_WAY = -1  # in the place of a request's id
_SPARE = 2  # shots for the way to the last setting, beyond those to the best so far


class Walker:
    """Adds the steps that `max_move` and `approach` need. Each is a shot, and takes the budget."""

    def __init__(self, search: Search) -> None:
        self._search, self._here = search, search.settings.real.x0
        self._queue: deque[tuple[Array, int]] = deque()  # settings, and their requests' ids

    def ask(self) -> list[Array]:
        while not self._queue and (requests := self._search.ask()):
            if not self._plan(requests):
                self._search.wind_up()
        return [point for point, _ in self._queue]

    def waiting(self, most: int) -> list[int]:
        return [id for _, id in islice(self._queue, most)]

    def tell(self, outcome: Outcome) -> None:
        """Of the first point that waits."""
        self._here, _ = self._queue.popleft()
        if outcome.id == _ON_THE_WAY:
            search = self._search  # A step on the way may lie outside a basis, and never counts.
            search.pass_by(
                search.settings.x0 if search.settings.basis else self._here, outcome.value
            )
        else:
            self._search.tell(outcome)

    def _plan(self, requests: list[Request]) -> bool:
        """Queue those that leave enough shots for the way back. False if the first does not."""
        search, settings, here = self._search, self._search.settings, self._here
        left, real = settings.evaluations - search.evaluations, settings.real
        best = settings.setting(search.best_measured())
        for request in requests:
            afresh, target = (
                not (search.evaluations or self._queue),
                settings.setting(request.point),
            )
            if (steps := route(real, here, target, afresh)) is None:
                if not self._queue:  # It counts as a failed shot.
                    search.tell(Outcome(request.id, math.nan), retry=False)
                return True
            left, kept = left - len(steps), 0
            if request.stage != FINAL and settings.reserve:
                kept = settings.reserve + _SPARE + len(route(real, target, best, False) or ())
            if left < kept:
                break
            self._queue += [*((step, _ON_THE_WAY) for step in steps[:-1]), (target, request.id)]
            here = target
        return bool(self._queue)
