"""How many shots a Hessian takes, by rules of thumb from simulated benches, and may take."""

import math

from ._controls import held
from ._figures import Figures, has_fault

_GOAL = 0.15  # the error that a longer run aims at, well inside what is trusted
_CURED = "too_few_shots", "still_rising", "poor_prediction"  # faults, by more shots
_FACTORS = 2, 10  # the least and the most by which a run is extended
_MAX_EVALUATIONS = 2_000_000
_MAX_NUMBERS = 200_000_000  # controls × evaluations, which a run holds in memory


def usual_budget(n: int, phases: bool = False) -> int:
    """Shots that most often give a trusted result for `n` controls, climb included.

    A shaper's `phases` have flat directions, and need a survey however few they are.
    """
    surveyed = max(2000, 75 * n)
    return _round_up(surveyed if phases else min((n + 2) * max(40, 3.5 * n), surveyed))


def least_budget(n: int, climbs: bool) -> int:
    """Shots below which a trusted result is all but out of reach."""
    terms = (n + 1) * (n + 2) // 2  # of a parabola. With many controls, patterns save most of them.
    return min(terms * 3 // 2 + 6, 15 * n + 25 if climbs else 6 * n + 20)


def largest_budget(n: int) -> int:
    """The most shots that a run of `n` controls, held ones included, may take."""
    return min(_MAX_EVALUATIONS, _MAX_NUMBERS // n)


def longer_budget(result: Figures) -> int | None:
    """The total to extend a run to, if more shots may cure a fault and it has room."""
    if vars(result)["_scan"] or not has_fault(result, *_CURED):
        return None
    least, most = _FACTORS
    factor = min(max((result.error / _GOAL) ** 2, least), most) if result.error < 1 else least
    free = ~held(result)
    usual = usual_budget(int(free.sum()), bool((result.period[free] > 0).all()))
    wanted = max(usual, _round_up(factor * result.evaluations))
    budget = min(wanted, largest_budget(len(result.optimum)))
    return budget if budget > result.evaluations else None


def _round_up(count: float) -> int:
    step = 10 ** max(len(str(int(count))) - 2, 0)
    return math.ceil(count / step) * step
