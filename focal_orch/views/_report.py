"""A run as one HTML page."""

import base64
import io
import warnings
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from focal_orch._runs import StoredRun, user_metadata
from focal_orch.hessian._card import card
from focal_orch.live._status import clock
from focal_orch.views import _hessian, _pulse, _search
from focal_orch.views._files import FilePath, replacing
from focal_orch.views._spectrum import plot_spectrum
from focal_orch.views._subject import NothingToShow, Subject

_SHORT = 100  # characters of a value that are shown before it is unfolded


def write_report(run: Any, path: FilePath, *, spectrum: Any = None) -> Path:
    """Write a stored run's verdict, plots and provenance as one self-contained HTML page.

    With the laser's `spectrum`, as for `plot_pulse`, it also shows the pulse.
    """
    subject, path = Subject.of(run), Path(path)
    if subject.run is None:
        raise TypeError("a report needs a stored run, such as store.catalog[uid]")
    runs = subject.history.runs
    page: dict[str, Any] = {
        "run": subject.run,
        "began": _when(runs[0].start["time"]),
        "finished": (subject.run.stop or {}).get("exit_status") == "success",
        "chain": [_link(link) for link in runs],
        "tables": _provenance(subject),
        "version": version("focal-orch"),
        "simulated": subject.setting("_simulation"),
    }
    if len(subject.history.shots):
        result = subject.result
        page |= {
            "result": result,
            "card": card(result),
            "sections": _sections(subject, spectrum),
        }
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = files(__package__).joinpath("_report.html").read_text(encoding="utf-8")
    text = environment.from_string(template).render(page, short=_SHORT)
    with replacing(path) as partial_file:
        partial_file.write_text(text, encoding="utf-8", errors="replace")
    return path


def _sections(subject: Subject, spectrum: Any) -> dict[str, list[tuple[str, str]]]:
    plots: dict[str, dict[str, Any]] = {
        "The Hessian": {
            "The eigenvalues: how fast the signal worsens along each mode.": plot_spectrum,
            "The stiffest eigenvectors.": _hessian.plot_eigenvectors,
            "The matrix.": _hessian.plot_hessian,
            "The standard error of each entry.": partial(_hessian.plot_hessian, stderr=True),
            "The check: shots that the fit had not seen.": _hessian.plot_prediction,
        },
        "The optimum": {
            "The best setting of each control.": partial(_pulse.plot_optimum, spectrum=spectrum),
            "The pulse that this phase would make of a transform-limited one; computed, not "
            "measured.": partial(_pulse.plot_pulse, spectrum=spectrum),
        },
        "The search": {
            "The signal through the run. A survey steps off the optimum on purpose.": (
                _search.plot_yield
            ),
            "The uncertainty after each round of the survey.": _search.plot_uncertainty,
            "The climb's step.": _search.plot_steps,
            "The climb's learning rate. Noise alone gives a slope too.": _search.plot_learning_rate,
            "The spectrum of the climb's inverse covariance.": _search.plot_spectrum_evolution,
        },
    }
    return {
        title: [(caption, svg) for caption, plot in group.items() if (svg := _image(plot, subject))]
        for title, group in plots.items()
    }


def _image(plot: Any, subject: Subject) -> str | None:
    figure, svg = Figure(figsize=(5.2, 3.8), layout="constrained"), io.BytesIO()
    try:
        plot(subject, figure.subplots())
    except NothingToShow:
        return None
    # The browser sets the text, so it can show scripts that Matplotlib's font lacks.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
    return base64.b64encode(svg.getvalue()).decode()


def _link(run: StoredRun) -> dict[str, Any]:
    """One run of the chain, and what went wrong in it."""
    fault, stop = run.entry["prefix"] + "fault", run.stop
    faults = run.read("primary", [fault]).get(fault, np.array([], str)).astype(str)
    notes = []
    if stop is None:
        notes.append("Still running when this page was written.")
    elif stop.get("interrupted"):
        notes.append("Interrupted: its process died.")
    elif stop["exit_status"] != "success":
        ending = "Aborted." if stop["exit_status"] == "abort" else "Failed."
        notes.append(f"{ending} {stop.get('reason') or ''}")
    if discarded := len(run.read("discarded").get("row", ())):
        notes.append(f"Suspended: {discarded:,} shots were discarded and taken again.")
    if len(pauses := run.read("interruptions").get("interruption", ())):
        notes.append(f"The RunEngine recorded: {', '.join(map(str, pauses))}.")
    causes, counts = np.unique(faults[faults != ""], return_counts=True)
    if len(causes):
        commonest = causes[counts.argmax()]
        notes.append(f"Bad readings: {counts.sum():,}, most often from {commonest}")
    return {
        "run": run,
        "began": _when(run.start["time"]),
        "took": clock(stop["time"] - run.start["time"]) if stop else "",
        "shots": f"{len(faults):,}",
        "notes": notes,
    }


def _provenance(subject: Subject) -> dict[str, dict[str, str]]:
    runs = subject.history.runs
    entry = runs[-1].entry
    roles = {key: entry[key] for key in ("controls", "detectors", "objective")}
    settings = roles | entry["settings"] | entry["handling"]
    if settings["survey"] is None:
        settings["survey"] = "automatic"
    devices = subject.history.configuration.items()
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
