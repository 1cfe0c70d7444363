"""Drive a search with a plain function."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Unpack

import numpy as np

from focal_orch._keywords import PerControl
from focal_orch._space import Array
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._figures import judged

from ._focal import Focal
from ._motors import refuse_moves
from ._settings import Options

_BAD_STREAK = 100


def learn_hessian(
    f: Callable[[Array], float],
    x0: PerControl,
    *,
    evaluations: int = 30_000,
    executor: Executor | None = None,
    **options: Unpack[Options],
) -> HessianResult:
    """Find the optimum of a noisy function, and the Hessian there.

    `f` takes an array of controls and returns a number; NaN marks a bad reading. An `executor`
    evaluates each batch in parallel, and does not change the result. `Focal` lists the options.
    """
    if executor:
        refuse_moves(options)
    search = Focal(x0, evaluations=evaluations, **options)
    streak = 0
    while streak < _BAD_STREAK and len(points := search.ask()):
        for value in (executor.map if executor else map)(f, points):
            if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
                raise TypeError(f"the function must return one real number, not {value!r}")
            search.tell(np.ravel(value))
            streak = 0 if np.isfinite(value) else streak + 1
    result = search.result()
    if streak < _BAD_STREAK:
        return result
    stop = f"The search stopped after {streak} bad readings in a row. Check the function."
    return judged(result, [Finding("stopped", stop), *result.findings])
