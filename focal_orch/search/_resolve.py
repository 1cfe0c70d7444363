"""From a user's keywords to settings: of the real controls, and of a basis's coefficients."""

import difflib
import secrets
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from focal_orch._keywords import (
    MAX_BURST,
    MAX_CONTROLS,
    Controls,
    as_list,
    read_start,
    real_number,
    whole_number,
)
from focal_orch._space import Allowed, Array
from focal_orch.hessian._basis import Basis, check_independent

from ._bounds import Bounds, read_bounds, within
from ._motors import read_approach, read_max_move
from ._settings import (
    MAX_CLIMB_SHARE,
    SIGMA0_SHARE,
    Options,
    Settings,
    Shapes,
    check_budget,
    short_table,
)

MAX_POPULATION = 10_000

# The paper's table stands at n = 30, 50 and 80. Above it c_cov falls as 1/n. Below it the
# table's trend would raise c_cov, but the smaller populations then let C collapse.
_SIZES = np.log([10, 30, 50, 80, MAX_CONTROLS])
_C_COV = np.log([[0.06, 0.10, 0.08, 0.07, 0.0055], [0.06, 0.08, 0.06, 0.04, 0.0031]])
_ALPHA = np.array([[0.25, 0.25, 0.22, 0.20, 0.15], [0.25, 0.19, 0.15, 0.10, 0.10]])
_RATIO = 1e3  # to its start, beyond which a logarithm does not go unless its bounds say so
_PAPERS_PARAMETERS = {"kernel", "sigma0", "c_cov", "alpha", "population", "parents", "rank"}
_PAPERS_PARAMETERS |= {"climb", "periodic"}
BY_COEFFICIENT = "bounds", "sigma0", "max_step"  # the keywords that may name one
_OF_CONTROLS = {*BY_COEFFICIENT, "names", "units", "allowed", "period", "max_move", "approach"}


def resolve(x0: Any, evaluations: int, options: Mapping[str, Any]) -> Settings:
    """Check what the user gave, and fill in the rest."""
    for name in options.keys() - Options.__annotations__.keys():
        close = difflib.get_close_matches(name, Options.__annotations__, 1)
        raise TypeError(f"unknown keyword {name!r}" + "".join(f"; try {c!r}" for c in close))
    given = {name: value for name, value in options.items() if value is not None}
    start, controls = read_start(x0, given.get("names"))
    low, high = read_bounds(given.get("bounds"), controls, start)
    free = low < high
    if not (n := int(free.sum())):
        raise ValueError("the bounds hold every control; at least one needs low < high")
    period = controls.periods(given.get("period"))
    walled = (period == 0) | (high - low < period * (1 - 1e-9))
    start = within(start, np.where(walled, low, -np.inf), np.where(walled, high, np.inf), controls)

    interval = np.where(walled, high - low, period)
    interval = np.where(np.isfinite(interval) & free, interval, np.maximum(np.abs(start), 1))
    if (log := _read_log(given, controls, start) & free).any():
        low = np.where(log & (low <= 0), start / _RATIO, low)
        high = np.where(log & np.isinf(high), start * _RATIO, high)
        interval[log] = start[log] * np.log(high[log] / low[log])
    sigma0 = controls.numbers("sigma0", given.get("sigma0"), SIGMA0_SHARE * interval)
    sigma0 = np.where(free, sigma0, SIGMA0_SHARE * interval)
    if not np.all(np.isfinite(sigma0) & (sigma0 > 0)):
        raise ValueError("sigma0 must be positive and finite")
    max_step = np.where(free, controls.numbers("max_step", given.get("max_step"), np.inf), np.inf)
    if not np.all(max_step > 0):
        raise ValueError("max_step must be positive")

    budget = check_budget(evaluations, len(start))
    burst = whole_number("burst", given["burst"], 1, MAX_BURST) if "burst" in given else None
    parents = max(min(15, 5 + n // 2), short_table(burst, budget) // 2)
    default_population = 2 * whole_number("parents", given.get("parents", parents), 1)
    population = whole_number("population", given.get("population", default_population), 2)
    whole_number("population", population, 2, MAX_POPULATION)
    survey = real_number("survey", given.get("survey"), 0, 1, closed=True)
    tolerance = real_number("tolerance", given.get("tolerance"), 0, 1)
    if survey == 0 and tolerance is not None:
        raise ValueError("tolerance needs the survey's error bars, so it cannot go with survey=0")
    if survey == 0 and "target" in given:
        raise ValueError("target needs shots of its own, so it cannot go with survey=0")
    if not isinstance(maximize := given.get("maximize", True), bool | np.bool_):
        raise ValueError(f"maximize must be True or False, not {maximize!r}")
    periodic = _choice("periodic", given, "wrap", "reject", "unbounded")
    if periodic == "unbounded" and np.any(~walled & (np.isfinite(low) | np.isfinite(high))):
        raise ValueError("periodic='unbounded' would leave the bounds; drop one or the other")
    c_cov, alpha = table_defaults(n, whole_number("rank", given.get("rank", n), 1, len(start)))
    return Settings(
        x0=start,
        evaluations=budget,
        maximize=bool(maximize),
        low=low,
        high=high,
        period=period,
        seed=whole_number("seed", given.get("seed", secrets.randbits(48)), 0),
        kernel=_choice("kernel", given, "full", "sep", "iso"),
        sigma0=sigma0,
        probe="sigma0" not in given and survey != 0,
        c_cov=real_number("c_cov", given.get("c_cov", c_cov), 0, 1),
        alpha=real_number("alpha", given.get("alpha", alpha), 0, 0.5, closed=True),
        population=population,
        parents=whole_number("parents", given.get("parents", population // 2), 1, population - 1),
        climb=_choice("climb", given, "focal", "csa", "csa-then-focal"),
        csa_budget=int(budget * (MAX_CLIMB_SHARE if survey is None else 1 - survey) / 2),
        periodic=periodic,
        survey=survey,
        tolerance=tolerance,
        max_step=max_step,
        max_drop=real_number("max_drop", given.get("max_drop"), 0, np.inf),
        retries=whole_number("retries", given.get("retries", 2), 0, 100),
        automatic=survey is None and not given.keys() & _PAPERS_PARAMETERS,
        homes=survey in (None, 1) and not given.keys() & _PAPERS_PARAMETERS - {"sigma0"},
        goal=_choice("goal", given, "hessian", "optimum"),
        target=real_number("target", given.get("target"), -np.inf, np.inf),
        max_move=read_max_move(given.get("max_move"), controls),
        approach=read_approach(given.get("approach"), controls, start, (low, high)),
        log=tuple(log.tolist()) if log.any() else None,
        burst=burst,
        names=controls.names,
        units=controls.units(given.get("units")),
        allowed=predicate(given.get("allowed")),
        restricted="allowed" in given,
    )


def predicate(function: Any) -> Allowed | None:
    """A user's `allowed`, which may change its argument or answer with something odd."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"allowed must be a function of a point, not {function!r:.60}")

    def allowed(point: Array) -> bool:
        answer = np.asarray(function(point.copy()))
        if answer.size != 1 or answer.dtype.kind not in "biu" or answer.item() not in (0, 1):
            raise TypeError(f"allowed must return True or False, not {answer.tolist()!r:.60}")
        return bool(answer.item())

    return allowed


def table_defaults(n: int, rank: int) -> tuple[float, float]:
    """c_cov and α from the paper's table. A rank of a tenth of n or less counts as deficient."""
    fullness = np.clip((rank / n - 0.1) / 0.9, 0, 1)
    blend = np.array([1 - fullness, fullness])
    c_cov, alpha = (np.interp(np.log(n), _SIZES, blend @ table) for table in (_C_COV, _ALPHA))
    return round(float(np.exp(c_cov)), 4), round(float(alpha), 4)


def in_basis(
    real: Settings, basis: Basis, options: Mapping[str, Any], own: Mapping[str, Mapping[str, Any]]
) -> Settings:
    """`own` has the entries of keywords that name a coefficient."""
    if real.log:
        raise ValueError("log cannot go with a basis, whose shapes add to the controls")
    matrix, count = basis.matrix * real.free[:, None], len(basis.names)
    check_independent(matrix, basis.names)
    shapes, zeros = Controls(count, basis.names), np.zeros(count)
    turn = np.where(real.space.open_ended, vars(basis)["_turn"], real.space.period)
    steps = _natural_steps(real, matrix, turn, "sigma0" in options)
    if (known := vars(basis)["_steps"]) is not None and "sigma0" not in options:
        steps = np.fmin(known, 3 * steps)

    low, high = read_bounds(own.get("bounds") or None, shapes, zeros)
    if (away := (low > 0) | (high < 0)).any():
        raise ValueError(
            f"the bounds of {shapes.listed(away)} must take in 0, as coefficients count from x0"
        )
    least, most = _span(real, matrix, turn)
    low, high = np.where(np.isinf(low), least, low), np.where(np.isinf(high), most, high)
    steps = np.where(low < high, np.minimum(steps, SIGMA0_SHARE * (high - low)), steps)
    # All coefficients at their limits together must keep each control within its own.
    share = np.min(real.max_step / (np.abs(matrix) @ steps + 1e-300))
    keywords = {name: value for name, value in options.items() if name not in _OF_CONTROLS}
    keywords |= {"names": basis.names, "units": basis.units, "bounds": (low, high)}
    keywords["max_step"] = np.minimum(
        share * steps, shapes.numbers("max_step", own.get("max_step"), np.inf)
    )
    keywords["seed"] = real.seed
    chosen = "sigma0" in options or bool(own.get("sigma0"))
    steps = shapes.numbers("sigma0", own.get("sigma0"), steps)
    settings = resolve(zeros, real.evaluations, keywords | {"sigma0": steps})
    note = vars(basis)["_note"]
    return replace(
        settings,
        probe=real.probe and not chosen,
        automatic=real.survey is None and not chosen and settings.homes,
        restricted=real.restricted,
        basis=Shapes(matrix, real, note and note.text),
    )


def _natural_steps(real: Settings, matrix: Array, turn: Array, chosen: bool) -> Array:
    """Those that move the controls by about their own first steps."""
    own = real.sigma0 if chosen else np.where(turn > 0, SIGMA0_SHARE * turn, real.sigma0)
    shares = np.square(matrix / own[:, None])
    return (shares.sum(axis=0) / np.count_nonzero(shares, axis=0)) ** -0.5


def _span(real: Settings, matrix: Array, turn: Array) -> Bounds:
    """Beyond it a control must leave its bounds, or neighbouring phases are half a turn apart."""
    space, sizes = real.space, np.linalg.norm(matrix, axis=0)
    walled = np.isfinite(space.high - space.low) & real.free
    low, high = np.where(walled, [space.low, space.high], 0)
    half, middle = (high - low) / 2, (high + low) / 2
    inverse = np.linalg.pinv(matrix / sizes) / sizes[:, None]
    centre, reach = inverse @ ((middle - real.x0) * walled), np.abs(inverse) @ half
    if not walled[matrix.any(axis=1)].all():
        centre, reach = 0 * centre, np.full(len(sizes), np.inf)
    turns = matrix / np.where(turn > 0, turn, np.inf)[:, None]
    steepest = np.minimum(np.abs(np.diff(turns, axis=0)).max(0, initial=0), np.abs(turns).max(0))
    steepest = np.where(steepest > 1e-9 * np.abs(turns).max(0), steepest, np.abs(turns).max(0))
    phases = ((matrix == 0) | (turn > 0)[:, None]).all(axis=0)
    reach[phases] = 0.5 / steepest[phases]
    return (centre - reach).clip(max=0), (centre + reach).clip(min=0)


def _read_log(options: Mapping[str, Any], controls: Controls, start: Array) -> Array:
    """Which controls go by their logarithms: names, places, or a True or False for each."""
    given = options.get("log", False)
    if not isinstance(given, Mapping | bool | np.bool_):
        listed = as_list(given)
        if not listed or all(isinstance(entry, bool | np.bool_) for entry in listed):
            given = listed or False
        elif all(isinstance(entry, Integral) for entry in listed):
            if not all(0 <= entry < controls.count for entry in listed):
                raise ValueError(f"log must list names, or places from 0 to {controls.count - 1}")
            given = np.isin(range(controls.count), listed)
        else:
            given = dict.fromkeys(listed, True)
    log = controls.numbers("log", given, 0.0) != 0
    if (barred := log & (start <= 0)).any():
        raise ValueError(f"log needs a start above 0, which {controls.listed(barred)} lacks")
    for keyword, default in ("period", 0.0), ("max_step", np.inf):
        barred = log & (controls.numbers(keyword, options.get(keyword), default) != default)
        if barred.any():
            raise ValueError(f"{controls.listed(barred)} cannot have both log and a {keyword}")
    return log


def _choice(name: str, given: dict[str, Any], *choices: str) -> str:
    value = given.get(name, choices[0])
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)
