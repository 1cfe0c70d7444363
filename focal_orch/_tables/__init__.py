"""The one reader of numeric tables, as instruments, spreadsheets and people save them."""

from focal_orch._tables._log import read_log
from focal_orch._tables._parse import parse_table, read_table
from focal_orch._tables._table import Table
from focal_orch._tables._text import FilePath, local_path, read_lines

__all__ = ["FilePath", "Table", "local_path", "parse_table", "read_lines", "read_log", "read_table"]
