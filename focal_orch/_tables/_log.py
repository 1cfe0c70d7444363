"""A table as a log of shots: its signal and its controls, in the order taken."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._formats import read_scan
from ._roles import Column, is_ramp, is_smooth, left_out, may_order, order_taken
from ._table import Table
from ._text import FilePath, to_number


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
    minimize: bool


def read_log(
    path: FilePath,
    signal: str | None = None,
    controls: Sequence[str] | None = None,
    decimal: str | None = None,
    scan: str | None = None,
) -> Log:
    """Columns go by their headings, or by their places among the numeric ones, from 1."""
    table = read_scan(path, signal, scan, decimal)
    names, signal = _names(table), table.signal or signal
    if controls is None and signal != names[0] and _is_matrix(table):
        raise ValueError(
            f"{path} looks like a raster saved as a matrix. Save it with a row for each point, "
            "and columns for x, y and the signal. If it has those already, give --controls"
        )
    if not signal:
        raise ValueError(f"give --signal one of {path}'s columns: {', '.join(names)}")
    measured = _find(table, signal)
    values = table.column(measured, gaps=True)
    if np.isfinite(values).sum() < 2:
        raise ValueError(f"{path} has fewer than two readings of {names[measured]}")
    if len(names) == 1:
        raise ValueError(f"{path} has no other column as long as {names[0]}. Add one per control")
    if controls and len(controls) == 1 and controls[0] not in (*names, *table.headings):
        controls = [control.strip() for control in controls[0].split(",")]
    given = [_find(table, control) for control in controls or ()]
    if len({*given, measured}) <= len(given):
        raise ValueError("the controls and the signal must all be different columns")
    if controls or table.moved is not None:
        moved = table.moved if table.moved and set(table.moved) <= set(table.headings) else ()
        stated = given or [table.headings.index(name) for name in moved]
        counters = [i for i, name in enumerate(names) if may_order(name) and i not in stated]
    else:
        stated = counters = list(range(len(names)))
    columns = {i: _column(table, names[i], i) for i in {*stated, *counters} - {measured}}
    chosen = [columns[i] for i in dict.fromkeys(stated) if i != measured]
    notes = [f"Scan {table.scan}."] if table.scan else []
    order: np.ndarray | slice = slice(None)
    if clock := order_taken([columns[i] for i in counters if i != measured]):
        order = np.argsort(clock.values)
        notes.append(f"The rows were put in the order of {clock.name}.")
    chosen, values = [Column(c.name, c.unit, c.values[order]) for c in chosen], values[order]
    out = {} if controls else left_out(chosen, values, table.moved is not None)
    ask = "with --controls, from " + ", ".join(names[:measured] + names[measured + 1 :])
    for marker in (columns[i] for i in counters if i != measured and columns[i].marks_runs):
        runs = f"several runs, told apart by the column {marker.name}"
        if not controls:
            raise ValueError(f"{path} holds {runs}. Save each by itself, or pool them {ask}")
        notes.append(f"The fit pools {runs}.")
    if out is None or len(out) == len(chosen):
        raise ValueError(f"{path} does not show which columns were scanned. Name them {ask}")
    unnamed = [name for i, name in enumerate(names) if i not in (*stated, measured)]
    if unnamed and not controls:
        notes.append(f"Left out, as the file does not name them as motors: {', '.join(unnamed)}.")
    if out:
        notes.append(f"Left out: {', '.join(f'{c.name} ({out[c]})' for c in chosen if c in out)}.")
    if table.minimize:
        notes.append("The file says that the best signal is the lowest.")
    chosen = [column for column in chosen if column not in out]
    return Log(
        np.column_stack([column.values for column in chosen]),
        values,
        [column.name for column in chosen],
        [column.unit for column in chosen],
        [f"Signal: {names[measured]}. Controls: {', '.join(c.name for c in chosen)}.", *notes],
        names[measured],
        table.units[measured],
        table.minimize,
    )


def _names(table: Table) -> list[str]:
    names = table.names
    return [
        name if name and names.count(name) == 1 else f"{name or 'column'} {place}"
        for place, name in enumerate(names, 1)
    ]


def _column(table: Table, name: str, index: int) -> Column:
    """A slip in a column that is plainly a clock or a counter does no harm."""
    try:
        return Column(name, table.units[index], table.column(index, gaps=True))
    except ValueError:
        column = Column(name, table.units[index], table.numbers(index))
        if not (column.is_counter or (column.may_be_clock and is_ramp(column.values))):
            raise
        return column


def _find(table: Table, wanted: str) -> int:
    names = _names(table)
    spellings = [
        (name, table.headings[i], table.label(i), re.split(r"\s*[(\[]", name)[0])
        for i, name in enumerate(names)
    ]
    for fold in str, lambda text: "".join(text.casefold().split()):
        found = [i for i, ways in enumerate(spellings) if fold(wanted) in map(fold, ways)]
        if len({tuple(row[i] for row in table.cells) for i in found}) == 1:  # SPEC repeats some.
            return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise ValueError(
        f"{table.source} has {'more than one' if found else 'no'} column of numbers named "
        f"{wanted!r}. Its columns of numbers are {', '.join(map(repr, names))}"
    )


def _is_matrix(table: Table) -> bool:
    """Its columns have no names of their own, and it has two axes or is smooth both ways."""
    stems = {re.sub(r"[-+.,\d]", "", heading) for heading in table.headings[1:]}
    if len(stems) > 1 or min(len(table.headings), len(table.cells)) < 5:
        return False
    rows = [table.headings] * (stems == {""} and all(table.headings[1:])) + table.cells
    cells = np.array([[to_number(cell, table.decimal) for cell in row] for row in rows], float)
    steps = np.diff(cells[0, 1:]), np.diff(cells[1:, 0])
    if np.isnan(cells[0, 0]) and all((x > 0).all() or (x < 0).all() for x in steps):
        return True
    inner = np.nan_to_num(cells[1:, 1:])
    return is_smooth(inner, 0) and is_smooth(inner, 1)
