"""The Hessian of any plan's run, by the names of its fields."""

from typing import Any

import numpy as np

from focal_orch._runs._objective import Objective, evaluated
from focal_orch._runs._sources import Source
from focal_orch._space import Array
from focal_orch.fit._foreign import fit_scans
from focal_orch.hessian import HessianResult


def fit_fields(
    given: list[list[Source]], controls: Any, objective: Any, maximize: bool
) -> HessianResult:
    """One run from each list. Several are fitted as one, in the order in which they began."""
    scans = {run.start["uid"]: run for run in (_the_scan(runs, objective) for runs in given)}
    first, *_ = runs = sorted(scans.values(), key=lambda run: run.start["time"])
    if controls is None:
        controls = first.start.get("motors") or ()
    single = isinstance(controls, str) or hasattr(controls, "name")
    fields = [_field(first, control) for control in ([controls] if single else controls)]
    signal = objective_in(first, objective)
    if not fields:
        raise ValueError(f"give the fields that were scanned, as controls. {_choices(first)}")
    if len({*fields}) < len(fields) or signal in fields:
        raise ValueError("the controls and the objective must all be different fields")
    tables = [_columns(run, fields) for run in runs]
    names, units = [], []
    for field in fields:
        width = tables[0][field].shape[1]
        names += [f"{field}[{i}]" for i in range(width)] if width > 1 else [field]
        units += [first.keys[field].get("units")] * width
    lengths = [len(table["time"]) for table in tables]
    values = [evaluated(signal, run, range(n)) for run, n in zip(runs, lengths, strict=True)]
    return fit_scans(
        np.vstack([np.hstack([table[field] for field in fields]) for table in tables]),
        np.concatenate(values),
        maximize,
        names=names,
        units=units,
        runs=np.repeat(np.arange(len(runs)), lengths),
        times=np.concatenate([table["time"][:, 0] for table in tables]),
    )


def objective_in(run: Source, given: Any) -> Objective:
    """A function as it is, or else the field that is meant."""
    if callable(given):
        return given
    key = run.keys[field := _field(run, given)]
    if key["dtype"] == "string" or any(size != 1 for size in key["shape"]):
        raise ValueError(f"the objective must be one number for each event, and {field} is not")
    return field


def _the_scan(runs: list[Source], objective: Any) -> Source:
    name = "anything" if callable(objective) else getattr(objective, "name", objective)
    if len(able := [run for run in runs if name in run.keys or callable(objective)]) > 1:
        raise ValueError(
            f"these documents hold {len(able)} runs that read {name}. Give those of one, or to "
            "pool them, a list with the documents of each."
        )
    return (able or runs)[-1]


def _field(run: Source, wanted: Any) -> str:
    """A field by its name, or the one that a device, or its name, stands for."""
    name = getattr(wanted, "name", wanted)
    if not isinstance(name, str):
        raise TypeError(f"expected the name of a field, or a device, not {wanted!r:.60}")
    hinted = run.descriptor("primary").get("hints", {}).get(name, {}).get("fields", [])
    for field in (name, *(hinted if len(hinted) == 1 else ()), f"{name}_readback"):
        if field in run.keys:
            return field
    raise ValueError(f"run {run.start['uid'][:8]} has no field {name!r}. {_choices(run)}")


def _choices(run: Source) -> str:
    fields = ", ".join(sorted(run.keys))
    return f"Its fields are {fields}" if fields else "It has no events in a primary stream"


def _columns(run: Source, fields: list[str]) -> dict[str, Array]:
    """Each field's numbers and the time, with a row for each event."""
    found = run.read("primary", ["time", *(_field(run, field) for field in fields)])
    if not found.keys() >= {*fields}:
        raise ValueError(f"run {run.start['uid'][:8]} holds no readings of {', '.join(fields)}")
    for field, values in found.items():
        if values.dtype.kind not in "biuf":
            raise ValueError(f"the field {field} holds {values[0]!s:.40}, which is not a number")
    return {field: values.reshape(len(values), -1) for field, values in found.items()}
