"""The keywords of a search, the settings that they become, and the stored form of those."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypedDict

import numpy as np

from focal_orch._keywords import Controls, whole_number
from focal_orch._regime import Regime, regime
from focal_orch._shots import TRANSIT, Shots
from focal_orch._space import Allowed, Array, Embedding, Space
from focal_orch.hessian._budget import largest_budget
from focal_orch.hessian._coordinates import Coordinates, Logarithms

from ._prior import Prior

SIGMA0_SHARE = 0.075  # of each interval: the paper advises 5% to 10%
MAX_CLIMB_SHARE = 0.25  # of the budget, unless the user sets `survey`
_OVERLOAD = 1e19  # such as 9.9e37, or a penalty of 1e20
_PER_CONTROL = ("x0", "low", "high", "period", "sigma0", "max_step")
_LISTS = ("names", "units", "max_move", "approach", "log", "speeds")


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
            matrix, real = shapes.matrix.tolist(), shapes.controls.to_json()
            plain["basis"] = {"matrix": matrix, "controls": real, "note": shapes.note}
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


def short_table(burst: int | None, evaluations: int) -> int:
    """The batch of a stage that learns from each.

    Loading costs as one over its size, and learning late costs as its share of the budget. Their
    sum is least near the budget's root.
    """
    return min(burst or 1, math.ceil(0.9 * math.sqrt(evaluations)))


def check_budget(evaluations: int, n: int) -> int:
    return whole_number("evaluations", evaluations, 1, largest_budget(n))
