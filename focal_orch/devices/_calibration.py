"""A mask's calibration, and the files that hold it."""

from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from focal_orch._tables import FilePath, Table, read_table
from focal_orch.devices._drive import ENOUGH, TURN, Curve, Drive, are_levels
from focal_orch.devices._wavelengths import NM_RANGE, WAVELENGTH, nanometres

_DRIVE = r"drive|volt|dac|(?<![a-z])m?v\b"
_PHASE = r"phase|retard|\bm?rad|\bdeg|°|waves\b|cycles|turns|π|(?<![a-z])pi\b"
_RADIANS_PER_UNIT = {
    r"0\s?(-|to|,|\.\.+|…)\s?2\s?(pi\b|π)": 1,  # a range, not a unit
    r"(?<![a-z])(mrad|millirad)": 1e-3,
    r"(?<![a-z])deg|°": np.pi / 180,
    r"waves\b|cycles|turns|2\s?(pi\b|π)": 2 * np.pi,
    r"(?<![a-z])pi\b|π": np.pi,
}


class PixelCalibration(NamedTuple):
    """A calibration, worked out for each pixel of one mask."""

    nm: np.ndarray | None
    correction: np.ndarray
    drive: Drive | None
    settings: dict[str, Any]


class Calibration:
    """How a mask's pixels relate to wavelength and drive. Every part is optional.

    Each table is a file, or the same rows as numbers. Pixels count from 0.

    - `wavelengths`: rows of pixel and nm. Or `polynomial`: nm against pixel, constant term first.
    - `drive`: rows of phase and drive, a Meadowlark `.lut`, or rows of nm, phase and drive.
      `drive_wavelength` is the nm at which a two-column table was measured.
    - `correction`: a phase that is added to every mask, as rows of pixel or nm, and radians.
    - `decimal`: "." or ",", for a file that is ambiguous.
    """

    def __init__(
        self,
        *,
        wavelengths: FilePath | ArrayLike | None = None,
        polynomial: ArrayLike | None = None,
        drive: FilePath | ArrayLike | None = None,
        drive_wavelength: float | None = None,
        correction: FilePath | ArrayLike | None = None,
        decimal: str | None = None,
    ) -> None:
        if wavelengths is not None and polynomial is not None:
            raise ValueError("give wavelengths or polynomial, not both")
        if drive_wavelength is not None and not NM_RANGE[0] <= drive_wavelength <= NM_RANGE[1]:
            raise ValueError(f"drive_wavelength must be in nm, not {drive_wavelength!r}")
        self._polynomial = None if polynomial is None else Polynomial(np.asarray(polynomial, float))
        self._pairs = _table(wavelengths, "wavelengths", decimal, (2,))
        self._correction = _table(correction, "correction", decimal, (2,))
        drive_table = _table(drive, "drive", decimal, (2, 3))
        if drive_table:
            _refuse_doubtful_order(drive_table, isinstance(drive, str | PathLike))
        self._curves = _curves(drive_table, drive_wavelength) if drive_table else []
        given = {"wavelength": wavelengths, "drive": drive, "correction": correction}
        self._record: dict[str, Any] = {
            f"{part}_file": str(table)
            for part, table in given.items()
            if isinstance(table, str | PathLike)
        } | {"polynomial": polynomial}

    # For the SLMs of this package, and no part of the public interface.
    def on_pixels(self, pixels: int) -> PixelCalibration:
        nm = self._pixel_nm(pixels)
        correction = self._pixel_correction(pixels, nm)
        drive = Drive(self._curves, nm, pixels) if self._curves else None
        settings = {
            "pixel_nm": nm,
            "correction": correction if correction.any() else None,
            **self._record,
            **(drive.settings() if drive else {}),
        }
        return PixelCalibration(nm, correction, drive, settings)

    def _pixel_nm(self, pixels: int) -> np.ndarray | None:
        if self._pairs:
            nm = _fit_wavelengths(self._pairs, pixels)
        elif self._polynomial is not None:
            nm = self._polynomial(np.arange(pixels))
        else:
            return None
        steady = abs(np.sign(np.diff(nm)).sum()) == pixels - 1
        if not (steady and NM_RANGE[0] <= nm.min() and nm.max() <= NM_RANGE[1]):
            raise ValueError(
                f"the calibration gives {nm.min():g} to {nm.max():g} nm across {pixels} pixels, "
                "which must be optical wavelengths that only rise or only fall"
                + ". A polynomial starts with its constant term"
                * (not self._pairs)
            )
        return nm

    def _pixel_correction(self, pixels: int, nm: np.ndarray | None) -> np.ndarray:
        if not (table := self._correction):
            return np.zeros(pixels)
        axis, phase = _assign(table, f"pixel|{WAVELENGTH}", _PHASE)
        if phase in table.find("gr[ae]y"):
            raise table.error(0, "a correction must be given as a phase, not in grey levels")
        radians = _radians(table, phase)
        if axis in table.find(WAVELENGTH):
            if nm is None:
                raise ValueError("a correction against wavelength needs wavelengths or polynomial")
            given = nanometres(table, axis)
            order = table.ascending(given, "wavelength")
            if given.min() > nm.max() or given.max() < nm.min():
                raise table.error(0, "none of these wavelengths falls on the mask")
            return np.interp(nm, given[order], radians[order])
        pixel = table.column(axis)
        order = table.ascending(pixel, "pixel")
        if not _every_pixel(pixel[order], pixels):
            raise table.error(
                0,
                f"expected a row for each of {pixels} pixels, found {len(pixel)} rows from "
                f'{pixel.min():g} to {pixel.max():g}. If these are nm, head the column "nm"',
            )
        return radians[order]


def _table(given: Any, what: str, decimal: str | None, widths: tuple[int, ...]) -> Table | None:
    if given is None:
        return None
    if isinstance(given, str | PathLike):
        table = read_table(given, decimal)
    else:
        rows = np.asarray(given, dtype=float)
        if rows.ndim == 1 and what != "drive":
            rows = np.column_stack([np.arange(len(rows)), rows])
        if rows.ndim != 2 or len(rows) < 2:
            raise ValueError(f"{what} must be a file, or at least two rows of numbers")
        table = Table.of_numbers(f"{what}=", list(rows.T))
    if (width := len(table.headings)) not in widths:
        expected = " or ".join(map(str, widths))
        raise table.error(0, f"{what} needs {expected} columns, found {width}")
    return table.without_repeats(range(width))


def _assign(table: Table, *headings: str) -> list[int]:
    """A column for each meaning: by heading where one matches, and the rest in order."""
    named: dict[str, int] = {}
    for heading in headings:
        if len(found := [i for i in table.find(heading) if i not in named.values()]) == 1:
            named[heading] = found[0]
    rest = (i for i in range(len(headings)) if i not in named.values())
    return [named[heading] if heading in named else next(rest) for heading in headings]


def _radians(table: Table, column: int) -> np.ndarray:
    scale = next((r for unit, r in _RADIANS_PER_UNIT.items() if column in table.find(unit)), 1)
    return table.column(column) * scale


def _every_pixel(pixel: np.ndarray, pixels: int) -> bool:
    """Whether the rows number the whole mask, from 0 or from 1."""
    return any(np.array_equal(pixel, np.arange(pixels) + first) for first in (0, 1))


def _fit_wavelengths(table: Table, pixels: int) -> np.ndarray:
    pixel_column, nm_column = _assign(table, "pixel", WAVELENGTH)
    pixel, nm = table.column(pixel_column), nanometres(table, nm_column)
    order = np.argsort(pixel, kind="stable")
    if _every_pixel(pixel[order], pixels):
        return nm[order]
    for row in np.flatnonzero((pixel < 0) | (pixel > pixels)):
        raise table.error(row, f"pixel {pixel[row]:g} is not on a mask of {pixels} pixels")
    if (distinct := len(set(pixel))) < 2:
        raise table.error(0, "at least two different pixels are needed")
    # A grating's dispersion is smooth, and typed pairs are not exact.
    fit = Polynomial.fit(pixel, nm, min(2, distinct - 1))
    miss = np.abs(fit(pixel) - nm)
    if miss.max() > 0.02 * np.ptp(nm):
        row = miss.argmax()
        raise table.error(row, f"{nm[row]:g} nm is {miss[row]:.2g} nm off a smooth curve: a typo?")
    return fit(np.arange(pixels))


def _refuse_doubtful_order(table: Table, in_file: bool) -> None:
    """Labs set the drive and measure the phase, so that is the order they often write them in."""
    first, second = (table.column(column) for column in (-2, -1))
    if table.find(f"{_PHASE}|{_DRIVE}") or are_levels(second) or not np.ptp(second):
        return
    span, other_span = np.ptp(first), np.ptp(second)
    one_turn = abs(other_span - TURN) < TURN - ENOUGH < abs(span - TURN)
    # Rows of numbers can have no headings to settle it, so they are held to less.
    if are_levels(first) or (in_file and (one_turn or span < ENOUGH < other_span)):
        raise table.error(
            0,
            "the order of the columns is phase, then drive, but these look the other way round. "
            'Head them, as in "grey,phase (rad)" or "phase (rad),drive", or give rows of radians '
            "and drive",
        )


def _curves(table: Table, measured_at: float | None) -> list[Curve]:
    # Beside a phase, grey levels are the drive. Beside a drive, as in a .lut, they are the phase.
    phase_heading = _PHASE if table.find(_PHASE) else "gr[ae]y"
    headings = (WAVELENGTH, phase_heading, _DRIVE)[-len(table.headings) :]
    *nm_column, phase_column, drive_column = _assign(table, *headings)
    phase, drive = _radians(table, phase_column), table.column(drive_column)
    starts = [0]
    if nm_column:
        if measured_at is not None:
            raise ValueError(f"{table.source} has its own wavelengths: drop drive_wavelength")
        nm = nanometres(table, nm_column[0])
        starts += list(np.flatnonzero(np.diff(nm)) + 1)
    curves: list[Curve] = []
    for start, stop in zip(starts, [*starts[1:], len(phase)], strict=True):
        at = float(nm[start]) if nm_column else measured_at
        if stop - start < 2 or any(curve.nm == at for curve in curves):
            raise table.error(start, "each wavelength needs its rows together, and at least two")
        order = table.ascending(phase[start:stop], "phase", start)
        radians = phase[start:stop][order]
        if len(radians) >= 64 and np.array_equal(
            radians, np.arange(2 ** int(np.log2(len(radians))))
        ):
            radians = radians * 2 * np.pi / len(radians)  # Grey levels, which divide one turn.
        if np.ptp(radians) > 20 * np.pi:
            raise table.error(
                start,
                f"the phase spans {np.ptp(radians):g} rad. The order of the columns is phase, then "
                'drive; if the phase is in degrees, say so in its heading: "phase (deg)"',
            )
        if not np.ptp(drive[start:stop]):
            raise table.error(
                start, f"the drive never changes from {drive[start]:g}, so it cannot set a phase"
            )
        curves.append(Curve(at, radians, drive[start:stop][order]))
    return sorted(curves, key=lambda curve: curve.nm or 0)
