"""How a run was taken, as the report lists it."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from focal_orch._runs import History, StoredRun, user_metadata
from focal_orch._runs._schema import SPARE_FRAME
from focal_orch.live._status import clock

_DERIVED = {"probe", "automatic", "csa_budget", "restricted", "limits_since"}  # no user sets them
_DERIVED |= {"homes", "workers", "speeds"}


def provenance(history: History) -> dict[str, Any]:
    return {"chain": [_link(run) for run in history.runs], "tables": _tables(history)}


def _link(run: StoredRun) -> dict[str, Any]:
    """One run of the chain, and what went wrong in it."""
    fault, stop = run.entry["prefix"] + "fault", run.stop
    columns = run.read("primary", [fault, "seq_num"])
    faults = columns.get(fault, np.array([], str)).astype(str)
    unused = np.isin(columns.get("seq_num", []), run.read("discarded").get("row", []))
    spare = unused & np.strings.endswith(faults, SPARE_FRAME)
    notes = []
    if stop is None:
        notes.append("Still running when this page was written.")
    elif stop.get("interrupted"):
        notes.append("Interrupted: its process died.")
    elif stop["exit_status"] != "success":
        ending = "Aborted." if stop["exit_status"] == "abort" else "Failed."
        notes.append(f"{ending} {stop.get('reason') or ''}")
    if discarded := (unused & ~spare).sum():
        notes.append(f"Suspended: {discarded:,} shots were discarded and taken again.")
    if spare.any():
        notes.append(f"Spare camera frames, from shots that were cut short: {spare.sum():,}.")
    if len(pauses := run.read("interruptions").get("interruption", ())):
        notes.append(f"The RunEngine recorded: {', '.join(map(str, pauses))}.")
    causes, counts = np.unique(faults[(faults != "") & ~unused], return_counts=True)
    if len(causes):
        commonest = causes[counts.argmax()]
        notes.append(f"Bad readings: {counts.sum():,}, most often from {commonest}")
    return {
        "run": run,
        "began": _when(run.start["time"]),
        "took": clock(stop["time"] - run.start["time"]) if stop else "",
        "shots": f"{(~spare).sum():,}",
        "notes": notes,
    }


def _tables(history: History) -> dict[str, dict[str, str]]:
    runs = history.runs
    entry = runs[-1].entry
    roles = {key: entry[key] for key in ("controls", "detectors", "objective")}
    settings = roles | entry["settings"] | entry["handling"]
    settings = {name: value for name, value in settings.items() if name not in _DERIVED}
    if not any(settings["period"]):
        settings["period"] = None
    if settings["survey"] is None:
        settings["survey"] = "automatic"
    # A bare ophyd signal gives its reading as its configuration.
    recorded = [field for fields in history.configuration.values() for field in fields]
    readings = {field for run in runs for field in run.read("primary", recorded)}
    devices = [
        (name, {field: value for field, value in fields.items() if field not in readings})
        for name, fields in history.configuration.items()
    ]
    tables = {
        "Metadata": {k: v for run in runs for k, v in user_metadata(run.start).items()},
        "Settings": settings,
        **{f"Device and calibration: {name}": fields for name, fields in devices},
        "Versions": runs[-1].start.get("versions", {}) | runs[-1].start.get("library_versions", {}),
    }
    return {
        title: {str(key): _text(value, title != "Metadata") for key, value in table.items()}
        for title, table in tables.items()
        if table
    }


def _text(value: Any, brief: bool) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not brief:
        return str(value)
    if isinstance(value, list):
        items = [_text(item, brief) for item in value]
        if len(items) > 2 and len(set(items)) == 1:
            return f"{items[0]} (all {len(items)})"
        return ("; " if value and isinstance(value[0], list) else ", ").join(items)
    return f"{value:.7g}" if isinstance(value, float) else "none" if value is None else str(value)


def _when(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).astimezone().strftime("%Y-%m-%d %H:%M:%S %z")
