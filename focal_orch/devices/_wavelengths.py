"""Columns of wavelengths, and their units."""

import re

import numpy as np

from focal_orch._tables import Table

NM_RANGE = (100, 20_000)

# Neither part of a word, nor a divisor as in dBm/nm, nor a quantity as in "centred on 800 nm".
_ALONE = r"(?<![^\W_])(?<!\d )(?<!per )(?:{})(?![^\W_]|\W?\W?-1)"
WAVELENGTH = r"wave(?!s\b|form|.?numb)|lambda|λ|wellenl|onde|onda|波[長长]|длина волны|" + (
    _ALONE.format(r"wl|(?<!/)[nuµμ]m|nanomet\w+|å")
)
_NM_PER_UNIT = {
    _ALONE.format(symbols): nm
    for symbols, nm in {
        r"nm|nanomet\w+": 1.0,
        r"â?[uµμ]m|micro(?:n|met)\w*": 1e3,
        r"å\w*|[aå]ngstr\w+": 0.1,
        r"pm|picomet\w+": 1e-3,
        r"mm|millimet\w+": 1e6,
        r"(?-i:m)|metres?|meters|(?<!\w )meter": 1e9,
    }.items()
}


def nm_per_unit(text: str) -> float | None:
    """The size of the unit of length that a heading or a setting names, if it names one."""
    named = (nm for unit, nm in _NM_PER_UNIT.items() if re.search(unit, text, re.IGNORECASE))
    return next(named, None)


def nanometres(
    table: Table, column: int, scale: float | None = None, advice: str = ""
) -> np.ndarray:
    """A column of wavelengths, in nm unless `scale` or its heading gives another unit."""
    values = table.column(column)
    # No unit but the metre makes light's wavelengths so small.
    scale = scale or nm_per_unit(table.label(column)) or (1e9 if values.max() < 1e-4 else 1)
    if scale != 1:
        values = np.round(values * scale, 9)
    low, high = NM_RANGE
    for row in np.flatnonzero((values < low) | (values > high)):
        raise table.error(
            row,
            f"{values[row]:g} nm is not a wavelength from {low} to {high} nm. If the column is in "
            f'another unit, name it in the heading, as in "Wavelength (um)"{advice}',
        )
    return values
