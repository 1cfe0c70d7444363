"""How a run was taken: as tables, and as a paragraph of methods that rests on its own record."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from math import isfinite
from typing import Any

import numpy as np

from focal_orch._runs import StoredRun, signal_name, user_metadata
from focal_orch._runs._kinds import kind_of
from focal_orch._runs._schema import SPARE_FRAME
from focal_orch.hessian._controls import LISTABLE
from focal_orch.hessian._display import Table
from focal_orch.live._status import clock
from focal_orch.views._account import Account, Section
from focal_orch.views._answer import gain, has_hessian
from focal_orch.views._subject import Subject, counted

_DERIVED = {"probe", "automatic", "csa_budget", "restricted", "limits_since"}  # no user sets them
_DERIVED |= {"homes", "workers", "speeds"}
_OF_THE_CLIMB = {"climb", "kernel", "c_cov", "alpha", "population", "parents", "periodic"}
_OF_A_LOCK = ("prior", "evaluations", "duration", "interval", "patience")
_OF_THE_CONTROLS = ("names", "units", "x0", "low", "high", "period", "max_move", "approach")
_PLANS = {
    "lock": "A lock followed the optimum, by dithering along directions from an earlier run.",
    "reoptimise": "A search sought the optimum again, along the modes of an earlier Hessian.",
    "scan_modes": "A scan along the modes of an earlier Hessian checked their curvatures.",
    "characterise": "A test measured the signal's noise, and its settling after a step.",
}
_STAGES = {
    "sizing the steps": ("scale", "probe", "glance"),
    "regaining the earlier optimum": ("warm",),
    "homing in on a fitted peak": ("home",),
    "a climb by an evolution strategy": ("climb",),
    "tuning each phase to the top of its cosine": ("sweep",),
    "turning the phases toward a fitted field": ("focus",),
    "a survey of random steps about the optimum": ("survey", "reference", "check"),
}
_NIGHT = (
    "Over {evaluations:,} shots in {seconds:,.0f} s, the mean signal while it held was "
    "{signal:.4g}, and the estimated loss to dither and drift was {loss:.2%}."
)
_PAPER = "O. M. Shir, J. Roslund, D. Whitley and H. Rabitz, arXiv:1112.4454"


def provenance(runs: list[StoredRun]) -> Section:
    links = [_link(run) for run in runs]
    notes = [f"Run {link['run'][:8]}: {note}" for link in links for note in link.pop("notes")]
    chain = Table("Runs", [list(link.values()) for link in links], list(links[0]))
    title, notes = "Appendix: how the run was taken", notes or ["No interruption was recorded."]
    return Section(title=title, sentences=notes, tables=[chain, *_tables(runs)])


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
        "run": run.uid,
        "scan id": str(run.start.get("scan_id")),
        "plan": str(run.start.get("plan_name")),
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
    unused = _DERIVED | (_OF_THE_CLIMB if entry["settings"].get("homes") else set())
    settings = {name: value for name, value in entry["settings"].items() if name not in unused}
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
    return roles | settings | entry["handling"]


def _tables(runs: list[StoredRun]) -> list[Table]:
    configuration = next((run.configuration for run in runs[::-1] if run.configuration), {})
    # A bare ophyd signal gives its reading as its configuration.
    recorded = [field for fields in configuration.values() for field in fields]
    readings = {field for run in runs for field in run.read("primary", recorded)}
    devices = [
        (name, {field: value for field, value in fields.items() if field not in readings})
        for name, fields in configuration.items()
    ]
    tables = {
        "Metadata": {k: str(v) for run in runs for k, v in user_metadata(run.start).items()},
        "Settings": _settings(runs[-1]),
        **{f"Device and calibration: {name}": fields for name, fields in devices},
        "Versions": runs[-1].start.get("versions", {}) | runs[-1].start.get("library_versions", {}),
    }
    return [
        Table(title, [(str(key), _text(value)) for key, value in given])
        for title, table in tables.items()
        if (given := [item for item in table.items() if item[1] is not None])
    ]


def _text(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        items = list(map(_text, value))
        if len(items) > 2 and len(set(items)) == 1:
            return f"{items[0]} (all {len(items)})"
        return ("; " if value and isinstance(value[0], list) else ", ").join(items)
    return f"{value:.7g}" if isinstance(value, float) else "none" if value is None else str(value)


def when(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).astimezone().strftime("%Y-%m-%d %H:%M:%S %z")


def methods(subject: Subject, account: Account) -> str:
    versions = subject.run.start.get("library_versions", {}) if subject.run else {}
    release = versions.get("focal-orch", "") if subject.run else version("focal-orch")
    sentences = list(_varied(subject))
    if subject.kind == "search":
        sentences += [*_stages(subject), *_fit(subject)]
    else:
        sentences += [_PLANS[subject.kind], f"Its verdict was “{account.verdict}”."]
    if subject.kind == "lock" and isfinite(account.values["loss"] + account.values["signal"]):
        sentences.append(_NIGHT.format(**account.values))
    return " ".join([*sentences, f"The software was focal-orch {release}".strip() + "."])


def _varied(subject: Subject) -> Iterator[str]:
    run, settings = subject.run, subject.settings
    if subject.simulation:
        yield f"The experiment was simulated ({subject.simulation})."
    if settings:
        controls = _named(settings.real.names, int(settings.real.free.sum()), "control")
    else:
        controls = _named(*subject.controls, "device" if run else "control")
    name = signal_name(run.entry) if run else subject.signal_name
    details = ", in ".join(filter(None, [name, subject.signal_unit])) * (name != "Signal")
    yield f"The signal{f' ({details})' * bool(details)} was measured while varying {controls}."
    if settings and settings.basis:
        yield f"They moved in a basis of {_named(settings.names, len(settings.x0), 'shape')}."
    if settings and settings.prior and subject.kind == "search":
        yield "An earlier result guided where the shots went, and its shots were not fitted again."


def _stages(subject: Subject) -> Iterator[str]:
    result, settings, shots = subject.result, subject.settings, subject.shots
    text = f"The signal's {'maximum' if result.maximize else 'minimum'} was sought in "
    text += counted(result.evaluations, "shot")
    if not (settings and shots):
        yield f"{text}."
        return
    kinds = {stage: kind for kind, stages in _STAGES.items() for stage in stages}
    counts = Counter(kinds.get(stage) for stage in shots.stages.tolist())
    others = counts.pop(None, 0)
    parts = [f"{count:,} for {kind}" for kind, count in counts.items()]
    parts += [f"{others:,} for checks and moves"] * bool(others)
    yield f"{text}: {_joined(parts)}."
    if "climb" in shots.stages and settings.climb != "csa":
        yield f"The climb was FOCAL ({_PAPER})."


def _fit(subject: Subject) -> Iterator[str]:
    result, signals = subject.result, gain(subject)
    before = f", against {signals['Signal before']} at first" if "Signal before" in signals else ""
    yield f"The signal at the best setting was {signals['Signal after']}{before}."
    if not has_hessian(subject):
        yield "No Hessian is reported."
    elif result.method != "fit":
        yield "The Hessian is the inverse of the search's covariance, with no scale or error bars."
    else:
        shape = " of free shape" * bool(result.link)
        yield f"The Hessian comes from a least-squares fit of a smooth peak{shape}."
        if result.link:
            yield "Its errors come from resampling the residuals, and allow for the model's bias."
        yield f"The Hessian's relative error is estimated at {result.error:.1%}."
    if "±" in "".join(signals.values()):
        yield "Error bars are one standard error."
    if faults := [finding.code.replace("_", " ") for finding in result.findings if finding.fault]:
        yield f"The result did not pass the software's checks ({', '.join(faults)})."
    elif result.trusted and result.measured is not None:
        yield "The fit passed its checks on shots that it had not seen."


def _named(names: Sequence[str] | None, count: int, what: str) -> str:
    listable = names and len(names) == count <= LISTABLE
    return counted(count, what) + (f" ({_joined(names or ())})" if listable else "")


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
