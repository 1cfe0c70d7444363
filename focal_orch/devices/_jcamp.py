"""Spectra in JCAMP-DX, whose rows are not those of a table."""

import re
from dataclasses import replace

import numpy as np

from focal_orch._tables import Table

_DATA = ("XYDATA", "XYPOINTS", "PEAKTABLE", "DATATABLE")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[Ee][+-]?\d+)?")

_Block = dict[str, str]


def is_jcamp(lines: list[str]) -> bool:
    return any(_label(line) in ("JCAMPDX", *_DATA) for line in lines)


def jcamp_table(lines: list[str], source: str) -> Table:
    """Two columns for each block of data, the second headed by the block's title."""
    columns: list[np.ndarray] = []
    headings, units = [], []
    try:
        for block in _blocks(lines):
            columns += _points(block)
            x_unit, y_unit = block.get("XUNITS", ""), block.get("YUNITS", "")
            headings += ["Wavelength", " ".join(block.get("TITLE", "").split())]
            units += [x_unit.strip(), y_unit.strip()]
        if not columns:
            raise ValueError("it has no ##XYDATA or ##XYPOINTS")
    except ValueError as error:
        raise ValueError(
            f"{source} cannot be read as JCAMP-DX: {error}. Export it as two columns of text"
        ) from None
    return replace(Table.of_numbers(f"{source}'s JCAMP-DX data", columns, headings), units=units)


def _label(line: str) -> str | None:
    match = re.match(r'[\s"]*##([^=]*)=', line)
    return re.sub(r"[\s/_-]", "", match[1]).upper() if match else None


def _blocks(lines: list[str]) -> list[_Block]:
    blocks: list[_Block] = [{}]
    label = ""
    for line in lines:
        line = line.partition("$$")[0]
        if (new := _label(line)) is None:
            blocks[-1][label] = f"{blocks[-1].get(label, '')}\n{line}"
            continue
        label = "data" if new in _DATA else new
        if label in blocks[-1] and label in ("TITLE", "data"):
            blocks.append({} if label == "TITLE" else dict(blocks[-1]))
        blocks[-1][label] = line.partition("=")[2]
    if any("NTUPLES" in block for block in blocks):
        raise ValueError("it holds ##NTUPLES")
    return [block for block in blocks if "data" in block]


def _points(block: _Block) -> tuple[np.ndarray, np.ndarray]:
    form, _, body = block["data"].strip().partition("\n")
    form = form.replace(" ", "").upper()
    count = _setting(block, "NPOINTS", np.nan)
    if form not in ("(X++(Y..Y))", "(XY..XY)"):
        raise ValueError(f"its data have the form {form:.40}")
    rows = _rows(body)
    if len(rows) == count and "." not in body and max(map(len, rows), default=0) > 2:
        rows = _rows(re.sub(r"(?<=\d),(?=\d)", ".", body))  # One point a row, with decimal commas.
    x_factor = _setting(block, "XFACTOR", 1)
    if form == "(XY..XY)" or all(len(row) == 2 for row in rows):
        if any(len(row) % 2 for row in rows):
            raise ValueError("a row does not hold pairs of numbers")
        x, y = np.array([value for row in rows for value in row]).reshape(-1, 2).T
        x = x * x_factor
    else:
        y = np.array([value for row in rows for value in row[1:]])
        x = _even_steps(block, len(y))
    if len(y) < 2 or abs(len(y) - count) > 0:
        raise ValueError(f"it has {len(y)} points" + f", but ##NPOINTS={count:g}" * (count > 0))
    if form != "(XY..XY)":
        # Each row starts with the rounded place of its first point, as a check.
        starts = np.cumsum([0, *(len(row) - 1 for row in rows[:-1])]).clip(max=len(x) - 1)
        if np.abs(x[starts] - [row[0] * x_factor for row in rows]).max() > 1.01 * abs(x[1] - x[0]):
            raise ValueError("its rows do not start where ##FIRSTX and ##LASTX put them")
    return x, y * _setting(block, "YFACTOR", 1)


def _rows(body: str) -> list[list[float]]:
    if left := _NUMBER.sub("", body).strip(" \t\n,;"):
        raise ValueError(f"its data are compressed, or have gaps, at {left[0]!r}")
    rows = ([float(number) for number in _NUMBER.findall(line)] for line in body.splitlines())
    return [row for row in rows if row]


def _even_steps(block: _Block, count: int) -> np.ndarray:
    first = _setting(block, "FIRSTX")
    if "LASTX" not in block and "DELTAX" in block:
        return first + np.arange(count) * _setting(block, "DELTAX")
    return np.linspace(first, _setting(block, "LASTX"), count)


def _setting(block: _Block, label: str, default: float | None = None) -> float:
    text = block.get(label, "").strip(" \t\n,;").replace(",", ".")
    if not text and default is not None:
        return default
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"##{label} is not given as a number")
    return float(text)
