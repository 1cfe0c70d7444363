"""From lines to cells."""

import csv
import re
from collections import Counter, defaultdict

from focal_orch._tables._text import UNIT, is_number, quantity

Rows = dict[int, list[str]]  # the cells of each line that has any, by line number

_SEPARATORS = ("\t", ";", "|", " ", ",")
_COMMENT = re.compile(r"%|//|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_QUOTED = re.compile(r'(?<![^\n,;\t])"(?:[^"]|""){0,1000}"(?![^\n,;\t])')
# Spaces do not split quoted text, a date from its time, or a number from its unit.
_WORD = re.compile(
    r'"[^"]*"(?!\S)'
    r"|(?:\d+[-/.]\d+[-/.]\d+\s+)?\d+:\d\d\S*(?: [AP]M\b)?"
    rf"|\S*\d +(?:{UNIT})(?!\S)"
    r"|\S+"
)


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = _WORD.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def joined(lines: list[str]) -> list[str]:
    """With each quoted cell on one line. Blank lines follow, to keep the line numbers."""
    text = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), "\n".join(lines))
    return [
        part
        for line in text.split("\n")
        for part in (line.replace("\r", " "), *[""] * line.count("\r"))
    ]


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def numeric(cells: list[str]) -> tuple[int, ...]:
    return tuple(i for i, cell in enumerate(cells) if is_number(cell))


def is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def find_separator(lines: list[str]) -> str:
    """The first that splits about as many lines into numbers as any other does."""
    lines = [line for line in lines if line.strip()]
    sample = lines[:: len(lines) // 500 + 1]
    counts = {s: sum(_splits_into_numbers(line, s) for line in sample) for s in _SEPARATORS}
    return next(s for s in _SEPARATORS if counts[s] >= 0.7 * max(counts.values()))


def without_units(rows: Rows) -> tuple[Rows, dict[int, str]]:
    """Take the unit off the cells of each column in which most have it, and say which it was."""
    found: dict[int, Counter[str]] = defaultdict(Counter)
    for cells in rows.values():
        if len(quantities := _quantities(cells)) > 1 and not is_comment(cells):
            for column, (_, unit) in quantities.items():
                found[column][unit] += 1
    units = {column: unit for column, seen in found.items() if (unit := seen.most_common(1)[0][0])}

    def bare(column: int, cell: str) -> str:
        parts = quantity(cell) if column in units else None
        return parts[0] if parts and parts[1] == units[column] else cell

    if units:
        rows = {line: [bare(*pair) for pair in enumerate(cells)] for line, cells in rows.items()}
    return rows, units


def _splits_into_numbers(line: str, separator: str) -> bool:
    cells = split(line, separator)
    numbers = _quantities(cells)
    # The spaces in "3 May 2026 10:00,1.5,7" are within a cell.
    if separator == " " and any(
        re.search(r",[+-]?\d", c) for i, c in enumerate(cells) if i not in numbers
    ):
        return False
    return len(numbers) > 1


def _quantities(cells: list[str]) -> dict[int, tuple[str, str]]:
    return {column: parts for column, cell in enumerate(cells) if (parts := quantity(cell))}
