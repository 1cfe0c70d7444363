"""Arguments that several commands share."""

import argparse
import contextlib
import json
import math
import os
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from focal_orch.cli._shell import forbidden_characters, say

# Endings that promise a format which `emit` does not write.
_OTHER_FORMATS = {".csv", ".h5", ".hdf5", ".html", ".mat", ".nc", ".npy", ".npz", ".pdf", ".xlsx"}
SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}

Flags = dict[str, tuple[Any, str]]  # by keyword: a type, or all of argparse's options, and the help


def add_store(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--store",
        default=os.environ.get("FOCAL_STORE") or "focal-runs",
        help="a folder or a Tiled server's URL (default: $FOCAL_STORE, then ./focal-runs)",
    )


def add_run(
    parser: argparse.ArgumentParser, nargs: str = "?", latest: str = "search or survey"
) -> None:
    """A stored run's name, as `args.run`, and the store that holds it."""
    help = f"uid, uid prefix or scan id (default: the latest {latest})"
    parser.add_argument("run", nargs=nargs, help=help)
    add_store(parser)


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="give JSON, for scripts")
    help = "write to this file; a name that ends in .json implies --json"
    parser.add_argument("-o", "--output", type=_text_file, metavar="FILE", help=help)


def add_metadata(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument(
        "--md", action="append", type=_key_value, default=[], metavar="KEY=VALUE", help=help
    )


def add_flags(group: Any, flags: Flags) -> None:
    for name, (kind, help) in flags.items():
        spellings = [f"--{name.replace('_', '-')}", *["-n"] * (name == "n")]
        options = kind if isinstance(kind, dict) else {"type": kind, "metavar": "X"}
        group.add_argument(*spellings, help=help, **options)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of these flags that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def find_uid(location: str, name: str | None, kinds: Container[str] = ("search",)) -> str:
    """With no name, the latest run of these kinds: a count or a scan since then is no use."""
    from focal_orch._runs._kinds import kind_of
    from focal_orch.store._listing import find_run, list_runs

    if name is None:
        for run in reversed(list_runs(location)):
            if kind_of(run.start) in kinds:
                return run.start["uid"]
    return find_run(location, name)


@contextlib.contextmanager
def open_runs(
    location: str, names: Sequence[str | None], any_kind: bool = False
) -> Iterator[list[Any]]:
    """The catalog's runs of these names, while their store is open."""
    from focal_orch._runs._kinds import SCRIPTS
    from focal_orch.store import open_store

    kinds = ("search", "lock", *SCRIPTS) if any_kind else ("search",)
    uids = [find_uid(location, name, kinds) for name in names]
    with open_store(location, create=False) as store:
        yield [store.catalog[uid] for uid in uids]


def emit(args: argparse.Namespace, text: str, data: Any) -> None:
    """Give `text`, or `data` under --json, to the terminal or to -o."""
    if args.json or (args.output and args.output.suffix.lower() == ".json"):
        text = json.dumps(_strict(data))
    if args.output:
        args.output.write_text(text + "\n", encoding="utf-8")
    else:
        say(text)


def emit_result(args: argparse.Namespace, result: Any, starts: list[Any]) -> None:
    """Give the `HessianResult` of the runs with these start documents."""
    from focal_orch.hessian._dataset import to_mapping

    data = {"uid": starts[-1]["uid"], "scan_id": starts[-1].get("scan_id")}
    if len(starts) > 1:
        data["pooled"] = [start["uid"] for start in starts]
    data |= to_mapping(result)
    names = [f"Run {run_name(start)}" for start in starts]
    emit(args, "\n".join([str(result), "", *names]), data)


def run_name(start: Any) -> str:
    return f"{start['uid']} (scan id {start.get('scan_id')})"


def table(rows: Sequence[Sequence[str]], justify: Callable[[str, int], str]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(justify, row, widths)).rstrip() for row in rows)


def numbers(text: str) -> float | list[float] | dict[str, float]:
    """A number, or several with commas between, in order or as NAME=NUMBER."""
    parts = texts(text)
    try:
        if isinstance(parts, dict):
            return {name: float(part) for name, part in parts.items()}
        return [float(part) for part in parts] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or numbers with commas between"
        ) from None


def seconds(text: str) -> float:
    """Seconds, or a time such as 90s, 30m or 8h."""
    if not (found := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([smhdw]?)", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90s, 30m or 8h")
    return float(found[1]) * SECONDS[found[2] or "s"]


def limit(text: str) -> tuple[str, list[float | None]]:
    """FIELD=LOW,HIGH, of which an end may be left out."""
    field, _, pair = text.rpartition("=")
    with contextlib.suppress(ValueError):
        low, high = (float(end) if end.strip() else None for end in pair.split(","))
        if field:
            return field, [low, high]
    raise argparse.ArgumentTypeError(f"{text!r} is not FIELD=LOW,HIGH, such as loss=,5")


def texts(text: str) -> list[str] | dict[str, str]:
    """Texts with commas between, in order or as NAME=TEXT."""
    parts = [part.strip() for part in text.split(",")]
    if not all("=" in part for part in parts):
        return parts
    return {name.strip(): value.strip() for name, value in (p.split("=", 1) for p in parts)}


def _key_value(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    with contextlib.suppress(ValueError):
        parsed = json.loads(value, parse_constant=str)
        # A sample named 1.10 or 12e3 must keep its name, so a number must be written plainly.
        if not isinstance(parsed, float) or repr(parsed) == value:
            return key, parsed
    return key, value


def new_file(text: str) -> Path:
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path's raises on a name such as ~$a.csv)
    if forbidden := forbidden_characters(path):
        raise argparse.ArgumentTypeError(f"on Windows, a file's name cannot hold {forbidden}")
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"'{text}' is not a file in a folder that exists")
    return path


def _text_file(text: str) -> Path:
    if (path := new_file(text)).suffix.lower() in _OTHER_FORMATS:
        raise argparse.ArgumentTypeError(
            f"this writes text or JSON, not {path.suffix}; `focal export` and `focal report` "
            "write a run in other formats"
        )
    return path


def _strict(value: Any) -> Any:
    """As strict JSON, in which NaN and the infinities are null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
