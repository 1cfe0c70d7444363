"""The names and units above a table."""

import re

from focal_orch._tables._cells import cell_at, is_comment, split
from focal_orch._tables._text import UNIT, is_number

_BRACKETS = r"[(\[][^)\]]*[)\]]"
_STATED_UNIT = re.compile(rf".*[(\[]([^)\]]*)[)\]]|.*\S\s*/\s*({UNIT})")


def find_headings(above: list[str], separator: str, least: int, width: int) -> list[list[str]]:
    """The row of names, and the row of units if there is one, from the lines above a table.

    They must head at least its first `least` columns. Its longest row has `width` cells.
    """
    above = [line for line in above if re.search(r"[^\W_]|[%°]", line)]  # not a rule of dashes
    rows = [_cells(line, separator, width) for line in above]
    options = []
    for at in reversed(range(len(above))):
        cells = rows[at]
        if at and _are_units(cells) and len(cells) <= len(rows[at - 1]):
            options.append([rows[at - 1], cells])
        options.append([cells])
        if not is_comment([above[at].lstrip("\"' \t")]):  # Comments may follow the names.
            break
    fitting = [o for o in options if least <= len(o[0]) <= width + 1 and not _is_setting(o[0])]
    return min(fitting, key=_wordiness, default=[])


def headings_and_units(rows: list[list[str]], columns: list[int]) -> tuple[list[str], list[str]]:
    headings = [" ".join(cell_at(cells, column) for cells in rows).strip() for column in columns]
    if len(rows) == 2:
        return headings, [cell_at(rows[1], column).strip("()[] ") for column in columns]
    matches = [_STATED_UNIT.fullmatch(heading) for heading in headings]
    units = [(match[1] or match[2] or "") if match else "" for match in matches]
    # In Level(A) and Level(B), or x[0] and x[1], the brackets tell the columns apart.
    stems = [re.sub(rf"\s*{_BRACKETS}$", "", heading) for heading in headings]
    return headings, [
        unit if stems.count(stem) == 1 else "" for stem, unit in zip(stems, units, strict=True)
    ]


def _cells(line: str, separator: str, width: int) -> list[str]:
    line = line.lstrip("#% ").removeprefix("//")
    if separator != " ":
        return split(line, separator)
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
