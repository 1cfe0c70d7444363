"""Lines and numbers, as instruments, spreadsheets and people write them."""

import codecs
import re
from os import PathLike
from os.path import expanduser
from pathlib import Path

FilePath = str | PathLike[str]

MAX_BYTES = 5_000_000
# The units that may follow a number in its cell. Any letters would let a typo pass for one.
UNIT = (
    r"(?:[fpnuµμmckMGT]?(?:m|s|W|V|A|J|Hz|eV|rad)|(?i:nm|dB[mW]?))(?:/nm)?"
    r"|cm\^?-1|1/cm|Å|K|°C?|deg|waves|π|%|px|[Cc]ounts|cts|cps|a\.u\."
)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LOOKALIKES = str.maketrans("−–\xa0\u202f\u2009’", "--   '", "\0\x1a\ufeff\u200b")
_LOOKALIKES |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width ASCII


def local_path(path: FilePath) -> Path:
    """With ~ expanded, which Windows' shells leave to the program."""
    return Path(expanduser(path))  # noqa: PTH111 (Path's raises on a name such as ~$a.csv)


def read_lines(path: FilePath, max_bytes: int = MAX_BYTES) -> list[str]:
    with local_path(path).open("rb") as file:
        raw = file.read(max_bytes + 1)
    if len(raw) > max_bytes:
        raise ValueError(f"{path} is over {max_bytes // 10**6} MB, the limit for a table")
    if raw.startswith(_WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive. Save the table as CSV or text")
    return as_lines(decode(raw))


def as_lines(text: str) -> list[str]:
    return re.split(r"\r*\n|\r", text.translate(_LOOKALIKES))


def decode(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if abs(even - odd) > len(raw) / 4:
        return raw.decode("utf-16-le" if odd > even else "utf-16-be", errors="replace")
    return "".join(map(_decode_line, raw.splitlines(keepends=True)))


def _decode_line(raw: bytes) -> str:
    """By itself, as a file that was edited on two machines may have two encodings."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess cannot change a number.
        return raw.decode("cp1252", errors="replace")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d+|\.)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NUMBER = re.compile("|".join(pattern.pattern for pattern in _NUMBERS.values()))
_QUANTITY = re.compile(rf"({_NUMBER.pattern})(?: *({UNIT}))?")
_MISSING = re.compile(r"(?i)|-+|[+-]?(nan|inf\w*)|#?n/?a|null|none|#\S+[!?]")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def quantity(cell: str) -> tuple[str, str] | None:
    """A cell's number and its unit, which may be ""."""
    match = _QUANTITY.fullmatch(cell)
    return (match[1], match[2] or "") if match else None


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value, if it is a number with this decimal mark."""
    if not _NUMBERS[decimal].fullmatch(cell):
        return None
    grouping = " '," if decimal == "." else " '."
    return float(cell.translate(str.maketrans(decimal, ".", grouping)))
