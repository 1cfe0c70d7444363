"""Spectrometer exports."""

import re
from typing import NamedTuple

import numpy as np

from focal_orch.devices._table import FilePath, Table, read_table

WAVELENGTH = r"wave(?!s\b)|lambda|λ|wellenl|onde|onda|(?<![a-z/])(nm|[uµμ]m)\b"
NM_RANGE = (100, 20_000)

_NM_PER_UNIT = {r"(?<![a-z])[uµμ]m\b|micro": 1e3, r"å|angstr": 0.1}
_OTHER_AXES = r"pixel|cm\W{0,2}1|1/cm|wavenumber|frequen|\bev\b|thz"


class Spectrum(NamedTuple):
    """A measured spectrum: `wavelength` in nm, ascending, and `intensity` as the file has it."""

    wavelength: np.ndarray
    intensity: np.ndarray


def read_spectrum(
    path: FilePath, *, column: str | int | None = None, decimal: str | None = None
) -> Spectrum:
    """Read a text export from a spectrometer or a spreadsheet.

    `column` picks the intensity, by its heading or its place among the numeric columns (from 0),
    and `decimal` is "." or ",". Both are needed only when an error asks for them.
    """
    table = read_table(path, decimal)
    axis = next(iter(table.find(WAVELENGTH)), 0)
    if axis in table.find(_OTHER_AXES):
        raise table.error(0, f"expected wavelengths, but the column is {table.names[axis]!r}")
    wavelength = nanometres(table, axis)
    intensity = table.column(_intensity_column(table, axis, column))
    order = table.ascending(wavelength, "wavelength")
    return Spectrum(wavelength[order], intensity[order])


def nanometres(table: Table, column: int) -> np.ndarray:
    """A column of wavelengths, in nm unless its heading names another unit."""
    scale = next((nm for unit, nm in _NM_PER_UNIT.items() if column in table.find(unit)), 1)
    values = table.column(column) * scale
    low, high = NM_RANGE
    for row in np.flatnonzero((values < low) | (values > high)):
        raise table.error(
            row,
            f"{values[row]:g} nm is not a wavelength from {low} to {high} nm. "
            'If the column is in another unit, name it in the heading: "Wavelength (um)"',
        )
    return values


def _intensity_column(table: Table, axis: int, wanted: str | int | None) -> int:
    others = [i for i in range(len(table.names)) if i != axis]
    if wanted is None:
        aside = table.find(r"dark|ref|background|pixel|index")
        others = [i for i in others if i not in aside] or others
        choices = [table.find("sample"), table.find(r"intens|scope|signal"), table.find("count")]
        choices.append(others)
    elif isinstance(wanted, str):
        choices = [table.find(f"^{re.escape(wanted)}$"), table.find(re.escape(wanted))]
    else:
        choices = [[wanted]]
    for choice in choices:
        if len(matches := [i for i in choice if i in others]) == 1:
            return matches[0]
    listed = ", ".join(f"{i} {table.names[i]}".strip() for i in others)
    raise table.error(
        0, f"cannot tell which column is the intensity. Pass column= one of: {listed}"
    )
