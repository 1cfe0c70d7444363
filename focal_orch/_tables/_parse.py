"""Finding the table among a file's lines."""

import re
from collections import Counter
from dataclasses import replace
from itertools import takewhile

from focal_orch._tables._cells import (
    Rows,
    cell_at,
    find_separator,
    is_comment,
    joined,
    numeric,
    split,
    without_units,
)
from focal_orch._tables._headings import find_headings, headings_and_units
from focal_orch._tables._table import RefusalError, Table
from focal_orch._tables._text import MAX_BYTES, FilePath, is_missing, read_lines, to_number

MAX_COLUMNS = 100

_Layouts = dict[int, tuple[int, ...]]  # which cells of each line are numbers
_MISTYPED_NUMBER = re.compile(r".{0,20}\d[^:=)\]]{0,20}|\([\d.,]+\)")
_SUMMARY = re.compile(r"(?i)(total|sum|summe|gesamt|mean|average|median|min|max|std\w*):?")


def read_table(
    path: FilePath,
    decimal: str | None = None,
    *,
    max_bytes: int = MAX_BYTES,
    max_columns: int = MAX_COLUMNS,
) -> Table:
    """Read two or more columns of numbers, with any text above, below and beside them."""
    return parse_table(read_lines(path, max_bytes), str(path), decimal, max_columns)


def parse_table(
    text: list[str], source: str, decimal: str | None = None, max_columns: int = MAX_COLUMNS
) -> Table:
    if decimal not in (None, ".", ","):
        raise RefusalError(f'decimal must be "." or ",", not {decimal!r}')
    text = joined(text)
    separator = find_separator(text)
    rows, cell_units = without_units(
        {at: cells for at, line in enumerate(text, 1) if any(cells := split(line, separator))}
    )
    layouts = {line: () if is_comment(cells) else numeric(cells) for line, cells in rows.items()}
    usual = _usual_layout(layouts, source, max_columns)
    lines = _data_lines(rows, layouts, usual)
    above = [text[line - 1] for line in rows if line < lines[0]]
    below = [text[line - 1] for line in rows if line > lines[-1]]
    width = max(len(rows[line]) for line in lines)
    heading = find_headings(above, separator, usual[-1] + 1, width)
    named = len(heading[0]) if heading else 0
    columns = sorted({*usual, *_short_columns(rows, layouts, lines, named)})
    headings, units = headings_and_units(heading, columns)
    table = Table(
        source,
        headings,
        [cell_units.get(column, unit) for column, unit in zip(columns, units, strict=True)],
        lines,
        [[cell_at(rows[line], column) for column in columns] for line in lines],
        notes=above + below,
    )
    beyond = max(named, usual[-1] + 1)
    for row, line in enumerate(lines):
        # Notes may stand beside the table, but a number next to it has been pushed there.
        if beyond in layouts[line] and (found := len(layouts[line])) > len(usual):
            raise table.error(row, f"{found} numbers, where the other lines have {len(usual)}")
    if separator == "," and above and not heading:
        _refuse_split_numbers(table, len(split(above[-1], separator)))
    return replace(table, decimal=decimal or _decimal_mark(table, separator))


def _usual_layout(layouts: _Layouts, source: str, max_columns: int) -> tuple[int, ...]:
    counts = Counter(layout for layout in layouts.values() if len(layout) > 1)
    if counts.total() < 2:
        raise RefusalError(
            f"{source} holds no table: expected lines of at least two numbers, "
            "separated by tabs, semicolons, commas or spaces"
        )
    usual = counts.most_common(1)[0][0]
    if len(usual) > max_columns:
        raise RefusalError(
            f"{source} has {len(usual)} columns, and the limit is {max_columns}. "
            "If each spectrum is a row, export one with the wavelengths in a column"
        )
    return usual


def _data_lines(rows: Rows, layouts: _Layouts, usual: tuple[int, ...]) -> list[int]:
    """The table's lines. Damage in it, or at its edges, must not pass for a header or footer."""
    whole = [line for line in rows if set(usual[:2]) <= set(layouts[line])]
    while len(whole) > 2 and _sums_up(rows[whole[-1]]) and not _sums_up(rows[whole[0]]):
        whole.pop()
    above = [line for line in rows if line < whole[0]]
    width = len(rows[whole[0]])

    def belongs(line: int, may_be_short: bool) -> bool:
        cells, layout = rows[line], layouts[line]
        if _sums_up(cells):
            return False
        if usual[0] in layout:
            return len(cells) == width or (may_be_short and len(cells) < width)
        first = cell_at(cells, usual[0])
        if is_missing(first) and len(layout) > 1:  # Other columns may be longer.
            return may_be_short or len(cells) == width
        broken = is_missing(first) or _MISTYPED_NUMBER.fullmatch(first)
        return bool(broken) and usual[1] in layout and len(cells) == width

    # Above the table a lone number may count its rows, unless the column names came first.
    names = above[-2] if len(above) > 1 else None
    named = bool(
        names and len(rows[names]) == width and not layouts[names] and not is_comment(rows[names])
    )
    first = min(takewhile(lambda line: belongs(line, named), reversed(above)), default=whole[0])
    below = (line for line in rows if line > whole[-1] and not is_comment(rows[line]))
    last = max(takewhile(lambda line: belongs(line, True), below), default=whole[-1])
    headings = {tuple(rows[line]) for line in above if line < first}
    return [
        line
        for line, cells in rows.items()
        if first <= line <= last and not is_comment(cells) and tuple(cells) not in headings
    ]


def _sums_up(cells: list[str]) -> bool:
    return bool(_SUMMARY.fullmatch(cells[0]))


def _short_columns(rows: Rows, layouts: _Layouts, lines: list[int], named: int) -> list[int]:
    """The headed columns that hold numbers, however few of the rows they fill."""
    numbers = Counter(column for line in lines for column in layouts[line] if column < named)
    return [
        column
        for column, count in numbers.items()
        if count > max(1, sum(not is_missing(cell_at(rows[line], column)) for line in lines) / 2)
    ]


def _refuse_split_numbers(table: Table, named: int) -> None:
    """Unquoted decimal commas in a comma-separated file turn each number into two."""
    if 1 < named < len(table.headings) and not any("." in "".join(row) for row in table.cells):
        raise table.error(
            0,
            f"{len(table.headings)} numbers under {named} headings. If the comma is both separator "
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
