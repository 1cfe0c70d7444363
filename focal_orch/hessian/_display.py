"""Figures as text for a prompt, and as HTML for a notebook."""

from __future__ import annotations

import math
import re
import sys
import textwrap
from collections.abc import Container, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from focal_orch._space import Array

_ASCII = str.maketrans({"±": "+/-"} | {sign: f"^{n}" for n, sign in enumerate("²³⁴⁵⁶⁷⁸⁹", 2)})
_WIDTH = 80
_FOLDED = 100  # characters, beyond which a cell must be unfolded
ROUNDING = 1e-12  # of the largest eigenvalue: what arithmetic leaves of an exact zero


@dataclass(frozen=True)
class Table:
    caption: str
    rows: Sequence[Sequence[str]]
    heading: Sequence[str] = ()
    right: Container[int] = ()  # the columns that are aligned so

    @property
    def columns(self) -> list[int]:
        """Those that hold anything."""
        return [i for i, column in enumerate(zip(*self.rows, strict=True)) if any(column)]

    def text(self) -> str:
        rows = [self.heading, *self.rows] if self.heading else self.rows
        columns = []
        for i in self.columns:
            cells = [plain(row[i]) for row in rows]
            justify, width = str.rjust if i in self.right else str.ljust, max(map(len, cells))
            columns.append([justify(cell, max(width, 2)) for cell in cells])
        lines = ("  ".join(["", *row]).rstrip() for row in zip(*columns, strict=True))
        return "\n".join([textwrap.fill(plain(self.caption) + ":", _WIDTH), *lines])

    def html(self) -> str:
        sides = {i: "right" if i in self.right else "left" for i in self.columns}

        def line(row: Sequence[str], tag: str = "td") -> str:
            cells = (f'<{tag} style="text-align:{sides[i]}">{_cell(row[i])}</{tag}>' for i in sides)
            return f"<tr>{''.join(cells)}</tr>"

        head = line(self.heading, "th") if self.heading else ""
        caption = f"<p>{escape(self.caption)}</p>" * bool(self.caption)
        return f"<div>{caption}<table>{head}{''.join(map(line, self.rows))}</table></div>"


@dataclass(frozen=True)
class Card:
    """A verdict, its warnings, headline figures and tables."""

    title: str
    verdict: str
    good: bool
    warnings: tuple[str, ...]
    headlines: dict[str, str]
    optimum: list[Table]
    modes: list[Table]

    def text(self) -> str:
        lines = [f"{self.title}: {self.verdict}", *map(warning_lines, self.warnings)]
        lines += [plain(f"{name}: {value}") for name, value in self.headlines.items()]
        return "\n\n".join(["\n".join(lines), *(t.text() for t in self.optimum + self.modes)])

    def html(self) -> str:
        """It takes the page's own colours."""
        colour = "#0072B2" if self.good else "#D55E00"
        warnings = "".join(f"<li>{escape(warning)}</li>" for warning in self.warnings)
        tables = Table("", list(self.headlines.items())), *self.optimum, *self.modes
        return (
            f'<div style="border-left:4px solid {colour};padding-left:1em;max-width:50em">'
            f"<p>{escape(self.title)}: <b>{self.verdict}</b></p>"
            + f"<ul>{warnings}</ul>" * bool(warnings)
            + f"{''.join(table.html() for table in tables)}</div>"
        )


def setting_table(
    caption: str, setting: Array, names: Sequence[str] | None, units: Sequence[str] | None
) -> Table:
    values = np.ravel(setting)
    labels = names or [f"control {i}" for i in range(len(values))]
    rows = zip(labels, map("{:.6g}".format, values), units or [""] * len(values), strict=True)
    return Table(caption, list(rows), right=[1])


def _cell(text: str) -> str:
    if len(text) > _FOLDED:
        return f"<details><summary>{escape(text[:30])}…</summary>{escape(text)}</details>"
    return escape(text).replace(" ± ", "&nbsp;±&nbsp;")


def plain(text: str) -> str:
    """With our signs in ASCII, and nothing that could steer a terminal."""
    return printable(re.sub(r"(?<=\d)°", " deg", text).translate(_ASCII))


def printable(value: object) -> str:
    return "".join(c if c.isprintable() else " " for c in str(value))


def warning_lines(warning: str) -> str:
    return textwrap.fill(plain(warning), _WIDTH, initial_indent="  ! ", subsequent_indent="    ")


def measured(value: float, stderr: float) -> str:
    """A value to as many digits as the first two of its error reach."""
    if not math.isfinite(value):
        return "unknown"
    if not 0 < stderr < math.inf:
        return f"{value:#.4g}".rstrip(".")
    size = math.floor(math.log10(max(abs(value), stderr)))
    power = 0 if -4 <= size < 5 else max(size, sys.float_info.min_10_exp)
    places = min(max(power + 1 - math.floor(math.log10(stderr)), 0), 8)
    text = f"{value / 10**power:z.{places}f} ± {stderr / 10**power:.{places}f}"
    return f"({text})e{power:+03}" if power else text
