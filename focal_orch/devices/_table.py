"""The one reader of numeric tables, for spectra and calibrations."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import takewhile
from os import PathLike
from pathlib import Path

import numpy as np

from focal_orch.devices._text import is_number, read_lines, to_number

FilePath = str | PathLike[str]
_Rows = dict[int, list[str]]  # the cells of each line that has any, by line number

_MAX_COLUMNS = 100
_SEPARATORS = ("\t", ";", "|", " ", ",")
_COMMENT = re.compile(r"%|//|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_BROKEN_NUMBER = re.compile(r"(?i)|[+-]?(nan|inf\w*)|#?n/?a|#\S+[!?]|.{0,20}\d[^:=)\]]{0,20}")


@dataclass(frozen=True)
class Table:
    """The numeric columns of a file. A cell is parsed only if its column is wanted."""

    source: str
    names: list[str]
    lines: list[int]
    cells: list[list[str]]
    decimal: str

    def error(self, row: int | np.integer, problem: str) -> ValueError:
        return ValueError(f"{self.source}, line {self.lines[row]}: {problem}")

    def find(self, pattern: str) -> list[int]:
        """The columns whose heading matches."""
        return [i for i, name in enumerate(self.names) if re.search(pattern, name, re.IGNORECASE)]

    def column(self, index: int) -> np.ndarray:
        values = []
        for row, cells in enumerate(self.cells):
            value = to_number(cells[index], self.decimal)
            if value is None or not np.isfinite(value):
                found = repr(cells[index]) if cells[index] else "an empty cell"
                mark = f" with {self.decimal!r} as decimal mark" * is_number(cells[index])
                raise self.error(row, f"expected a finite number{mark}, found {found}")
            values.append(value)
        return np.array(values)

    def ascending(self, values: np.ndarray, what: str, first_row: int = 0) -> slice:
        """The slice that puts strictly rising or falling values in rising order."""
        steps = np.diff(values)
        direction = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
        for row in np.flatnonzero(steps * direction <= 0) + 1:
            raise self.error(
                first_row + row,
                f"{what} {values[row]:g} follows {values[row - 1]:g}, "
                "but the column must only rise or only fall",
            )
        return slice(None, None, direction)


def read_table(path: FilePath, decimal: str | None = None) -> Table:
    """Read two or more columns of numbers, with any lines of text above and below them."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')
    text = dict(enumerate(read_lines(Path(path)), start=1))
    separator = _separator(list(text.values()))
    rows = {
        line: cells for line, content in text.items() if any(cells := _split(content, separator))
    }
    layouts = Counter(layout for cells in rows.values() if len(layout := _numeric(cells)) > 1)
    if layouts.total() < 2:
        raise ValueError(
            f"{path} holds no table: expected lines of at least two numbers, "
            "separated by tabs, semicolons, commas or spaces"
        )
    columns = layouts.most_common(1)[0][0]
    if len(columns) > _MAX_COLUMNS:
        raise ValueError(
            f"{path} has {len(columns)} columns, and the limit is {_MAX_COLUMNS}. "
            "If each spectrum is a row, export one with the wavelengths in a column"
        )
    lines = _data_lines(rows, columns, str(path))
    body = [[_cell(rows[line], column) for column in columns] for line in lines]
    heading = [_heading(text[line], separator) for line in rows if line < lines[0]][-2:]
    names = _names(heading, columns, max(len(rows[line]) for line in lines))
    table = Table(str(path), names, lines, body, decimal or ".")
    if separator == ",":
        _refuse_split_numbers(table, heading)
    if decimal is None:
        return replace(table, decimal=_decimal_mark(table, separator))
    return table


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _numeric(cells: list[str]) -> tuple[int, ...]:
    return tuple(i for i, cell in enumerate(cells) if is_number(cell))


def _separator(lines: list[str]) -> str:
    """The first that splits about as many lines into numbers as any other does."""
    lines = [line for line in lines if line.strip()]
    sample = lines[:: len(lines) // 500 + 1]
    counts = {
        separator: sum(len(_numeric(_split(line, separator))) > 1 for line in sample)
        for separator in _SEPARATORS
    }
    return next(s for s in _SEPARATORS if counts[s] >= 0.7 * max(counts.values()))


def _data_lines(rows: _Rows, columns: tuple[int, ...], source: str) -> list[int]:
    """The table's lines. Damage in it, or at its edges, must not pass for a header or footer."""
    numeric = {line: _numeric(cells) for line, cells in rows.items()}
    whole = [line for line in rows if set(columns[:2]) <= set(numeric[line])]
    first, last = whole[0], whole[-1]
    above = [line for line in rows if line < first]
    width = len(rows[first])

    def damaged(line: int, may_be_short: bool) -> bool:
        cells = rows[line]
        if columns[0] in numeric[line]:
            return len(cells) == width or (may_be_short and len(cells) < width)
        broken = _BROKEN_NUMBER.fullmatch(_cell(cells, columns[0]))
        return bool(broken) and columns[1] in numeric[line] and len(cells) == width

    # Above the table a lone number may count its rows, unless the column names came first.
    names = rows[above[-2]] if len(above) > 1 else []
    named = len(names) == width and not _numeric(names) and not _COMMENT.match(names[0])
    first = min(takewhile(lambda line: damaged(line, named), reversed(above)), default=first)
    below = (line for line in rows if line > whole[-1])
    last = max(takewhile(lambda line: damaged(line, True), below), default=last)
    headings = {tuple(rows[line]) for line in above if line < first}
    lines = [
        line
        for line, cells in rows.items()
        if first <= line <= last and not _COMMENT.match(cells[0]) and tuple(cells) not in headings
    ]
    for line in lines:
        if len(numeric[line]) > len(columns) and len(rows[line]) > columns[-1] + 1:
            raise ValueError(
                f"{source}, line {line}: {len(numeric[line])} numbers, "
                f"where the other lines have {len(columns)}"
            )
    return lines


def _heading(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% ")
    if separator == " ":  # "Wavelength (nm)" is one name.
        return re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line)
    return _split(line, separator)


def _names(heading: list[list[str]], columns: tuple[int, ...], width: int) -> list[str]:
    """Each column's name, from the line above the table, or from two if one holds the units."""
    if not heading or not columns[-1] < len(heading[-1]) <= width + 1:
        return [""] * len(columns)
    if heading[-1][0].endswith(":") or (len(heading[-1]) == 2 and is_number(heading[-1][1])):
        # A setting, such as "Pixels: 2048".
        return [""] * len(columns)
    units = all(re.fullmatch(r"[(\[].*|.{0,3}|counts|a\.u\.", cell) for cell in heading[-1])
    if not (units and len(heading[0]) == len(heading[-1])):
        heading = heading[-1:]
    return [" ".join(cells[column] for cells in heading).strip() for column in columns]


def _refuse_split_numbers(table: Table, heading: list[list[str]]) -> None:
    """Unquoted decimal commas in a comma-separated file turn each number into two."""
    named = len(heading[-1]) if heading else 0
    if 1 < named < len(table.names) and not any("." in "".join(row) for row in table.cells):
        raise table.error(
            0,
            f"{len(table.names)} numbers under {named} headings. If the comma is both separator "
            "and decimal mark, save the file with tabs or semicolons",
        )


def _decimal_mark(table: Table, separator: str) -> str:
    """The mark under which most cells are numbers. 1,234 is one under both."""
    readings = [
        (row, column, to_number(cell, "."), to_number(cell, ","))
        for row, cells in enumerate(table.cells)
        for column, cell in enumerate(cells)
        if "." in cell or "," in cell
    ]
    points = sum(point is not None for _, _, point, _ in readings)
    commas = sum(comma is not None for _, _, _, comma in readings)
    doubtful = [(row, column) for row, column, point, comma in readings if point != comma]
    if points != commas or not doubtful:
        return "," if commas > points else "."
    row, column = doubtful[0]
    cell = table.cells[row][column]
    mark = "," if "," in cell else "."
    # Fixed decimals mark every number in a column; thousands mark only the large ones.
    fixed = all(mark in cells[column] for cells in table.cells)
    if (mark == "." and (fixed or separator == ",")) or (fixed and column == 0):
        return mark
    raise table.error(
        row,
        f'the {mark!r} in {cell!r} may mark decimals or thousands. Pass decimal="." or decimal=","',
    )
