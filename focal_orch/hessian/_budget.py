"""How many shots a Hessian takes. These are rules of thumb, from simulated benches."""

from __future__ import annotations

import math

from ._controls import held
from ._figures import Figures

_GOAL = 0.15  # the error that a longer run aims at, well inside what is trusted
_FACTORS = 2, 10  # the least and the most by which a run is extended


def usual_budget(n: int) -> int:
    """Shots that most often give a trusted result for `n` controls, climb included."""
    return _round_up(max(2000, 75 * n))


def least_budget(n: int, climbs: bool) -> int:
    """Shots below which a trusted result is all but out of reach."""
    return 15 * n + 25 if climbs else 6 * n + 20


def longer_budget(result: Figures) -> int | None:
    """The total to extend a run to, if one of its warnings asks for that."""
    if result.trusted or not any("extend the run" in text.lower() for text in result.warnings):
        return None
    least, most = _FACTORS
    factor = min(max((result.error / _GOAL) ** 2, least), most) if result.error < 1 else least
    return max(usual_budget(int((~held(result)).sum())), _round_up(factor * result.evaluations))


def _round_up(count: float) -> int:
    step = 10 ** max(len(str(int(count))) - 2, 0)
    return math.ceil(count / step) * step
