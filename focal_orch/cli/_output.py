"""A command's results, as text or JSON."""

import argparse
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from focal_orch.cli._shell import say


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


def check_page(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"a report is an HTML page, so {path} must end in .html")


def _strict(value: Any) -> Any:
    """As strict JSON, in which NaN and the infinities are null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
