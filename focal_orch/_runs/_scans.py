"""The Hessian of any plan's run, by the names of its fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from focal_orch._runs._sources import Source, sources
from focal_orch._space import Array
from focal_orch.fit._foreign import fit_scans
from focal_orch.hessian import HessianResult


def fit_fields(
    given: Sequence[Any], controls: Any, objective: Any, maximize: bool
) -> HessianResult:
    """Several runs are fitted as one, in the order in which they began."""
    if objective is None:
        raise ValueError("with controls, give the field of the signal too, as objective")
    runs = {run.start["uid"]: run for run in (_the_scan(one, objective) for one in given)}
    first, *_ = ordered = sorted(runs.values(), key=lambda run: run.start["time"])
    if controls is None:
        controls = first.start.get("motors") or ()
    single = isinstance(controls, str) or hasattr(controls, "name")
    fields = [_field(first, control) for control in ([controls] if single else controls)]
    signal = _field(first, objective)
    if not fields:
        raise ValueError(f"give the fields that were scanned, as controls. {_choices(first)}")
    if len({*fields, signal}) <= len(fields):
        raise ValueError("the controls and the objective must all be different fields")
    tables = [_columns(run, [*fields, signal]) for run in ordered]
    if tables[0][signal].shape[1] != 1:
        raise ValueError(f"the objective must be one number for each event, and {signal} is not")
    names, units, lengths = [], [], [len(table[signal]) for table in tables]
    for field in fields:
        width = tables[0][field].shape[1]
        names += [f"{field}[{i}]" for i in range(width)] if width > 1 else [field]
        units += [_keys(first)[field].get("units")] * width
    return fit_scans(
        np.vstack([np.hstack([table[field] for field in fields]) for table in tables]),
        np.concatenate([table[signal][:, 0] for table in tables]),
        maximize,
        names=names,
        units=units,
        runs=np.repeat(np.arange(len(tables)), lengths),
        times=np.concatenate(
            [
                run.read("primary", ["time"])["time"][:n]
                for run, n in zip(ordered, lengths, strict=True)
            ]
        ),
    )


def _the_scan(given: Any, objective: Any) -> Source:
    runs = sources(given)
    name = getattr(objective, "name", objective)
    if len(able := [run for run in runs if name in _keys(run)]) > 1:
        raise ValueError(
            f"these documents hold {len(able)} runs that read {name}. Give those of one, or to "
            "pool them, a list with the documents of each."
        )
    return (able or runs)[-1]


def _keys(run: Source) -> dict[str, Any]:
    return run.descriptor("primary").get("data_keys", {})


def _field(run: Source, wanted: Any) -> str:
    """A field by its name, or the one that a device, or its name, stands for."""
    name = getattr(wanted, "name", wanted)
    if not isinstance(name, str):
        raise TypeError(f"expected the name of a field, or a device, not {wanted!r:.60}")
    descriptor = run.descriptor("primary")
    hinted = descriptor.get("hints", {}).get(name, {}).get("fields", [])
    for field in (name, *(hinted if len(hinted) == 1 else ()), f"{name}_readback"):
        if field in _keys(run):
            return field
    raise ValueError(f"run {run.start['uid'][:8]} has no field {name!r}. {_choices(run)}")


def _choices(run: Source) -> str:
    fields = ", ".join(sorted(_keys(run)))
    return f"Its fields are {fields}" if fields else "It has no events in a primary stream"


def _columns(run: Source, fields: list[str]) -> dict[str, Array]:
    """Each field's numbers, with a row for each event."""
    found = run.read("primary", [_field(run, field) for field in fields])
    if len(found) < len(fields):
        raise ValueError(f"run {run.start['uid'][:8]} holds no readings of {', '.join(fields)}")
    for field, values in found.items():
        if values.dtype.kind not in "biuf":
            raise ValueError(f"the field {field} holds {values[0]!s:.40}, which is not a number")
    return {field: values.reshape(len(values), -1) for field, values in found.items()}
