"""The scans in a file, and the choice of one."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from ._table import RefusalError, Table

MAX_BYTES = 50_000_000
MAX_COLUMNS = 1100
MAX_NUMBERS = 5_000_000

Path = tuple[str, ...]  # of a column, in a file that nests them


@dataclass(frozen=True)
class Scan:
    name: str
    summary: str
    read: Callable[[], Table]
    #: Otherwise it is empty, a copy or without the signal, and is read only if asked for by name.
    likely: bool = True


class WhichScanError(RefusalError):
    def __init__(self, problem: str, scans: Sequence[Scan]) -> None:
        super().__init__(f"{problem}. Pick one with --scan, such as --scan {scans[-1].name}")
        width = max(len(scan.name) for scan in scans)
        self.listing = "\n".join(f"{scan.name:{width}}  {scan.summary}" for scan in scans)


def read_one(scans: Sequence[Scan], wanted: str | None, source: str) -> Table:
    """By its name, or else by the start of its name or the first number in it."""

    def answers(scan: Scan) -> bool:
        number = re.findall(r"0*(\d+)", scan.name)[:1]
        return wanted is None or scan.name.startswith(f"{wanted}/") or number == [wanted]

    found = [scan for scan in scans if scan.name == wanted] or list(filter(answers, scans))
    if not found:
        raise WhichScanError(f"{source} has no scan {wanted}", scans)
    found = [scan for scan in found if scan.likely] or found
    if len(found) > 1:
        raise WhichScanError(f"{source} holds the {len(found)} scans listed above", found)
    (scan,) = found
    label = f"{scan.name}: {scan.summary.strip()}" if scan.name.strip("/") else ""
    return replace(scan.read(), scan=label)


def find_named(paths: Collection[Path], wanted: str) -> list[Path]:
    """Those that end in this name or path; in any case, if none has it exactly."""
    end = "/" + wanted.strip("/")
    texts = {path: "/" + "/".join(path) for path in paths}
    exact = [path for path in paths if texts[path].endswith(end)]
    return exact or [path for path in paths if texts[path].lower().endswith(end.lower())]


def short_names(paths: Collection[Path]) -> list[str]:
    """The last part of each, where that tells it from the others."""
    uses = Counter(path[-1] for path in paths)
    return [path[-1] if uses[path[-1]] == 1 else "/".join(path) for path in paths]


def check_size(numbers: int, source: str) -> None:
    if numbers > MAX_NUMBERS:
        raise RefusalError(f"{source} holds over {MAX_NUMBERS:,} values, the limit for a scan")
