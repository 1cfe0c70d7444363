"""Figures as text for a prompt, and as HTML for a notebook."""

from __future__ import annotations

import math
import sys
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Card:
    """A verdict, its warnings, headline figures and a table."""

    title: str
    trusted: bool
    warnings: tuple[str, ...]
    headlines: dict[str, str]
    caption: str
    rows: list[tuple[str, str, str]]

    @property
    def verdict(self) -> str:
        return "trusted" if self.trusted else "NOT trusted"

    def text(self) -> str:
        """In ASCII signs."""
        lines = [f"{self.title}: {self.verdict}"]
        for warning in self.warnings:
            lines.append(
                textwrap.fill(warning, 80, initial_indent="  ! ", subsequent_indent="    ")
            )
        lines += [f"{name}: {value}" for name, value in self.headlines.items()]
        lines += ["", f"{self.caption}:"]
        lines += [f"{mode:>4}  {value}  {note}".rstrip() for mode, value, note in self.rows]
        return "\n".join(lines).replace("±", "+/-")

    def html(self) -> str:
        """It takes the page's own colours."""
        colour = "#0072B2" if self.trusted else "#D55E00"
        warnings = "".join(f"<li>{escape(warning)}</li>" for warning in self.warnings)
        return (
            f'<div style="border-left:4px solid {colour};padding-left:1em;max-width:50em">'
            f"<p>{escape(self.title)}: <b>{self.verdict}</b></p>"
            + f"<ul>{warnings}</ul>" * bool(warnings)
            + f"{_table(self.headlines.items())}<p>{self.caption}:</p>{_table(self.rows)}</div>"
        )


def _table(rows: Iterable[Iterable[str]]) -> str:
    left = '<td style="text-align:left">'
    cells = ("".join(f"{left}{escape(cell)}</td>" for cell in row) for row in rows)
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


def measured(value: float, stderr: float) -> str:
    """A value to as many digits as the first two of its error reach."""
    if not math.isfinite(value):
        return "unknown"
    if not 0 < stderr < math.inf:
        return f"{value:#.4g}".rstrip(".")
    size = math.floor(math.log10(max(abs(value), stderr)))
    power = 0 if -4 <= size < 5 else max(size, sys.float_info.min_10_exp)
    places = min(max(power + 1 - math.floor(math.log10(stderr)), 0), 8)
    text = f"{value / 10**power:.{places}f} ± {stderr / 10**power:.{places}f}"
    return f"({text})e{power:+03}" if power else text
