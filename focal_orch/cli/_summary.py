"""A result, for the terminal and for scripts."""

import argparse
import math
import textwrap
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from focal_orch.cli._arguments import emit

if TYPE_CHECKING:
    from focal_orch.hessian import HessianResult

_LEADING = 10


def emit_result(args: argparse.Namespace, result: "HessianResult", starts: list[Any]) -> None:
    """Give the result of the runs with these start documents."""
    data = {"uid": starts[-1]["uid"], "scan_id": starts[-1].get("scan_id")}
    if len(starts) > 1:
        data["pooled"] = [start["uid"] for start in starts]
    data |= {f.name: getattr(result, f.name) for f in fields(result) if f.name[0] != "_"}
    names = [f"Run {start['uid']} (scan id {start.get('scan_id')})" for start in starts]
    emit(args, "\n".join([*_lines(result), "", *names]), data)


def _lines(result: "HessianResult") -> list[str]:
    n, fitted = len(result.eigenvalues), result.method == "fit"
    lines = [
        f"Hessian of {n} controls from {result.evaluations:,} evaluations, by {result.method}: "
        + ("trusted" if result.trusted else "NOT trusted"),
        *(
            textwrap.fill(w, 100, initial_indent="  ! ", subsequent_indent="    ")
            for w in result.warnings
        ),
        f"Signal at the optimum: {_measured(result.signal, result.signal_stderr)}",
    ]
    if fitted:
        error = f"; matrix error {result.error:.1%}" if math.isfinite(result.error) else ""
        lines.append(f"Rank {result.rank}{error}; structure {result.structure}")
    unit = "signal per control unit squared" if fitted else "with no scale"
    lines += ["", f"Leading eigenvalues, {unit}:"]
    for i, value in enumerate(result.eigenvalues[:_LEADING]):
        stderr = math.nan if result.eigenvalue_stderr is None else result.eigenvalue_stderr[i]
        noise = "  (within the noise)" if fitted and i >= result.rank else ""
        lines.append(f"{i + 1:4}  {_measured(value, stderr)}{noise}")
    return lines + [f"      and {n - _LEADING} more"] * (n > _LEADING)


def _measured(value: float, stderr: float) -> str:
    return f"{value:#.4g}" + (f" +/- {stderr:#.2g}" if math.isfinite(stderr) else "")
