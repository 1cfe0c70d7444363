"""SPEC's data files, which Sardana and apstools write too."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from ._roles import Column, is_ramp
from ._scan import Scan, check_size
from ._table import Table

_NUMBER = r" ([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)(?!\S)"
# A motor, its ends, and its intervals, which motors that move together give after the last.
_MOVE = re.compile(rf" ([^\W\d]\S*){_NUMBER * 2}(?=(?: [^\W\d]\S* \S+ \S+)*{_NUMBER}|)")


@dataclass
class _Block:
    number: str
    command: str
    labels: str = ""
    motors: list[str] = field(default_factory=list)
    rows: dict[int, str] = field(default_factory=dict)


def is_spec(lines: list[str]) -> bool:
    keys = {line.lstrip()[:3].rstrip() for line in lines}
    return "#L" in keys and bool(keys & {"#S", "#F", "#N"})


def spec_scans(lines: list[str], source: str) -> list[Scan]:
    blocks = _blocks(lines)
    uses, seen, scans = Counter(block.number for block in blocks), Counter[str](), []
    for block in blocks:
        seen[block.number] += 1
        name = block.number + f".{seen[block.number]}" * (uses[block.number] > 1)
        summary = f"{block.command:.100} ({len(block.rows)} points)"
        scans.append(Scan(name, summary, partial(_table, block, source), bool(block.rows)))
    return scans


def _blocks(lines: list[str]) -> list[_Block]:
    blocks, in_spectrum = [_Block("1", "")], False
    for at, line in enumerate(map(str.strip, lines), 1):
        if not line:
            continue
        block, key = blocks[-1], line.split(maxsplit=1)[0]
        rest = line.removeprefix(key).strip()
        if key == "#S":
            number, _, command = " ".join(rest.split()).partition(" ")
            blocks.append(_Block(number, command))
        elif key == "#L" and block.rows:  # The line that starts this scan is lost.
            blocks.append(_Block(block.number, "", rest))
        elif key == "#L":
            block.labels = rest
        elif key == "#MD" and rest.startswith("motors ="):
            block.motors = re.findall(r"'([^']+)'", rest)
        elif block.labels and not in_spectrum and key[0] not in "#@":
            block.rows[at] = line
        in_spectrum = (in_spectrum or key[0] == "@") and line.endswith("\\")
    return blocks if blocks[0].labels else blocks[1:]


def _table(block: _Block, source: str) -> Table:
    check_size(len(block.rows) * len(block.labels.split()), source)
    rows = [line.split() for line in block.rows.values()]
    if not rows:
        raise ValueError(f"{source}'s scan {block.number} has no points")
    width = Counter(map(len, rows)).most_common(1)[0][0]
    # Two spaces part the labels, which may hold one. Some programs part them by one.
    ways = re.split(r"\s{2,}|\t", block.labels), block.labels.split()
    labels = next((way for way in ways if len(way) == width), ways[0])
    # In a row that was cut short or broken in two, no number has a sure place.
    cells = [row if len(row) == width else [""] * width for row in rows]
    table = Table(source, labels, [""] * len(labels), list(block.rows), cells)
    if len(labels) != width:
        raise table.error(0, f"{width} values under the {len(labels)} labels of the #L line")
    return replace(table, moved=_moved(block, table))


def _moved(block: _Block, table: Table) -> list[str]:
    labels = table.headings
    folded = {label.casefold(): label for label in labels}
    with_setpoint = [x for x in labels if {f"{x}_user_setpoint", f"{x}_setpoint"} & set(labels)]
    moves = _MOVE.findall(block.command)
    if block.motors or (with_setpoint and not moves):
        return block.motors or with_setpoint
    if not moves and re.match(r"[hkl]+scan", block.command) and set("hkl") <= set(folded):
        spans = {folded[x]: _span(table, labels.index(folded[x])) for x in "hkl"}
        return [x for x, span in spans.items() if span > max(spans.values()) / 100]
    if moves:
        return _commanded(moves, table)
    first = int(labels[0] == "Pt_No" and len(labels) > 1)
    timed = labels[first].casefold() == "time"
    return [labels[first]] if not timed and is_ramp(table.column(first, gaps=True)) else []


def _commanded(moves: list[tuple[str, ...]], table: Table) -> list[str]:
    """A command has mnemonics, and the labels have names. But the scanned motors come first."""
    labels, moved = table.headings, list[str]()
    uncounted = (i for i, x in enumerate(labels) if not Column(x, "", table.numbers(i)).is_counter)
    leading = list(islice(uncounted, len(moves)))
    for word, start, end, intervals in moves:
        span = abs(float(end) - float(start))
        step = span / max(float(intervals or 1), 1)
        named = [i for i, label in enumerate(labels) if label.casefold() == word.casefold()]
        free = (i for i in named + leading if labels[i] not in moved)
        found = [labels[i] for i in free if _obeys(table.numbers(i), span, step)]
        if span and not found:
            return []
        moved += found[:1]
    return moved


def _obeys(values: np.ndarray, span: float, step: float) -> bool:
    """Whether it covers the span, or takes the steps of a scan that was stopped early."""
    values = values[np.isfinite(values)]
    steps = np.abs(np.diff(values))
    steps = steps[steps > step / 2]  # The slow motor of a mesh mostly stands still.
    if not len(steps) or np.ptp(values) > 1.1 * span:
        return False
    return bool(np.ptp(values) > 0.9 * span or abs(np.median(steps) - step) < 0.1 * step)


def _span(table: Table, column: int) -> float:
    values = table.column(column, gaps=True)
    return float(np.fmax.reduce(values) - np.fmin.reduce(values))
