"""Which kind of file this is, by its content, and the table of one scan in it."""

import csv
import io
import os
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import BinaryIO
from zipfile import ZipFile

from ._dump import dump_format, dump_scans
from ._parse import parse_table
from ._scan import MAX_BYTES, MAX_COLUMNS, Scan, check_size, read_one
from ._spec import is_spec, spec_scans
from ._table import RefusalError, Table
from ._text import FilePath, as_lines, decode, local_path

MAX_SPEC_BYTES = 500_000_000

_HEAD = 100_000  # bytes
_HDF5 = b"\x89HDF\r\n\x1a\n"
_UNREAD: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    (b"CDF\x01", b"CDF\x02"): "a classic netCDF file",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3": "an SQLite database",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle",
    (b"\x89PNG", b"II*\0", b"MM\0*", b"\xff\xd8\xff"): "an image",
}
_PACKAGES = {"yaml": "PyYAML"}


def read_scan(path: FilePath, signal: str | None, wanted: str | None, decimal: str | None) -> Table:
    source = str(path)
    with local_path(path).open("rb") as file:
        raw = file.read(_HEAD)
        # Spectra make SPEC files large, and they are passed over.
        limit = MAX_SPEC_BYTES if is_spec(as_lines(decode(raw))) else MAX_BYTES
        size = os.fstat(file.fileno()).st_size  # which is 0 for a pipe
        raw += file.read(limit) if size <= limit else b""
    if any(raw.startswith(_HDF5, at) for at in (0, 512, 1024, 2048, 4096)):
        with _reading("HDF5", source):
            from ._hdf5 import read_hdf5

            return read_hdf5(path, signal, wanted)
    for start, kind in _UNREAD.items():
        if raw.startswith(start):
            raise ValueError(f"{source} is {kind}, which is not read. Save the table as CSV")
    if max(size, len(raw)) > limit:
        raise ValueError(f"{source} is over {limit // 10**6} MB, the limit for such a file")
    if raw.startswith(b"PK\x03\x04"):
        with _reading("a workbook", source):
            return read_one(_sheets(io.BytesIO(raw), source, signal, decimal), wanted, source)
    lines = as_lines(decode(raw))
    if is_spec(lines):
        return read_one(spec_scans(lines, source), wanted, source)
    if form := dump_format(lines):
        with _reading(form, source):
            return read_one(dump_scans(lines, form, source, signal), wanted, source)
    if wanted is not None:
        raise ValueError(f"{source} is one plain table, so leave out --scan")
    return parse_table(lines, source, decimal, MAX_COLUMNS)


@contextmanager
def _reading(kind: str, source: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        package = _PACKAGES.get(name := str(error.name), name)
        raise ImportError(f"{source} is {kind}. To read it: pip install {package}") from error
    except Exception as error:  # The libraries raise errors of every kind on a damaged file.
        if isinstance(error, RefusalError):
            raise
        raise ValueError(
            f"{source} cannot be read as {kind} ({error!s:.300}). Save it again, or as CSV"
        ) from error


def _sheets(file: BinaryIO, source: str, signal: str | None, decimal: str | None) -> list[Scan]:
    """A workbook's, each read as the CSV that it would be saved as."""
    archive = ZipFile(file)
    if "xl/workbook.xml" not in archive.namelist():
        kind = "an OpenDocument file (.ods)" if "mimetype" in archive.namelist() else "an archive"
        raise RefusalError(f"{source} is {kind}, which is not read. Save the table as CSV or .xlsx")
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise RefusalError(
            f"{source} unpacks to over {MAX_BYTES // 10**6} MB. Save the sheet as CSV"
        )
    import openpyxl

    scans, size = [], 0
    with (
        warnings.catch_warnings(action="ignore"),  # They are about styles.
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state too small a range.
            writer = csv.writer(text := io.StringIO())
            for row in sheet.values:
                # One long text can be shared by any number of cells.
                check_size(size := size + 1 + len(row) + writer.writerow(row) // 20, source)
            lines = as_lines(text.getvalue())
            read = partial(parse_table, lines, source, decimal, MAX_COLUMNS)
            likely = lines[2:] and (signal or "").casefold() in text.getvalue().casefold()
            scans.append(Scan(sheet.title, f"{len(lines) - 1} rows", read, bool(likely)))
    return scans
