"""A plan's keywords, from its flags and its bench."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from focal_orch._keywords import Controls, name_of
from focal_orch._tables import local_path, read_table
from focal_orch.cli._arguments import given
from focal_orch.cli._flags import HANDLING
from focal_orch.hessian import Basis
from focal_orch.hessian._budget import usual_budget
from focal_orch.plans._rig import Rig
from focal_orch.plans._run import inspect
from focal_orch.search._aids import read_aids

_WARM = 20, 10  # shots to find a known optimum again: in all, and for each control
_MOST_SHAPES = 1024
# A column with such a heading says which control a row is, and is no shape.
_LABEL = r"(?i)#|index|no\.?|n|row|control|pixel|channel|actuator|group|wavelength|lambda|λ|nm"


def options_of(
    args: argparse.Namespace, flags: Iterable[str], bench: dict[str, Any], md: dict[str, Any]
) -> dict[str, Any]:
    """A plan's keywords: the bench's options, with the flags over them."""
    options = bench | given(args, [*flags, *HANDLING])
    for name in "max_move", "approach", "max_step":  # One by name leaves the bench's others.
        if isinstance(flag := getattr(args, name, None), dict) and isinstance(
            bench.get(name), dict
        ):
            options[name] = {getattr(key, "name", key): v for key, v in bench[name].items()} | flag
    if args.bounds:
        low, high = args.bounds
        keep = args.command == "lock" or "basis" in options or "prior" in options
        options["bounds"] = _bounds(low, high, bench.get("bounds"), keep)
    if args.limits:
        options["limits"] = {**(bench.get("limits") or {}), **dict(args.limits)}
    if args.basis:
        options["basis"] = basis_from(args.basis)
    return options | {"md": md | bench.get("md", {}) | dict(args.md)}


def _bounds(low: Any, high: Any, bench: Any, keep: bool) -> Any:
    """Those by name add to the bench's. With `keep`, they may not take the place of others."""
    if not (isinstance(low, dict) and isinstance(high, dict)):
        return low, high  # A list could be a pair for each control.
    named = {name: (low.get(name), high.get(name)) for name in low | high}
    if isinstance(bench, dict):
        return {name_of(key): pair for key, pair in bench.items()} | named
    if keep and bench is not None:
        raise ValueError("--bounds by name would drop the bench file's, which are not by name")
    return named


def basis_from(text: str) -> Any:
    """What `--basis` names: shapes that the plans know by name, or a table of them."""
    if re.fullmatch(r"[a-z]+(:\w*)?", text) and not local_path(text).is_file():
        return text
    table = read_table(text, max_columns=_MOST_SHAPES)
    names, columns = table.names, [table.column(i) for i in range(len(table.names))]

    def labels_rows(i: int) -> bool:
        counts = columns[i][0] in (0, 1) and (np.diff(columns[i]) == 1).all()
        return bool(re.fullmatch(_LABEL, names[i]) if names[i] else counts and any(names))

    if not (kept := [i for i in range(len(names)) if not labels_rows(i)]):
        raise ValueError(f"{text} has only columns that label its rows, and no shapes")
    names, units = [names[i] for i in kept], [table.units[i] for i in kept]
    matrix = np.column_stack([columns[i] for i in kept])
    return Basis(matrix, names if any(names) else None, units if any(units) else None)


def default_budget(engine: Any, bench: Any, options: dict[str, Any]) -> int:
    rig = Rig(bench.detectors, bench.controls, options.get("objective"))
    aiding = {name: options.get(name) for name in ("basis", "prior", "maximize", "allowed")}
    engine(inspect(rig, aiding))
    x0 = options.get("x0")
    n = rig.size or (len(x0) if isinstance(x0, dict) else np.size(np.array(x0)))
    aids, _ = read_aids(aiding, Controls(n, rig.names), rig.travel(n), rig.nm)
    n = len(aids.basis.names) if aids.basis else n
    if aids.prior is not None and options.get("goal") == "optimum":
        return _WARM[0] + _WARM[1] * n
    return usual_budget(n, phases=not (aids.basis or rig.scalar) and rig.period is not None)
