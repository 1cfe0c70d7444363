"""A table as a log of shots: which columns are the controls, and in what order it was taken."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from focal_orch._tables._parse import read_table
from focal_orch._tables._table import Table
from focal_orch._tables._text import FilePath, to_number

MAX_BYTES = 50_000_000
MAX_COLUMNS = 1100

# No control has one of the first names. One might have the others, as a delay or a motor's step.
_COUNTER = re.compile(
    r"(?i)(time ?stamp|date ?time|date|epoch|unix ?time|elapsed( time)?|ts .*|seq num|index|idx|id"
    r"|(shot|row|point|sample|trial|run|scan|eval|evaluation|iter|iteration|generation)"
    r"( (no|nr|num|number|id|index|#))?|no|nr|#|unnamed: 0)"
)
_MAYBE_COUNTER = re.compile(r"(?i)(.*time|.*zeit|temps|t|n|i|step|secs?|seconds|)")
_TWIN = re.compile(r"(?i)[ _.-]*(user[ _])?(set|setpoint|sp|readback|rbv)")


@dataclass(frozen=True)
class Log:
    points: np.ndarray
    values: np.ndarray
    names: list[str]
    units: list[str]
    #: What was made of the file, for the user to check.
    notes: list[str]
    signal_name: str
    signal_unit: str


def read_log(
    path: FilePath, signal: str, controls: Sequence[str] | None = None, decimal: str | None = None
) -> Log:
    """Columns go by their headings, or by their places among the numeric ones, from 1."""
    table = read_table(path, decimal, max_bytes=MAX_BYTES, max_columns=MAX_COLUMNS)
    names, measured = _names(table), _find(table, signal)
    if controls and len(controls) == 1 and controls[0] not in (*names, *table.headings):
        controls = [control.strip() for control in controls[0].split(",")]
    if controls is None:
        columns = {i: _column(table, i) for i in range(len(names)) if i != measured}
        order, notes = _order(columns, names)
        if dropped := _not_controls(columns, names):
            listed = ", ".join(f"{names[i]} ({why})" for i, why in sorted(dropped.items()))
            notes.append(f"Left out: {listed}.")
        chosen = [i for i in columns if i not in dropped]
        if not chosen:
            raise ValueError(f"{path} has no column that varies, other than {names[measured]}")
    else:
        chosen = [_find(table, control) for control in controls]
        if len({*chosen, measured}) <= len(chosen):
            raise ValueError("the controls and the signal must all be different columns")
        counters = [i for i, name in enumerate(names) if _is(_COUNTER, name)]
        columns = {i: _column(table, i) for i in {*chosen, *counters} - {measured}}
        order, notes = _order({i: columns[i] for i in columns if i not in chosen}, names)
    listed = ", ".join(names[i] for i in chosen)
    return Log(
        np.column_stack([columns[i] for i in chosen])[order],
        table.column(measured, gaps=True)[order],
        [names[i] for i in chosen],
        [table.units[i] for i in chosen],
        [f"Signal: {names[measured]}. Controls: {listed}.", *notes],
        names[measured],
        table.units[measured],
    )


def _names(table: Table) -> list[str]:
    names = table.names
    return [
        name if name and names.count(name) == 1 else f"{name or 'column'} {place}"
        for place, name in enumerate(names, 1)
    ]


def _column(table: Table, index: int) -> np.ndarray:
    """A slip in a column that is plainly a clock or a counter does no harm."""
    try:
        return table.column(index, gaps=True)
    except ValueError:
        cells = (to_number(cells[index], table.decimal) for cells in table.cells)
        values = np.array(list(cells), float)
        if not (_is(_MAYBE_COUNTER, name := table.names[index]) and _steady(values)) and not _is(
            _COUNTER, name
        ):
            raise
        return values


def _find(table: Table, wanted: str) -> int:
    names = _names(table)
    spellings = [
        (name, table.headings[i], table.label(i), re.split(r"\s*[(\[]", name)[0])
        for i, name in enumerate(names)
    ]
    for fold in str, lambda text: "".join(text.casefold().split()):
        found = [i for i, ways in enumerate(spellings) if fold(wanted) in map(fold, ways)]
        if len(found) == 1:
            return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise ValueError(
        f"{table.source} has {'more than one' if found else 'no'} column of numbers named "
        f"{wanted!r}. Its columns of numbers are {', '.join(map(repr, names))}"
    )


def _is(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(re.sub(r"^column \d+$", "", name).replace("_", " ").strip(" .")))


def _order(
    columns: dict[int, np.ndarray], names: list[str]
) -> tuple[np.ndarray | slice, list[str]]:
    """As the shots were taken, though the file has the newest first or has been sorted."""
    counters = {
        i: values
        for i, values in columns.items()
        if len(np.unique(values[np.isfinite(values)])) == len(values)
        and (_is(_COUNTER, names[i]) or (names[i].lower() == "time" and _steady(-values)))
    }
    if not counters or any(map(_steady, counters.values())):
        return slice(None), []
    first = min(counters)
    return np.argsort(counters[first]), [f"The rows were put in the order of {names[first]}."]


def _steady(values: np.ndarray) -> bool:
    """Whether it rises from row to row, as a clock does, and the slow axis of a grid does not."""
    steps = np.diff(values[np.isfinite(values)])
    creep = 0.01 * np.sort(steps)[-3:].min(initial=np.inf)  # The largest may be pauses.
    return bool((steps >= 0).all() and (steps > creep).sum() > 2 * np.sqrt(len(steps)))


def _not_controls(columns: dict[int, np.ndarray], names: list[str]) -> dict[int, str]:
    dropped, clock = {}, "a time or an index"
    for i, values in columns.items():
        finite = values[np.isfinite(values)]
        if len(finite) < len(values) / 2:
            dropped[i] = "mostly empty"
        elif not np.ptp(finite):
            dropped[i] = "constant"
        elif _is(_COUNTER, names[i]):
            dropped[i] = clock
    for i in columns:
        for j in columns.keys() - dropped.keys() - {i}:
            if names[i].startswith(names[j]) and _TWIN.fullmatch(names[i][len(names[j]) :]):
                dropped.setdefault(i, f"a twin of {names[j]}")
    rising = [i for i in columns if _steady(columns[i]) or _steady(-columns[i])]
    # In a scan along a line the controls too only rise, so there the names must tell.
    line = not columns.keys() - dropped.keys() - set(rising)
    for i in rising:
        if len(dropped) < len(columns) - 1 and (not line or _is(_MAYBE_COUNTER, names[i])):
            dropped.setdefault(i, clock)
    return dropped
