"""The search as users drive it."""

import logging
import math
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from itertools import islice
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._keywords import PerControl, read_start
from focal_orch._shots import FINAL, Outcome, Request
from focal_orch._space import Array
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._budget import least_budget, usual_budget
from focal_orch.hessian._figures import judged

from ._aids import Aids, read_aids
from ._estimate import UNBOUNDED
from ._fence import check_region
from ._generation import Generation
from ._motors import refuse_moves
from ._moves import route
from ._resolve import MAX_POPULATION, resolve
from ._search import Search
from ._settings import Options, Settings

logger = logging.getLogger("focal_orch")
_BAD_STREAK = 100
_ON_THE_WAY = -1  # in the place of a request's id
_SPARE = 2  # shots for the way to the last setting, beyond those to the best so far


class Focal:
    """Climb to an optimum, survey it, and fit the Hessian, on values that you supply.

    >>> search = Focal([0.5, -0.5], evaluations=1000, maximize=False, bounds=(-2, 2), seed=1)
    >>> while len(points := search.ask()):
    ...     search.tell([x**2 + 5 * y**2 for x, y in points])
    >>> search.result().eigenvalues.round(2)
    array([10.,  2.])

    Parameters
    ----------
    x0
        The start, one number per control.
    names, units
        Text for each control, which the result carries. With names, any keyword that has a value
        per control may be a dictionary, and those that it leaves out keep their defaults. The keys
        of a dictionary `x0` serve as names.
    evaluations
        The budget, never exceeded. Reference shots and retries count.
    maximize
        True by default.
    bounds
        A tuple ``(low, high)``, each a number or one per control; or as in SciPy, a list with a
        tuple for each control, or a ``Bounds``. None leaves an end open. Equal bounds hold a
        control at that value.
    allowed
        A function of a point. No point for which it is false is ever asked.
    period
        A number or one per control, with None for none.
    seed
        Drawn when not given.
    goal
        ``"hessian"``, or ``"optimum"`` to spend the budget on the best setting.
    target
        Stop once repeated shots read this well.
    basis
        A `Basis`, or its matrix. The search is then in its coefficients, which count from `x0`,
        and so is the result. The other keywords are still of the real controls, but `bounds`,
        `sigma0` and `max_step` may also name coefficients.
    prior
        An earlier result or run, whose optimum, widths and modes guide the shots. Its basis, and
        where and how its controls might move, hold unless they are given anew.
    log
        The controls to search by their logarithms: their names, or their places in `x0`.
    max_move
        The most that each control may change from one move to the next.
    approach
        For each control, a distance with a sign. Every move ends by travelling so far that way.
        For this and for `max_move`, a plan moves in steps. `Focal` and `learn_hessian` ask for a
        shot at each step, which counts toward the budget, so take their points in order.
    survey
        The survey's share of the budget. 0 is the paper's Algorithm 1 and nothing else, and 1
        surveys `x0` with no climb. By default the survey starts when the climb stalls.
    tolerance
        Stop once the Hessian is trusted and its relative error is this small.
    max_step, max_drop
        Limits on the survey: each control's distance from the survey's centre, and the loss of
        signal as a share of the signal there.
    kernel
        ``"full"``, ``"sep"`` or ``"iso"``.
    sigma0, c_cov, alpha, population, parents
        The paper's parameters, with `sigma0` in control units. Defaults follow its table.
    rank
        The expected rank, which picks the table's column. Full by default.
    climb
        The step-size rule: ``"focal"``, ``"csa"`` (ordinary CMA-ES) or ``"csa-then-focal"``.
    periodic
        What the climb does at the end of a period: ``"wrap"``, ``"reject"`` or ``"unbounded"``.
    burst
        The most shots that your hardware plays from one table. The search then asks for fewer and
        larger batches, of up to so many points. In a plan, the default is the device's `capacity`.
    retries
        How often a point is asked again after a bad reading; 2 by default.
    """

    generations: list[Generation]
    """A record of each finished generation."""

    def __init__(self, x0: PerControl, *, evaluations: int, **options: Unpack[Options]) -> None:
        self._search = new_search(checked(x0, evaluations, options))
        self.generations, settings = self._search.generations, self._search.settings.real
        self._walker = Walker(self._search) if settings.max_move or settings.approach else None

    def ask(self) -> Array:
        """The points that await a value, one a row; none once the search is over.

        A long survey is fitted on a thread while you take these shots. If they come faster than
        that, this waits for it.
        """
        walker, search, settings = self._walker, self._search, self._search.settings
        points = walker.ask() if walker else [settings.setting(r.point) for r in search.ask()]
        return np.reshape(points[: settings.burst], (-1, len(settings.real.x0)))

    def tell(self, values: ArrayLike) -> None:
        """Give values for the points last asked, in order, or for the first few of them.

        NaN or an infinity marks a bad reading. It is never ranked or fitted.
        """
        readings = np.atleast_1d(np.asarray(values, float))
        waiter = self._walker or self._search
        if readings.ndim != 1 or len(ids := waiter.waiting(len(readings))) < len(readings):
            waiting = len(waiter.waiting(MAX_POPULATION))
            raise ValueError(f"{waiting} points await a value each, not the shape {readings.shape}")
        for outcome in map(Outcome, ids, readings.tolist()):
            waiter.tell(outcome)

    def result(
        self,
        method: str | None = None,
        *,
        regularization: str = "relative",
        epsilon: float | None = None,
    ) -> HessianResult:
        """The Hessian from the shots so far: ``"fit"`` if there is a survey, or ``"covariance"``.

        The covariance is inverted as 1/(λ + ε λ_max) with ``regularization="relative"``, as the
        paper's λ/(λ² + ε) with ``"tikhonov"``, or plainly with ``"none"``.
        """
        return self._search.result(method, regularization=regularization, epsilon=epsilon)

    @property
    def evaluations(self) -> int:
        """How many values have been told."""
        return self._search.evaluations

    @property
    def seed(self) -> int:
        """The seed, given or drawn."""
        return self._search.settings.seed


def checked(
    x0: PerControl, evaluations: int, options: Mapping[str, Any], aids: Aids | None = None
) -> Settings:
    """The settings for a user's keywords, if they leave room about the start."""
    if aids is None:
        aids, options = read_aids(options, read_start(x0, options.get("names"))[1])
    settings = resolve(x0, evaluations, options)
    start = settings.space.confine(settings.x0)
    if settings.approach and settings.permits(start) and not settings.reachable.permits(start):
        raise ValueError(
            "the run-up of approach to the start is not allowed. Start further inside."
        )
    if aids.basis and settings.allowed and not settings.allowed(start):
        raise ValueError("the start is not allowed. Give an x0 for which `allowed` is true.")
    settings = aids.applied(settings, options)
    check_region(settings.reachable, settings.reachable.space.confine(settings.x0))
    return settings


def new_search(settings: Settings, readbacks: bool = False) -> Search:
    """With a warning about any setting that is unwise."""
    if settings.periodic == "unbounded":
        warnings.warn(UNBOUNDED, stacklevel=3)
    n = int(settings.free.sum())
    wanted = settings.survey != 0 and settings.goal == "hessian" and settings.target is None
    if wanted and settings.evaluations < least_budget(n, settings.survey != 1):
        usual = usual_budget(n, bool(settings.reduced.space.periodic.all()))
        # Logged, as a program that takes warnings for errors may well want a short run.
        logger.warning(
            f"A budget of {settings.evaluations:,} shots is likely too small for a trusted Hessian "
            f"of {n} control{'s' * (n > 1)}. About {usual:,} usually do."
        )
    return Search(settings, readbacks)


def search_of(focal: Focal) -> Search:
    """For the plots, which need its shots and settings."""
    return focal._search  # noqa: SLF001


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


class Walker:
    """Adds the steps that `max_move` and `approach` need.

    A function must be called to move at all. So each step is a shot, and takes the budget.
    """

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
            settings = self._search.settings  # It may lie outside a basis, and then never counts.
            self._search.pass_by(settings.x0 if settings.basis else self._here, outcome.value)
        else:
            self._search.tell(outcome)

    def _plan(self, requests: list[Request]) -> bool:
        """Queue those that leave enough shots for the way back. False if the first does not."""
        search, settings, here = self._search, self._search.settings, self._here
        left, real = settings.evaluations - search.evaluations, settings.real
        best = settings.setting(search.best_measured())
        for request in requests:
            target = settings.setting(request.point)
            afresh = not (search.evaluations or self._queue)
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
