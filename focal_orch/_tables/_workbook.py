"""A workbook's sheets, each read as the CSV that it would be saved as."""

import csv
import io
import warnings
from contextlib import closing
from functools import partial
from typing import BinaryIO
from zipfile import ZipFile

from focal_orch._tables._parse import parse_table
from focal_orch._tables._scan import MAX_BYTES, MAX_COLUMNS, Scan, check_size
from focal_orch._tables._table import RefusalError
from focal_orch._tables._text import as_lines


def sheets(file: BinaryIO, source: str, signal: str | None, decimal: str | None) -> list[Scan]:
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
