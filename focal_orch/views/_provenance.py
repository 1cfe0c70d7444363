"""How a run was taken, as the report lists it."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from focal_orch._runs import StoredRun, signal_name, user_metadata
from focal_orch._runs._kinds import kind_of
from focal_orch._runs._schema import SPARE_FRAME
from focal_orch.live._status import clock

_DERIVED = {"probe", "automatic", "csa_budget", "restricted", "limits_since"}  # no user sets them
_DERIVED |= {"homes", "workers", "speeds"}
_OF_A_LOCK = ("prior", "evaluations", "duration", "interval", "patience")
_OF_THE_CONTROLS = ("names", "units", "x0", "low", "high", "period", "max_move", "approach")


def provenance(runs: list[StoredRun]) -> dict[str, Any]:
    return {"chain": [_link(run) for run in runs], "tables": _tables(runs)}


def _link(run: StoredRun) -> dict[str, Any]:
    """One run of the chain, and what went wrong in it."""
    fault, stop = run.entry["prefix"] + "fault", run.stop
    brief = kind_of(run.start) == "lock"  # A night's shots are too many to read a text for each.
    value = run.entry["prefix"] + "objective"
    columns = run.read("primary", [value if brief else fault, "seq_num"])
    unused = np.isin(columns.get("seq_num", []), run.read("discarded").get("row", []))
    faults = columns.get(fault, np.full(len(unused), "")).astype(str)
    spare = unused & np.char.endswith(faults, SPARE_FRAME)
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
    elif brief and (bad := (np.isnan(columns.get(value, [])) & ~unused).sum()):
        notes.append(f"Bad readings: {bad:,}.")
    return {
        "run": run,
        "began": when(run.start["time"]),
        "took": clock(stop["time"] - run.start["time"]) if stop else "",
        "shots": f"{(~spare).sum():,}",
        "notes": notes,
    }


def _settings(run: StoredRun) -> dict[str, Any]:
    entry, kind = run.entry, kind_of(run.start)
    roles = {key: entry[key] for key in ("controls", "detectors")} | {
        "objective": signal_name(entry)
    }
    if "settings" not in entry:
        return roles | run.start["plan_args"] | roles
    settings = {name: value for name, value in entry["settings"].items() if name not in _DERIVED}
    if prior := settings.get("prior"):
        settings["prior"] = prior["uid"] or "a result"
    if basis := settings.get("basis"):  # The other settings are then those of its coefficients.
        settings["basis"] = "{1} shapes of {0} controls".format(*np.shape(basis["matrix"]))
        settings |= {f"controls' {name}": basis["controls"].get(name) for name in _OF_THE_CONTROLS}
    if not any(settings["period"]):
        settings["period"] = None
    if kind == "lock":
        own = {name: entry["lock"].get(name) for name in _OF_A_LOCK}
        real = {name for name in settings if name.startswith("controls' ")}
        kept = {*_OF_THE_CONTROLS, "seed", "basis", *real}
        settings = own | {name: value for name, value in settings.items() if name in kept}
    elif settings["survey"] is None:
        settings["survey"] = "automatic"
    return roles | settings | entry["handling"]


def _tables(runs: list[StoredRun]) -> dict[str, dict[str, str]]:
    configuration = next((run.configuration for run in runs[::-1] if run.configuration), {})
    # A bare ophyd signal gives its reading as its configuration.
    recorded = [field for fields in configuration.values() for field in fields]
    readings = {field for run in runs for field in run.read("primary", recorded)}
    devices = [
        (name, {field: value for field, value in fields.items() if field not in readings})
        for name, fields in configuration.items()
    ]
    tables = {
        "Metadata": {k: v for run in runs for k, v in user_metadata(run.start).items()},
        "Settings": _settings(runs[-1]),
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


def when(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).astimezone().strftime("%Y-%m-%d %H:%M:%S %z")
