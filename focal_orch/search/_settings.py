"""The keywords of a search: their checks, their defaults and their stored form."""

from __future__ import annotations

import difflib
import math
import secrets
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypedDict

import numpy as np

from focal_orch._keywords import (
    MAX_BURST,
    MAX_CONTROLS,
    Controls,
    read_start,
    real_number,
    whole_number,
)
from focal_orch._regime import Regime, regime
from focal_orch._shots import TRANSIT, Shots
from focal_orch._space import Allowed, Array, Embedding, Space
from focal_orch.hessian._budget import largest_budget
from focal_orch.hessian._coordinates import Coordinates, Logarithms

from ._bounds import read_bounds, within
from ._motors import read_approach, read_log, read_max_move
from ._prior import Prior

MAX_POPULATION = 10_000

# The paper's table stands at n = 30, 50 and 80. Above it c_cov falls as 1/n. Below it the
# table's trend would raise c_cov, but the smaller populations then let C collapse.
_SIZES = np.log([10, 30, 50, 80, MAX_CONTROLS])
_C_COV = np.log([[0.06, 0.10, 0.08, 0.07, 0.0055], [0.06, 0.08, 0.06, 0.04, 0.0031]])
_ALPHA = np.array([[0.25, 0.25, 0.22, 0.20, 0.15], [0.25, 0.19, 0.15, 0.10, 0.10]])
SIGMA0_SHARE = 0.075  # of each interval: the paper advises 5% to 10%
MAX_CLIMB_SHARE = 0.25  # of the budget, unless the user sets `survey`
_OVERLOAD = 1e19  # such as 9.9e37, or a penalty of 1e20
_RATIO = 1e3  # to its start, beyond which a logarithm does not go unless its bounds say so
_PER_CONTROL = ("x0", "low", "high", "period", "sigma0", "max_step")
_LISTS = ("names", "units", "max_move", "approach", "log", "speeds")
_PAPERS_PARAMETERS = {"kernel", "sigma0", "c_cov", "alpha", "population", "parents", "rank"}
_PAPERS_PARAMETERS |= {"climb", "periodic"}


class Options(TypedDict, total=False):
    """The optional keywords; `Focal` describes them."""

    names: Any
    units: Any
    maximize: bool
    bounds: Any
    allowed: Allowed | None
    period: Any
    seed: int | None
    kernel: str
    sigma0: Any
    c_cov: float | None
    alpha: float | None
    population: int | None
    parents: int | None
    rank: int | None
    climb: str
    periodic: str
    survey: float | None
    tolerance: float | None
    max_step: Any
    max_drop: float | None
    retries: int
    goal: str
    target: float | None
    max_move: Any
    approach: Any
    log: Any
    burst: int | None
    basis: Any
    prior: Any


@dataclass(frozen=True, eq=False)
class Shapes:
    """A search's basis. The search's own settings are then those of the coefficients."""

    matrix: Array
    controls: Settings  # the real ones
    note: str | None  # why the basis may be a poor one


@dataclass(frozen=True, eq=False)
class Settings:
    """Every setting, resolved. Arrays have one entry per control."""

    x0: Array
    evaluations: int
    maximize: bool
    low: Array
    high: Array
    period: Array
    seed: int
    kernel: str
    sigma0: Array
    probe: bool  # whether a probe may shrink sigma0, which the user left open
    c_cov: float
    alpha: float
    population: int
    parents: int
    climb: str
    csa_budget: int  # where "csa-then-focal" switches at the latest: noise may keep σ large
    periodic: str
    survey: float | None  # None: the survey starts when the climb stalls
    tolerance: float | None
    max_step: Array
    max_drop: float | None
    retries: int
    automatic: bool = False  # whether the user left the climb's method to us
    names: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = None
    allowed: Allowed | None = None  # It cannot be stored,
    restricted: bool = False  # but that there was one can.
    limits_since: int = 0  # the shots that were taken under other limits on the readings
    homes: bool = False  # whether few controls need no climb: at most σ₀ was given
    goal: str = "hessian"
    target: float | None = None
    workers: int = 1  # that a batch should keep busy
    burst: int | None = None  # the most shots in a table, for hardware that must load one
    # Each is None, or has an entry for every control.
    max_move: tuple[float | None, ...] | None = None
    approach: tuple[float, ...] | None = None
    log: tuple[bool, ...] | None = None
    speeds: tuple[float | None, ...] | None = None
    basis: Shapes | None = None
    prior: Prior | None = None

    @property
    def real(self) -> Settings:
        """Those of the real controls."""
        return self if self.basis is None else self.basis.controls

    def with_real(self, **changes: Any) -> Settings:
        real = replace(self.real, **changes)
        if self.basis is None:
            return real
        return replace(self, basis=replace(self.basis, controls=real), restricted=real.restricted)

    @cached_property
    def embedding(self) -> Embedding:
        """Of the basis, for a search that has one."""
        assert self.basis is not None
        return Embedding(self.basis.matrix, self.real.x0, self.real.reachable.space)

    def setting(self, points: Array) -> Array:
        """The real controls at a point."""
        return points if self.basis is None else self.embedding.settings(points)

    @cached_property
    def reserve(self) -> int:
        """The shots that are kept for checking the last setting."""
        if self.survey == 0 or self.evaluations < 6:
            return 0
        spare = self.workers if self.evaluations >= 12 * self.workers else 1
        return 2 * max(min(1 + self.evaluations // 400, 5), spare)

    @property
    def least_batch(self) -> int:
        """A short run learns from each shot. A long one can spare some, to keep workers busy."""
        least = max(min(self.evaluations // 100, 16), short_table(self.burst, self.evaluations))
        return self.workers * -(-least // self.workers)

    def meets_target(self, signal: float) -> bool:
        return self.target is not None and bool(self.sign * (signal - self.target) <= 0)

    def counts(self, shots: Shots) -> Array:
        """A shot on the way may have come from the wrong side, or lie outside the basis."""
        return (shots.stages != TRANSIT) | (self.approach is None and self.basis is None)

    def usable(self, shots: Shots) -> Shots:
        """Those that count, and are neither bad nor an instrument's code for an overload."""
        shots = shots[np.isfinite(shots.values) & self.counts(shots)]
        sizes = np.abs(shots.values)
        return shots[sizes < max(_OVERLOAD, 1e6 * np.median(sizes))] if len(shots) else shots

    def pace(self, widths: Array) -> Array:
        """The time that each control takes for its width, against the typical one's."""
        times = widths / np.array(self.speeds or [None] * len(widths), float)
        known = np.isfinite(times)
        return np.where(known, times / np.mean(times[known]), 1) if known.any() else widths**0

    @property
    def controls(self) -> Controls:
        return Controls(len(self.x0), self.names)

    @cached_property
    def free(self) -> Array:
        """Which controls are not held."""
        return self.low < self.high

    @cached_property
    def coordinates(self) -> Coordinates:
        """From the points that the stages and the fit see, to the real controls."""
        if self.log is None:
            return Coordinates.holding(~self.free, self.x0)
        return Logarithms(np.array(self.log), ~self.free, self.x0, (self.low, self.high))

    @cached_property
    def reachable(self) -> Settings:
        """Without the settings that leave no room for the run-up of an `approach`.

        For coefficients, the real controls' bounds are a part of what is allowed.
        """
        if self.basis is not None:
            space, lost = self.embedding.space, self.restricted and self.real.allowed is None
            fenced = space.allowed or np.isfinite([space.low, space.high])[:, self.real.free].any()
            return replace(self, allowed=self.embedding.permits if fenced and not lost else None)
        if self.approach is None:
            return self
        run_up, allowed = np.array(self.approach), self.allowed
        low, high = self.low + run_up.clip(min=0), self.high + run_up.clip(max=0)
        both = allowed and (lambda point: allowed(point) and allowed(point - run_up))
        return replace(self, low=low, high=high, allowed=both)

    @cached_property
    def reduced(self) -> Settings:
        """Those in the search's coordinates, as if the held controls did not exist."""
        real, free, way = self.reachable, self.free, self.coordinates
        if free.all() and self.log is None:
            return real
        arrays: dict[str, Any] = {name: getattr(real, name)[free] for name in _PER_CONTROL}
        arrays |= {name: way.points(getattr(real, name)) for name in ("x0", "low", "high")}
        stretch, allowed = np.where(self.log or False, self.x0, 1)[free], real.allowed
        arrays["sigma0"] = arrays["sigma0"] / stretch
        return replace(
            real,
            names=tuple(self.controls.label(i) for i in np.flatnonzero(free).tolist()),
            units=None,
            allowed=allowed and (lambda point: allowed(way.settings(point))),
            speeds=self.speeds and tuple(np.array(self.speeds, float)[free] / stretch),
            max_move=self.max_move and tuple(np.array(self.max_move, float)[free] / stretch),
            log=None,
            **arrays,
        )

    def permits(self, setting: Array) -> bool:
        inside = np.all((self.low <= setting) & (setting <= self.high))
        return bool(inside and (self.allowed is None or self.allowed(setting)))

    @property
    def regime(self) -> Regime:
        return regime(int(self.free.sum()))

    @property
    def sign(self) -> int:
        """Turns a signal into a loss."""
        return -1 if self.maximize else 1

    @cached_property
    def space(self) -> Space:
        # Bounds that leave less than a whole turn make a control an ordinary bounded one.
        turns = (self.period > 0) & (self.high - self.low >= self.period * (1 - 1e-9))
        period = np.where(turns, np.minimum(self.period, self.high - self.low), 0.0)
        # Bounds that leave several turns must not send a stage off to the lowest of them.
        origin = np.maximum(np.minimum(self.x0 - period / 2, self.high - period), self.low)
        origin = np.where(np.isfinite(self.low) | np.isfinite(self.high), origin, 0.0)
        low, high = np.where(turns, -np.inf, self.low), np.where(turns, np.inf, self.high)
        unit = np.where(turns, period, high - low)
        unit = np.where(np.isfinite(unit) & self.free, unit, self.sigma0 / SIGMA0_SHARE)
        origin = np.where(turns, origin, 0.0)
        return Space(low, high, period, origin, unit, self.controls, self.allowed)

    def to_json(self) -> dict[str, Any]:
        """Plain JSON. Catalogs mangle infinities and long integers, hence None and a string."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        del plain["allowed"]
        for name, value in plain.items():
            if isinstance(value, np.ndarray):
                plain[name] = [entry if np.isfinite(entry) else None for entry in value.tolist()]
            elif isinstance(value, tuple):
                plain[name] = list(value)
        if shapes := self.basis:
            real = shapes.controls.to_json()
            plain["basis"] = {
                "matrix": shapes.matrix.tolist(),
                "controls": real,
                "note": shapes.note,
            }
        return plain | {"seed": str(self.seed), "prior": self.prior and self.prior.to_json()}

    @staticmethod
    def from_json(plain: dict[str, Any]) -> Settings:
        values = {f.name: plain[f.name] for f in fields(Settings) if f.name in plain}
        # A later release may add one. To pass over it would misread the shots.
        for name in (name for name in plain.keys() - values.keys() if plain[name] is not None):
            raise ValueError(f"this run has the setting {name}, from a newer release. Upgrade.")
        values |= {name: tuple(plain.get(name) or ()) or None for name in _LISTS}
        for name in _PER_CONTROL:
            missing = -np.inf if name == "low" else np.inf
            values[name] = np.array([missing if v is None else v for v in values[name]], float)
        values["seed"] = int(values["seed"])
        if shapes := plain.get("basis"):
            real = Settings.from_json(shapes["controls"])
            values["basis"] = Shapes(np.array(shapes["matrix"], float), real, shapes["note"])
        values["prior"] = plain.get("prior") and Prior.from_json(plain["prior"])
        return Settings(**values)


def resolve(x0: Any, evaluations: int, options: Options) -> Settings:
    """Check what the user gave, and fill in the rest."""
    for name in options.keys() - Options.__annotations__.keys():
        close = difflib.get_close_matches(name, Options.__annotations__, 1)
        raise TypeError(f"unknown keyword {name!r}" + "".join(f"; try {c!r}" for c in close))
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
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
    if (log := read_log(given, controls, start) & free).any():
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


def short_table(burst: int | None, evaluations: int) -> int:
    """The batch of a stage that learns from each.

    Loading costs as one over its size, and learning late costs as its share of the budget. Their
    sum is least near the budget's root.
    """
    return min(burst or 1, math.ceil(0.9 * math.sqrt(evaluations)))


def check_budget(evaluations: int, n: int) -> int:
    return whole_number("evaluations", evaluations, 1, largest_budget(n))


def _choice(name: str, given: dict[str, Any], *choices: str) -> str:
    value = given.get(name, choices[0])
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)
