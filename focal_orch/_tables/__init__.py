"""The one reader of numeric tables, as instruments, spreadsheets and people save them.

A file may be in UTF-8, UTF-16, UTF-32 with a byte-order mark, or a Windows code page. Its cells are
parted by tabs, semicolons, commas, bars or spaces, and may be quoted. Numbers may have a decimal
point or comma, thousands separators, and one unit throughout a column. Headers, footers, comments
(`#`, `%` or `//`) and columns of text, dates or times are passed over.

`read_log` also reads scans from SPEC, HDF5, workbooks, JSON and YAML.
"""

from focal_orch._tables._log import read_log
from focal_orch._tables._parse import parse_table, read_table
from focal_orch._tables._scan import WhichScanError
from focal_orch._tables._table import Table
from focal_orch._tables._text import FilePath, local_path, read_lines

__all__ = [
    "FilePath",
    "Table",
    "WhichScanError",
    "local_path",
    "parse_table",
    "read_lines",
    "read_log",
    "read_table",
]
