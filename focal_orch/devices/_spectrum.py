"""Exports from spectrometers and optical spectrum analysers."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from focal_orch._tables import FilePath, Table, parse_table, read_lines
from focal_orch.devices._jcamp import is_jcamp, jcamp_table
from focal_orch.devices._wavelengths import WAVELENGTH, nanometres, nm_per_unit

_OTHER_AXES = (
    r"pixel|cm\W{0,2}[1¹]|1/cm|cm.?inv|wave.?numb|raman.?shift|frequen|hertz"
    r"|(?<![a-z])(?<!\d )(?<!\d)(?:m?ev|[mgtp]?hz|rad/[fp]?s|[fpn]s)(?![a-z])"
)
# The words that head an intensity, with the most telling first.
_INTENSITIES = ("sample", "intens|scope|signal", "count", "level|power|irradiance")
_DECIBELS = r"(?<![a-z])(?:db[mwcr]?|decibels?)(?![a-z])"
_LINEAR = r"count|(?<![a-z])(?:cts|cps|lin|linear|[pnuµμm]?w|watts?)(?![a-z])"
# Settings above or below the table that say what its axes are.
_SETTING = r"""[\s#%"/]*(?:{})[\w ]*["\s]*[:=;,\t](.*)"""
_X_SETTING = _SETTING.format(r"x[ _-]?(?:axis|unit|label)|wavelength[ _]?unit|axisunit\[1\]")
_Y_SETTING = _SETTING.format(r"y[ _-]?(?:axis|unit|label)|(?:level|power|intensity)[ _]?unit")
# Bare numbers that end beyond these are as likely to be THz, or Å or cm⁻¹, as nm.
_SURELY_NM = (250, 3500)


class Spectrum(NamedTuple):
    """A measured spectrum: `wavelength` in nm, ascending, and `intensity` on a linear scale."""

    wavelength: np.ndarray
    intensity: np.ndarray


def read_spectrum(
    path: FilePath,
    *,
    column: str | int | None = None,
    decimal: str | None = None,
    wavelength_unit: str | None = None,
    intensity_unit: str | None = None,
) -> Spectrum:
    """Read a text export from a spectrometer, an optical spectrum analyser or a spreadsheet.

    The keywords are needed only when an error asks for them, and overrule the file. `column` picks
    the intensity, by its heading or its place among the numeric columns (from 0). `decimal` is "."
    or ",", `wavelength_unit` is "nm", "um", "m" or "angstrom", and `intensity_unit` is "linear"
    or "dB".
    """
    if wavelength_unit is not None and not nm_per_unit(str(wavelength_unit)):
        raise ValueError(
            f'wavelength_unit must be "nm", "um", "m" or "angstrom", not {wavelength_unit!r}'
        )
    if intensity_unit is not None and not _says(f"{_DECIBELS}|{_LINEAR}", str(intensity_unit)):
        raise ValueError(f'intensity_unit must be "linear" or "dB", not {intensity_unit!r}')
    lines, source = read_lines(path), str(path)
    table = jcamp_table(lines, source) if is_jcamp(lines) else parse_table(lines, source, decimal)
    table = _without_false_headings(table)
    axes = _axes(table)
    level = _intensity_column(table, axes, column)
    axis = _axis_of(level, axes, len(table.headings))
    table = _trace(table, axis).without_repeats([axis, level])
    if len(table.lines) < 2:
        raise table.error(0, "a spectrum needs at least two different wavelengths")
    wavelength = _wavelengths(table, axis, wavelength_unit)
    order = table.ascending(wavelength, "wavelength")
    return Spectrum(wavelength[order], _intensities(table, level, intensity_unit)[order])


def _says(pattern: str, text: str) -> bool:
    return bool(re.search(pattern, text, re.IGNORECASE))


def _setting(table: Table, pattern: str) -> str:
    found = (re.match(pattern, note, re.IGNORECASE) for note in table.notes)
    return " ".join(match[1].strip("\"' \t,;") for match in found if match)


def _sweep_level(table: Table, column: int) -> float:
    """The median of a column that could be wavelengths, as it only rises or falls; or else NaN."""
    try:
        values = table.column(column, gaps=True)
    except ValueError:
        return np.nan
    values = values[values > 0]
    steps = np.diff(values)
    return float(np.median(values)) if steps.any() and not steps.min() < 0 < steps.max() else np.nan


def _without_false_headings(table: Table) -> Table:
    """A remark with a comma in it can pass for two headings."""
    if len(table.headings) != 2 or 0 in table.find(WAVELENGTH) or np.isnan(_sweep_level(table, 0)):
        return table
    against_numbers = table.find(WAVELENGTH) and np.isnan(_sweep_level(table, 1))
    commented = any(
        re.match(rf"\s*[#%/]+\s*{re.escape(table.headings[0])}", n) for n in table.notes
    )
    wordy = any(len(heading.split()) > 2 for heading in table.headings)
    has_unit = any(table.units) or table.find(r"\bin \S+$")
    if (against_numbers and not table.find(_OTHER_AXES)) or (commented and wordy and not has_unit):
        return replace(table, headings=["", ""])
    return table


def _axes(table: Table) -> list[int]:
    """The columns of wavelengths: one, or one for each trace."""
    width = len(table.headings)
    headed = table.find(WAVELENGTH)
    for doubtful in table.find("|".join(_INTENSITIES)), table.find(_OTHER_AXES):
        headed = [i for i in headed if i not in doubtful] or headed
    if len(headed) > 1 and width == 2:
        return headed[:1]
    if headed:
        return headed
    pairs = range(0, width, 2)
    alike = all(0.2 < _sweep_level(table, i) / _sweep_level(table, 0) < 5 for i in pairs)
    return list(pairs) if width % 2 == 0 and alike else [0]


def _axis_of(level: int, axes: list[int], width: int) -> int:
    """A trace's wavelengths come before its levels, unless every trace has them last."""
    if axes[0] > 0 and axes[-1] == width - 1:
        return next(axis for axis in axes if axis > level)
    return max((axis for axis in axes if axis < level), default=axes[0])


def _intensity_column(table: Table, axes: list[int], wanted: str | int | None) -> int:
    others = [i for i in range(len(table.headings)) if i not in axes]
    if wanted is None:
        aside = table.find(r"dark|ref|background|pixel|index|wave.?numb|frequen")
        others = [i for i in others if i not in aside] or others
        choices = [*map(table.find, _INTENSITIES), others]
    elif isinstance(wanted, str):
        named = [i for i in others if table.names[i].casefold() == wanted.casefold()]
        choices = [table.find(f"^{re.escape(wanted)}$"), named, table.find(re.escape(wanted))]
    else:
        choices = [[wanted]]
    for choice in choices:
        if len(matches := [i for i in choice if i in others]) == 1:
            return matches[0]
    listed = ", ".join(f"{i} {table.headings[i]}".strip() for i in others)
    raise table.error(
        0, f"cannot tell which column is the intensity. Pass column= one of: {listed}"
    )


def _trace(table: Table, axis: int) -> Table:
    """Without the rows at either end that are there only for other, longer columns."""
    if len(table.headings) == 2:
        return table
    filled = np.flatnonzero(np.nan_to_num(table.column(axis, gaps=True)))
    return table.rows(range(filled[0], filled[-1] + 1)) if len(filled) else table


def _wavelengths(table: Table, axis: int, unit: str | None) -> np.ndarray:
    label, setting = table.label(axis), _setting(table, _X_SETTING)
    stated = unit or (label if nm_per_unit(label) or _says(_OTHER_AXES, label) else setting)
    if _says(_OTHER_AXES, stated):
        raise table.error(0, f"expected wavelengths, but the column is {stated!r}")
    scale = nm_per_unit(stated)
    advice = ', or pass wavelength_unit="nm", "um", "m" or "angstrom"'
    nm = nanometres(table, axis, scale, advice)
    as_written = nm[0] == table.column(axis)[0]
    if not scale and as_written and not _SURELY_NM[0] <= nm.max() <= _SURELY_NM[1]:
        raise table.error(
            0,
            f"{nm.min():g} to {nm.max():g} has no unit, and may not be in nm. "
            f'Name it in the heading, as in "Wavelength (nm)"{advice}',
        )
    return nm


def _intensities(table: Table, column: int, unit: str | None) -> np.ndarray:
    values = table.column(column)
    if not _in_decibels(table, column, values, unit):
        return values
    if values.max() > 300:
        raise table.error(
            values.argmax(),
            f'{values.max():g} is too much for dB. If it is not, pass intensity_unit="linear"',
        )
    return 10 ** (values / 10)


def _in_decibels(table: Table, column: int, values: np.ndarray, unit: str | None) -> bool:
    # "Behind 10 dB" is no unit. Yokogawa marks a trace [LOG] or [LIN].
    label = re.sub(rf"(?i)\d\s?(?:{_DECIBELS}|{_LINEAR})", "", table.label(column))
    for stated in unit or "", label, _setting(table, _Y_SETTING):
        if _says(rf"{_DECIBELS}|\[log\]", stated):
            return True
        if _says(_LINEAR, stated):
            return False
    # A linear spectrum may dip below zero, but by much less than its peak rises above it.
    negative = -300 < values.min() < 0 and values.max() < -2 * values.min()
    # LSCL is the dB a division of Yokogawa's and Ando's logarithmic scale.
    mentioned = any(_says(rf"{_DECIBELS}|^\W*LSCL\b", note) for note in table.notes)
    wide = np.ptp(values) > 3 and np.abs(values).max() < 300
    if mentioned and negative and wide:
        return True
    if negative or (mentioned and wide) or _says(r"(?<![a-z])log(?![a-z])", label):
        raise table.error(
            0,
            f"the intensities, {values.min():g} to {values.max():g}, have no unit and may be in "
            'dB. Name it in the heading, as in "Level (dBm)" or "Counts", or pass '
            'intensity_unit="dB" or "linear"',
        )
    return False
