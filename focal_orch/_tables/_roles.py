"""What each column of a log is: a control, a clock, a counter, or another reading."""

import re
from dataclasses import dataclass
from math import prod

import numpy as np

_TIME = r"time ?stamp|date ?time|date|epoch( float)?|unix ?time|elapsed( time)?|ts .*"
_COUNT = (
    r"seq num|index|idx|id|no|nr|#|unnamed: 0|xopt index"
    r"|(shot|row|point|pt|sample|trial|run|scan|eval|evaluation|iter|iteration|generation)"
    r"( (no|nr|num|number|id|index|#))?"
)
# A control might have one of these names, as a delay or a motor's step does.
_MAYBE_CLOCK = (
    rf"{_COUNT}|.*time.*|.*zeit|temps|d?t|n|i|step|s|secs?|seconds|minutes|hours|m?jd|utc|clock"
    r"|.*(number|counter|index| id| no)|frame|n?fev|calls?"
)
_MONITOR = (
    r"(beam )?mon(itor)? ?\d*( counts)?|i0+|(storage )?(ring|sr) ?current"
    r"|(.* )?(err|errors?|std|stderr|uncertainty)|xopt runtime"
)
_TWIN = re.compile(r"(?i)[ _.-]*(user[ _])?(set|setpoint|sp|readback|rbv)$")
_CLOCK, _READING = "a time or an index", "not scanned"


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    unit: str
    values: np.ndarray

    @property
    def finite(self) -> np.ndarray:
        return self.values[np.isfinite(self.values)]

    @property
    def is_whole(self) -> bool:
        return not (self.finite % 1).any()

    @property
    def counts(self) -> bool:
        """Whether it goes in ones, as a temperature that is named "sample" does not."""
        gaps = np.diff(np.unique(self.finite))
        return self.is_whole and not self.unit and gaps.min(initial=2) == 1

    @property
    def is_counter(self) -> bool:
        raster = named("row", self.name) and len(np.unique(self.finite)) < len(self.finite)
        return named(_TIME, self.name) or (named(_COUNT, self.name) and self.counts and not raster)

    @property
    def marks_runs(self) -> bool:
        repeats = 1 < len(np.unique(self.finite)) <= len(self.finite) / 2
        return repeats and named("(run|scan)( (no|nr|num|number|id|index|#))?", self.name)

    @property
    def may_be_clock(self) -> bool:
        if named(_MAYBE_CLOCK, self.name):
            return named("|[mµu]?s|sec.*|min.*|h|hours|d|days", self.unit)
        return self.unit in ("s", "min", "h") or (named(r"column \d+", self.name) and self.counts)


def named(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, name.replace("_", " ").strip(" ."), re.IGNORECASE))


def may_order(name: str) -> bool:
    return named(f"{_TIME}|{_COUNT}", name)


def order_taken(columns: list[Column]) -> Column | None:
    """The column that puts the rows back, if the file has the newest first or has been sorted."""
    counters = [
        column
        for column in columns
        if len(np.unique(column.finite)) == len(column.values)
        and (column.is_counter or (named("time", column.name) and _rises(-column.values)))
    ]
    return None if any(_rises(c.values) for c in counters) else next(iter(counters), None)


def is_ramp(values: np.ndarray) -> bool:
    return _rises(values) or _rises(-values)


def is_smooth(values: np.ndarray, axis: int = 0) -> bool:
    """Whether neighbours are correlated by more than a half, by von Neumann's ratio."""
    return bool(np.mean(np.diff(values, axis=axis) ** 2) < values.var(axis=axis).mean())


def left_out(columns: list[Column], signal: np.ndarray, stated: bool) -> dict[Column, str] | None:
    """Those that are no controls, and why; or None if in doubt. The file may have `stated` them."""
    out = {c: why for c in columns if (why := _plainly_none(c, columns, stated))}
    rest = [column for column in columns if column not in out]
    ramps = [column for column in rest if is_ramp(column.values)]
    if not stated:
        controls = _by_pattern(rest, ramps, signal)
        others = (column for column in rest if column not in (controls or ()))
        unscanned = {c: _CLOCK if c in ramps and c.may_be_clock else _READING for c in others}
        return out | unscanned if controls and not _has_rival(controls, ramps, columns) else None
    if rest[1:] and ramps == rest and _in_step(rest):
        along = f"moved with {rest[0].name}, so the curvature is along their line"
        return out | dict.fromkeys(rest[1:], along)
    return out


def _has_rival(controls: list[Column], ramps: list[Column], columns: list[Column]) -> bool:
    """Whether these might be readings, and another column the motor."""
    if any(named(_MONITOR, c.name) for c in controls):  # I0, I1, … may be currents that were set.
        return len({c.name.rstrip("0123456789") for c in controls}) > 1
    # A temperature drifts one way too, but it has neither even steps nor a twin that follows it.
    drifting = [c for c in controls if (c in ramps or _trends(c)) and not _is_even(c)]
    unsure = [c for c in drifting if len(_twins(c, columns)) == 1]
    return unsure == controls and any(c.may_be_clock and c not in controls for c in ramps)


def _by_pattern(columns: list[Column], ramps: list[Column], signal: np.ndarray) -> list[Column]:
    """The controls of a grid, a line or a scatter of shots. Empty, if that is in doubt."""
    motors = [column for column in ramps if not column.may_be_clock]
    others = [column for column in columns if column not in ramps]
    axes = _grid(columns, signal)
    if axes and (not motors or len(axes) > 1 or _is_even(axes[0])):
        return axes
    if not others and _in_step(motors):
        return motors or (ramps if len(ramps) == 1 else [])
    signal = signal[np.isfinite(signal)]
    smooth, swings = is_smooth(signal), _swings(signal)
    one_pass = smooth and swings == 2  # over a peak or a dip
    if one_pass and not any(is_smooth(column.finite) for column in columns):
        return []
    if not others or (ramps and one_pass):
        line = [c for c in columns if c in motors or (c in others and _trends(c))]
        if line[1:] and (line[0].counts or list(filter(_is_even, line)) != line[:1]):
            return []
        return line[:1]
    # Among scattered shots a column that only rises is a clock, unless it steps as a motor does.
    scattered = not smooth and swings > 2 and not any(column.is_whole for column in others)
    ticking = all(not c.unit and (c.counts or not _is_even(c)) for c in motors)
    return others if not motors or (scattered and ticking) else []


def _plainly_none(column: Column, columns: list[Column], stated: bool) -> str | None:
    name, names = column.name, [other.name for other in columns]
    if len(column.finite) < len(column.values) / 2:
        return "mostly empty"
    if not np.ptp(column.finite):
        return "constant"
    if stated:
        return _CLOCK if named(_TIME, name) else None
    if column.is_counter:
        return _CLOCK
    if named(_MONITOR, name) and name.replace("0", "1") not in set(names) - {name}:  # I0, I1, …
        return _READING
    first = _twins(column, columns)[0]
    return None if first is column else f"a twin of {first.name}"


def _twins(column: Column, columns: list[Column]) -> list[Column]:
    """The columns of its motor that vary: the plain name, then the readback, then the setpoint."""
    stem = _TWIN.sub("", column.name)
    alike = (c for c in columns if c.name.startswith(stem) and _TWIN.sub("", c.name) == stem)
    varying = (c for c in alike if len(np.unique(c.finite)) > 1)
    return sorted(varying, key=lambda c: (c.name != stem, not named(".*(readback|rbv)", c.name)))


def _rises(values: np.ndarray) -> bool:
    """From row to row, as a clock does, and the slow axis of a grid does not."""
    steps = np.diff(values[np.isfinite(values)])
    creep = 0.01 * np.sort(steps)[-3:].min(initial=np.inf)  # The largest may be pauses.
    return bool((steps >= 0).all() and (steps > creep).sum() > 2 * np.sqrt(len(steps)))


def _trends(column: Column) -> bool:
    """As a motor's readback does, though it may jitter by more than a step."""
    return bool(abs(np.corrcoef(column.finite, np.arange(len(column.finite)))[0, 1]) > 0.98)


def _is_even(column: Column) -> bool:
    steps = np.abs(np.diff(column.finite))
    return bool(np.median(np.abs(steps - np.median(steps))) < 0.02 * np.median(steps))


def _in_step(columns: list[Column]) -> bool:
    if len(columns) < 2:
        return True
    values = np.array([column.values for column in columns])
    return bool(np.abs(np.corrcoef(values[:, np.isfinite(values).all(axis=0)])).min() > 0.9999)


def _swings(signal: np.ndarray) -> int:
    """How often it goes between the top third of its range and the bottom third."""
    low, high = np.linspace(signal.min(), signal.max(), 4)[1:3]
    return int(np.count_nonzero(np.diff(signal[(signal < low) | (signal > high)] > high)))


def _levels(values: np.ndarray) -> np.ndarray | None:
    """Each row's level, if a few are visited equally often, to within a readback's jitter."""
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    levels = np.searchsorted(ordered[1:][gaps > gaps.max() / 10], values, side="right")
    visits = np.bincount(levels)
    short = visits < max(2, int(visits.max()) - 1)  # The last may have been cut short.
    return levels if len(visits) > 2 and short.sum() <= 1 else None


def _grid(columns: list[Column], signal: np.ndarray) -> list[Column]:
    """The axes of a grid, or of several passes along a line, if they account for the signal."""
    axes = {c: levels for c in columns if (levels := _levels(c.values)) is not None}
    if all((np.diff(x) >= 0).all() or (np.diff(x) <= 0).all() for x in axes.values()):
        return []
    good = np.isfinite(signal)
    rows, signal = np.column_stack(list(axes.values()))[good], signal[good]
    place = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    visits = np.bincount(place)
    if len(visits) < 0.7 * prod(int(levels.max()) + 1 for levels in axes.values()):
        return []
    scatter = np.sum((signal - (np.bincount(place, signal) / visits)[place]) ** 2)
    return list(axes) if scatter <= 0.05 * signal.var() * (len(signal) - len(visits)) else []
