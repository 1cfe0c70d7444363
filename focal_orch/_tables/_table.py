"""A table's numeric columns, and what the file says about them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Self

import numpy as np

from ._text import is_missing, is_number, to_number


class RefusalError(ValueError):
    """One of our own, which says what to do, as a library's does not."""


@dataclass(frozen=True)
class Table:
    """The numeric columns of a file. A cell is parsed only if its column is wanted."""

    source: str
    #: As the file has them. Here and in `units`, "" stands for none.
    headings: list[str]
    #: From the cells, a row of units, or the brackets that end a heading.
    units: list[str]
    lines: list[int]
    cells: list[list[str]]
    decimal: str = "."
    #: The lines of text above and below, where instruments put their settings.
    notes: Sequence[str] = ()
    #: The columns that were scanned, the signal and its sense, in a format that states them.
    moved: Sequence[str] | None = None
    signal: str | None = None
    minimize: bool = False
    #: Which of the file's scans this is, in words.
    scan: str = ""
    #: What `lines` counts.
    row: str = "line"

    @classmethod
    def of_numbers(
        cls, source: str, columns: Sequence[np.ndarray], headings: list[str] | None = None
    ) -> Self:
        """Columns that were not read as text. Its lines count the rows."""
        texts = [map(repr, column.tolist()) for column in columns]
        cells = [list(row) for row in zip_longest(*texts, fillvalue="")]
        blank = [""] * len(columns)
        return cls(source, headings or blank, blank, list(range(1, len(cells) + 1)), cells)

    @property
    def names(self) -> list[str]:
        """The headings without their units."""
        return [
            re.sub(rf"(?:\s*[(\[]|\s*/\s*|\s+){re.escape(unit)}[)\]]?$", "", heading)
            if unit
            else heading
            for heading, unit in zip(self.headings, self.units, strict=True)
        ]

    def label(self, index: int) -> str:
        """A column's heading, with its unit wherever the file gave that."""
        heading, unit = self.headings[index], self.units[index]
        return heading if heading != self.names[index] or not unit else f"{heading} {unit}".strip()

    def find(self, pattern: str) -> list[int]:
        """The columns whose label matches."""
        columns = range(len(self.headings))
        return [i for i in columns if re.search(pattern, self.label(i), re.IGNORECASE)]

    def error(self, row: int | np.integer, problem: str) -> ValueError:
        return RefusalError(f"{self.source}, {self.row} {self.lines[row]}: {problem}")

    def column(self, index: int, *, gaps: bool = False) -> np.ndarray:
        """A column's values. With `gaps`, an empty cell or a mark such as #N/A is NaN."""
        values = []
        for row, cells in enumerate(self.cells):
            cell = cells[index]
            value = to_number(cell, self.decimal)
            if value is None and gaps and is_missing(cell):
                value = np.nan
            elif value is None or abs(value) == np.inf:
                found = repr(cell) if cell else "an empty cell"
                mark = f" with {self.decimal!r} as decimal mark" * is_number(cell)
                unit = f" in {self.units[index]}" * bool(self.units[index])
                raise self.error(row, f"expected a finite number{mark or unit}, found {found}")
            values.append(value)
        return np.array(values)

    def numbers(self, index: int) -> np.ndarray:
        """A column's values, with NaN for any cell that is no number."""
        return np.array([to_number(cells[index], self.decimal) for cells in self.cells], float)

    def rows(self, kept: Iterable[int]) -> Self:
        kept = list(kept)
        lines, cells = [self.lines[row] for row in kept], [self.cells[row] for row in kept]
        return replace(self, lines=lines, cells=cells)

    def without_repeats(self, columns: Iterable[int]) -> Self:
        """Without the rows that only repeat the one before, in these columns."""
        values = np.column_stack([self.column(index) for index in columns])
        return self.rows([0, *np.flatnonzero(np.diff(values, axis=0).any(axis=1)) + 1])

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
