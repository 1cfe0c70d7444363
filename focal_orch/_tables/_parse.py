"""Finding the table among a file's lines: its cells, its rows, and the names above them."""

import csv
import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import takewhile

from ._table import RefusalError, Table
from ._text import MAX_BYTES, UNIT, FilePath, is_missing, is_number, quantity, read_lines, to_number

MAX_COLUMNS = 100

_Rows = dict[int, list[str]]  # the cells of each line that has any, by line number
_Layouts = dict[int, tuple[int, ...]]  # which cells of each line are numbers

_MISTYPED_NUMBER = re.compile(r".{0,20}\d[^:=)\]]{0,20}|\([\d.,]+\)")
_SUMMARY = re.compile(r"(?i)(total|sum|summe|gesamt|mean|average|median|min|max|std\w*):?")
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
_BRACKETS = r"[(\[][^)\]]*[)\]]"
_STATED_UNIT = re.compile(rf".*[(\[]([^)\]]*)[)\]]|.*\S\s*/\s*({UNIT})")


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
    text = _joined(text)
    separator = _find_separator(text)
    rows, cell_units = _without_units(
        {at: cells for at, line in enumerate(text, 1) if any(cells := _split(line, separator))}
    )
    layouts = {line: () if _is_comment(cells) else _numeric(cells) for line, cells in rows.items()}
    usual = _usual_layout(layouts, source, max_columns)
    lines = _data_lines(rows, layouts, usual)
    above = [text[line - 1] for line in rows if line < lines[0]]
    below = [text[line - 1] for line in rows if line > lines[-1]]
    width = max(len(rows[line]) for line in lines)
    heading = _find_headings(above, separator, usual[-1] + 1, width)
    named = len(heading[0]) if heading else 0
    columns = sorted({*usual, *_short_columns(rows, layouts, lines, named)})
    headings, units = _headings_and_units(heading, columns)
    table = Table(
        source,
        headings,
        [cell_units.get(column, unit) for column, unit in zip(columns, units, strict=True)],
        lines,
        [[_cell_at(rows[line], column) for column in columns] for line in lines],
        notes=above + below,
    )
    beyond = max(named, usual[-1] + 1)
    for row, line in enumerate(lines):
        # Notes may stand beside the table, but a number next to it has been pushed there.
        if beyond in layouts[line] and (found := len(layouts[line])) > len(usual):
            raise table.error(row, f"{found} numbers, where the other lines have {len(usual)}")
    if separator == "," and above and not heading:
        _refuse_split_numbers(table, len(_split(above[-1], separator)))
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


def _data_lines(rows: _Rows, layouts: _Layouts, usual: tuple[int, ...]) -> list[int]:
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
        first = _cell_at(cells, usual[0])
        if is_missing(first) and len(layout) > 1:  # Other columns may be longer.
            return may_be_short or len(cells) == width
        broken = is_missing(first) or _MISTYPED_NUMBER.fullmatch(first)
        return bool(broken) and usual[1] in layout and len(cells) == width

    # Above the table a lone number may count its rows, unless the column names came first.
    names = above[-2] if len(above) > 1 else None
    named = bool(
        names and len(rows[names]) == width and not layouts[names] and not _is_comment(rows[names])
    )
    first = min(takewhile(lambda line: belongs(line, named), reversed(above)), default=whole[0])
    below = (line for line in rows if line > whole[-1] and not _is_comment(rows[line]))
    last = max(takewhile(lambda line: belongs(line, True), below), default=whole[-1])
    headings = {tuple(rows[line]) for line in above if line < first}
    return [
        line
        for line, cells in rows.items()
        if first <= line <= last and not _is_comment(cells) and tuple(cells) not in headings
    ]


def _sums_up(cells: list[str]) -> bool:
    return bool(_SUMMARY.fullmatch(cells[0]))


def _short_columns(rows: _Rows, layouts: _Layouts, lines: list[int], named: int) -> list[int]:
    """The headed columns that hold numbers, however few of the rows they fill."""
    numbers = Counter(column for line in lines for column in layouts[line] if column < named)
    return [
        column
        for column, count in numbers.items()
        if count > max(1, sum(not is_missing(_cell_at(rows[line], column)) for line in lines) / 2)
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


def _split(line: str, separator: str) -> list[str]:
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


def _joined(lines: list[str]) -> list[str]:
    """With each quoted cell on one line. Blank lines follow, to keep the line numbers."""
    text = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), "\n".join(lines))
    return [
        part
        for line in text.split("\n")
        for part in (line.replace("\r", " "), *[""] * line.count("\r"))
    ]


def _cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _numeric(cells: list[str]) -> tuple[int, ...]:
    return tuple(i for i, cell in enumerate(cells) if is_number(cell))


def _is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def _find_separator(lines: list[str]) -> str:
    """The first that splits about as many lines into numbers as any other does."""
    lines = [line for line in lines if line.strip()]
    sample = lines[:: len(lines) // 500 + 1]
    counts = {s: sum(_splits_into_numbers(line, s) for line in sample) for s in _SEPARATORS}
    return next(s for s in _SEPARATORS if counts[s] >= 0.7 * max(counts.values()))


def _without_units(rows: _Rows) -> tuple[_Rows, dict[int, str]]:
    """Take the unit off the cells of each column in which most have it, and say which it was."""
    found: dict[int, Counter[str]] = defaultdict(Counter)
    for cells in rows.values():
        if len(quantities := _quantities(cells)) > 1 and not _is_comment(cells):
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
    cells = _split(line, separator)
    numbers = _quantities(cells)
    # The spaces in "3 May 2026 10:00,1.5,7" are within a cell.
    if separator == " " and any(
        re.search(r",[+-]?\d", c) for i, c in enumerate(cells) if i not in numbers
    ):
        return False
    return len(numbers) > 1


def _quantities(cells: list[str]) -> dict[int, tuple[str, str]]:
    return {column: parts for column, cell in enumerate(cells) if (parts := quantity(cell))}


def _find_headings(above: list[str], separator: str, least: int, width: int) -> list[list[str]]:
    """The row of names, and the row of units if there is one, from the lines above a table.

    They must head at least its first `least` columns. Its longest row has `width` cells.
    """
    above = [line for line in above if re.search(r"[^\W_]|[%°]", line)]  # not a rule of dashes
    rows = [_heading_cells(line, separator, width) for line in above]
    options = []
    for at in reversed(range(len(above))):
        cells = rows[at]
        if at and _are_units(cells) and len(cells) <= len(rows[at - 1]):
            options.append([rows[at - 1], cells])
        options.append([cells])
        if not _is_comment([above[at].lstrip("\"' \t")]):  # Comments may follow the names.
            break
    fitting = [o for o in options if least <= len(o[0]) <= width + 1 and not _is_setting(o[0])]
    return min(fitting, key=_wordiness, default=[])


def _headings_and_units(rows: list[list[str]], columns: list[int]) -> tuple[list[str], list[str]]:
    headings = [" ".join(_cell_at(cells, column) for cells in rows).strip() for column in columns]
    if len(rows) == 2:
        return headings, [_cell_at(rows[1], column).strip("()[] ") for column in columns]
    matches = [_STATED_UNIT.fullmatch(heading) for heading in headings]
    units = [(match[1] or match[2] or "") if match else "" for match in matches]
    # In Level(A) and Level(B), or x[0] and x[1], the brackets tell the columns apart.
    stems = [re.sub(rf"\s*{_BRACKETS}$", "", heading) for heading in headings]
    return headings, [
        unit if stems.count(stem) == 1 else "" for stem, unit in zip(stems, units, strict=True)
    ]


def _heading_cells(line: str, separator: str, width: int) -> list[str]:
    line = line.lstrip("#% ").removeprefix("//")
    if separator != " ":
        return _split(line, separator)
    # A name may hold spaces itself: "Wavelength (nm)", "Grey level", "Level dBm".
    words = re.findall(rf'"[^"]*"|\S+(?: {_BRACKETS})?', line)
    ways = (
        words,
        re.split(r"\s*[\t,;]\s*|\s{2,}", line.strip()),
        re.findall(rf"\S+(?: {_BRACKETS}| (?:in |/ )?(?:{UNIT})(?!\S))?", line),
    )
    return [cell.strip('",;') for cell in next((w for w in ways if len(w) == width), words)]


def _are_units(cells: list[str]) -> bool:
    if len(cells) == 1:  # not a mark such as [Data]
        return bool(re.fullmatch(UNIT, cells[0].strip("()[]")))
    known = [bool(re.fullmatch(rf"[(\[].*|{UNIT}", cell)) for cell in cells]
    return any(known) and all(
        sure or len(cell) <= 5 for sure, cell in zip(known, cells, strict=True)
    )


def _is_setting(cells: list[str]) -> bool:
    """Such as "Pixels: 2048"."""
    return cells[0].endswith(":") or (len(cells) == 2 and is_number(cells[1]))


def _wordiness(rows: list[list[str]]) -> tuple[int, bool, int]:
    """Names are shorter than a sentence with a comma in it, and more often have units."""
    words = max(len(re.sub(_BRACKETS, "", cell).split()) for cell in rows[0])
    return -len(rows), not any(map(_STATED_UNIT.fullmatch, rows[0])), words
