"""What a flag's text may be, and what it means."""

import argparse
import contextlib
import json
import os
import re
import time
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

from focal_orch.cli._shell import forbidden_characters

# Endings that promise a format which `emit` does not write.
_OTHER_FORMATS = {".csv", ".h5", ".hdf5", ".html", ".mat", ".nc", ".npy", ".npz", ".pdf", ".xlsx"}
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of these flags that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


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


def sweep(text: str) -> list[Any]:
    return [None if part in ("full", "default") else numbers(part) for part in text.split(",")]


def seconds(text: str) -> float:
    """Seconds, or a time such as 90s, 30m or 8h."""
    if not (found := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([smhdw]?)", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90s, 30m or 8h")
    return float(found[1]) * _SECONDS[found[2] or "s"]


def moment(text: str) -> float:
    if age := re.fullmatch(r"(\d+(?:\.\d+)?)([mhdw])", text):
        return time.time() - float(age[1]) * _SECONDS[age[2]]
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time such as 2026-03-01T18:30, or an age such as 7d"
        ) from None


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


def controls(text: str) -> list[str] | list[int]:
    words = [word.strip() for word in text.split(",")]
    return list(map(int, words)) if all(word.isdecimal() for word in words) else words


def key_value(text: str) -> tuple[str, Any]:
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


def text_file(text: str) -> Path:
    if (path := new_file(text)).suffix.lower() in _OTHER_FORMATS:
        raise argparse.ArgumentTypeError(
            f"this writes text or JSON, not {path.suffix}; `focal export` and `focal report` "
            "write a run in other formats"
        )
    return path
