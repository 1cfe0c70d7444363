"""What optimisers save as JSON, JSON lines or YAML: columns, or a record for each shot."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ._scan import MAX_NUMBERS, Path, Scan, check_size, find_named, short_names
from ._table import RefusalError, Table
from ._text import is_number

MAX_YAML = 10_000_000
_DEEPEST = 50
_JSON = re.compile(r'\s*(\[?\s*\{\s*"|\[\s*\[)')
_YAML_LINE = re.compile(r"\s*(-|[\w'\"][^:]*:)(\s|$)")
_NUMBER_ROW = re.compile(r"[-+.,;\deE\s]*\d[,;\s]+[-+.]*\d[-+.,;\deE\s]*")
_SETTINGS = {"params", "parameters", "variables", "inputs"}

_Columns = dict[Path, list[str]]


def dump_format(lines: list[str]) -> str | None:
    """A table may have either as its header, so the end of the file counts too."""
    filled = [line for line in lines if line.strip()[:1] not in ("", "#")]
    if not filled or (len(filled[-1]) < 200 and _NUMBER_ROW.fullmatch(filled[-1])):
        return None
    if _JSON.match("".join(filled[:9])) and re.search(r'":|[]}]\s*$', filled[-1]):
        return "JSON"
    outer = [line for line in filled if not line[0].isspace() and line[:3] not in ("---", "...")]
    nested = any(re.search(r"^- |:\s*($|[\[{&!])", line) for line in outer)
    return "YAML" if nested and all(map(_YAML_LINE.match, outer)) else None


def dump_scans(lines: list[str], form: str, source: str, signal: str | None) -> list[Scan]:
    """One for each column that has the signal's name."""
    tree = _json(lines) if form == "JSON" else _yaml("\n".join(lines), source)
    columns, told = dict(_columns(tree, (), source)), dict(_told(tree))
    goals = {name: "minim" in goal.lower() for name, goal in told.get("objectives", {}).items()}
    wanted = signal or (next(iter(goals)) if len(goals) == 1 else "")
    found = find_named(columns, wanted) if wanted else []
    if not found:
        names = ", ".join(short_names(columns)[:60])
        way = f"Give --signal one of its columns: {names}" if names else "Save the shots as CSV"
        raise RefusalError(f"{source} is {form} with no list of {wanted or 'the signal'}. {way}")

    def table(at: Path) -> Table:
        scope = at[:-1] if len(found) > 1 else ()
        alike = [path for path in columns if len(columns[path]) == len(columns[at])]
        own = [path for path in alike if path[: len(scope)] == scope]
        names = dict(zip(own, short_names(own), strict=True))
        moved = [*told.get("variables", ())] or [names[p] for p in own if _SETTINGS & set(p[:-1])]
        cells = [list(row) for row in zip(*(columns[path] for path in own), strict=True)]
        rows = list(range(1, len(cells) + 1))
        plain = Table(source, list(names.values()), [""] * len(own), rows, cells)
        lowest = goals.get(at[-1], False)
        return replace(plain, moved=moved or None, signal=names[at], minimize=lowest, row="row")

    nearest = min(map(len, found))
    return [
        Scan(
            "/".join(at[:-1]), f"{len(columns[at])} points", partial(table, at), len(at) == nearest
        )
        for at in found
    ]


def _json(lines: list[str]) -> Any:
    records = [line for line in lines if line.strip()]
    one_a_line = all(line[0] + line.rstrip()[-1] == "{}" for line in records)
    text = f"[{','.join(records)}]" if one_a_line and records[1:] else "\n".join(lines)
    return json.loads(text, parse_int=str, parse_float=str)


def _yaml(text: str, source: str) -> Any:
    import yaml

    if len(text) > MAX_YAML:
        raise RefusalError(f"{source} is over {MAX_YAML // 10**6} MB, the limit for YAML")
    # This loader builds only texts, lists and mappings, whatever the tags ask for.
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    # Deep nesting would overflow its stack, and aliases of aliases grow without bound.
    size, opened, sizes = 0, [], dict[str, int]()
    for event in yaml.parse(text, loader):
        size += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, size))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = size - start
        if size > MAX_NUMBERS or len(opened) > _DEEPEST:
            raise ValueError(f"the limits are {MAX_NUMBERS:,} values and {_DEEPEST} levels")
    documents = list(yaml.load_all(text, loader))
    return documents[0] if len(documents) == 1 else documents


def _columns(node: Any, path: Path, source: str) -> Iterator[tuple[Path, list[str]]]:
    if isinstance(node, dict) and node and all(key.isdecimal() for key in node):
        node = [node[key] for key in sorted(node, key=int)]  # pandas' rows, saved as 0, 1, 10, 2
    if isinstance(node, dict):
        names = node.get("columns") or node.get("keys")
        for key, child in node.items():
            if isinstance(names, list) and key in ("data", "params") and isinstance(child, list):
                child = [dict(zip(names, row, strict=True)) for row in child]
            yield from _columns(child, (*path, key), source)
    elif isinstance(node, list) and len(node) > 2:  # Two numbers are a range.
        cells: dict[Path, dict[int, str]] = defaultdict(dict)
        for row, record in enumerate(node):
            for place, cell in _leaves(record, path):
                cells[place][row] = cell
        check_size(len(cells) * len(node), source)
        for place, column in cells.items():
            if place and any(map(is_number, column.values())):
                yield place, [column.get(row, "") for row in range(len(node))]


def _leaves(node: Any, path: Path) -> Iterator[tuple[Path, str]]:
    if isinstance(node, dict):
        for key, child in node.items():
            yield from _leaves(child, (*path, key))
    elif isinstance(node, list):
        for k, child in enumerate(node):
            last = "".join(path[-1:]) + f"[{k}]" * (len(node) > 1)
            yield from _leaves(child, (*path[:-1], last))
    else:
        yield path, re.sub(r"(?i)^~$|^[-+]?\.(nan|inf)$", "", str(node))


def _told(node: Any) -> Iterator[tuple[str, dict[str, str]]]:
    """The variables and the objectives, where Xopt and Badger list them."""
    for key, child in node.items() if isinstance(node, dict) else ():
        if key in ("variables", "objectives") and {"variables", "objectives"} <= set(node):
            entries = child if isinstance(child, list) else [child]
            yield key, {k: str(v) for x in entries if isinstance(x, dict) for k, v in x.items()}
        else:
            yield from _told(child)
