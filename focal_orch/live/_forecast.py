"""The time that a run has left: that of its shots, and that of its fits."""

import math
import statistics
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

from focal_orch.search._stages._survey import GROWTH, round_size

_RATE_WINDOW = 300  # samples of the shot count, at least a second apart
_FINAL = 2.0  # times the work of a fit between rounds
_POWER = 0.5  # of the shots, by which a fit's work grows
_FIRST_GUESS = 6e-4  # seconds for a unit of work, until a fit has been timed


class Forecast:
    def __init__(self, budget: int, settings: Mapping[str, Any]) -> None:
        self.fitting = False
        self._budget, self._n = budget, len(settings["x0"])
        self._has_survey = settings["survey"] != 0
        self._time, self._shots = math.nan, 0  # of the last shot
        self._surveying = False
        self._began = self._round_end = 0  # in shots
        self._fitted = 0.0  # seconds in all
        self._marks: deque[tuple[float, int]] = deque(maxlen=_RATE_WINDOW)  # without those seconds
        self._paces: deque[float] = deque(maxlen=3)  # seconds for a unit of work

    def shot(self, time: float, shots: int, surveying: bool) -> None:
        self._time, self._shots, self._surveying = time, shots, surveying
        self.fitting = surveying and shots >= min(self._round_end or math.inf, self._budget)
        if not self._marks or time - self._fitted >= self._marks[-1][0] + 1:
            self._marks.append((time - self._fitted, shots))

    def checkpoint(self, time: float, began: int, round_end: int) -> None:
        """One follows each fit between rounds, and says where the next round will end."""
        if self.fitting and round_end > self._shots:
            self.fitting = False
            self._fitted += time - self._time
            self._paces.append((time - self._time) / self._work(self._shots - began))
        self._began, self._round_end = began, round_end

    def seconds_left(self, now: float) -> float:
        if not self._marks or self._shots <= self._marks[0][1]:
            return math.nan
        then, shots = self._marks[0]
        each = (self._time - self._fitted - then) / (self._shots - shots)
        # A pause passes for a slow fit, hence the low median.
        pace = statistics.median_low(self._paces or [_FIRST_GUESS])
        fits = [pace * work for work in self._fits_to_come()]
        if self.fitting:
            fits[0] = max(0, fits[0] - (now - self._time))
        return (self._budget - self._shots) * each + sum(fits)

    def _fits_to_come(self) -> Iterator[float]:
        """The work of each, beginning with any that is going on."""
        if not self._has_survey:
            return
        began = self._began if self._surveying else self._shots
        end = self._round_end if self._surveying else began + 10 * self._n
        while end < self._budget:
            yield self._work(end - began)
            end += round_size(int(GROWTH * (end - began)), self._n, self._budget - end)
        yield _FINAL * self._work(self._budget - began)

    def _work(self, shots: int) -> float:
        return self._n * max(1, shots) ** _POWER
