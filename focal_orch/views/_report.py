"""A run as one HTML page."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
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
from focal_orch.hessian._controls import FEW
from focal_orch.hessian._dispersion import is_shaper
from focal_orch.live._status import clock
from focal_orch.views import _hessian, _pulse, _search
from focal_orch.views._corner import corner_plot, corner_size
from focal_orch.views._files import FilePath, replacing
from focal_orch.views._spectrum import plot_spectrum
from focal_orch.views._subject import NothingToShow, Subject

_SHORT = 100  # characters of a value that are shown before it is unfolded
_SPARE_FRAME = ": a frame with no shot"  # how the fault of such a row ends
_SEARCH = (
    ("The signal through the run. A survey steps off the optimum on purpose.", _search.plot_yield),
    ("The uncertainty after each round of the survey.", _search.plot_uncertainty),
    ("The climb's step.", _search.plot_steps),
    ("The climb's learning rate. Noise alone gives a slope too.", _search.plot_learning_rate),
    ("The spectrum of the climb's inverse covariance.", _search.plot_spectrum_evolution),
)
_DERIVED = {"probe", "automatic", "csa_budget", "restricted", "limits_since"}  # no user sets them


def write_report(run: Any, path: FilePath, *, spectrum: Any = None) -> Path:
    """Write a run's verdict, plots and provenance as one self-contained HTML page.

    A `Focal` or a bare result gives the parts that it can. With the laser's `spectrum`, as for
    `plot_pulse`, the page also shows the pulse.
    """
    subject, path = Subject.of(run), Path(path)
    page: dict[str, Any] = {"version": version("focal-orch")}
    if subject.run is not None:
        runs = subject.history.runs
        page |= {
            "run": subject.run,
            "began": _when(runs[0].start["time"]),
            "finished": (subject.run.stop or {}).get("exit_status") == "success",
            "chain": [_link(link) for link in runs],
            "tables": _provenance(subject),
            "simulated": subject.setting("_simulation"),
        }
    if subject.run is None or len(subject.history.shots):
        size = corner_size(subject.result)
        page |= {
            "result": subject.result,
            "card": card(subject.result),
            "corner": _image(partial(corner_plot, subject), size),
            "corner_width": size[0],
            "sections": _sections(subject, spectrum),
        }
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = files(__package__).joinpath("_report.html").read_text(encoding="utf-8")
    text = environment.from_string(template).render(page, short=_SHORT)
    with replacing(path) as partial_file:
        partial_file.write_text(text, encoding="utf-8", errors="replace")
    return path


def _sections(subject: Subject, spectrum: Any) -> dict[str, list[tuple[str, str]]]:
    lead = subject.leading()
    scaled = "scaled " * (lead is not subject)
    best = [
        ("The best setting of each control.", partial(_pulse.plot_optimum, spectrum=spectrum)),
        (
            "The pulse that the controls' phase alone would make of a transform-limited one. It is "
            "computed, not measured, and is not the pulse at the sample.",
            partial(_pulse.plot_pulse, spectrum=spectrum),
        ),
    ]
    if len(subject.result.optimum) <= FEW and not is_shaper(subject.result):
        best = []  # The table says it better.
    modes = [
        (f"The eigenvalues: how fast the signal worsens along each {scaled}mode.", plot_spectrum),
        (
            f"The stiffest {scaled}eigenvectors, and how well their directions are known.",
            _hessian.plot_eigenvectors,
        ),
        (
            "The scaled matrix. Off the diagonal are the couplings." if scaled else "The matrix.",
            _hessian.plot_hessian,
        ),
        (f"The standard error of each {scaled}entry.", partial(_hessian.plot_hessian, stderr=True)),
    ]
    fit = [
        *[("The matrix in the controls' own units.", _hessian.plot_hessian)] * bool(scaled),
        ("The check: shots that the fit had not seen.", _hessian.plot_prediction),
    ]
    # A step has no length across units.
    search = [row for row in _SEARCH if not (scaled and row[1] is _search.plot_steps)]
    return {
        "optimum": _figures(best, subject),
        "hessian": _figures(modes, lead) + _figures(fit, subject),
        "search": _figures(search, subject) if subject.has_search else [],
    }


def _figures(plots: Sequence[tuple[str, Any]], subject: Subject) -> list[tuple[str, str]]:
    images = (
        (caption, _image(lambda figure, plot=plot: plot(subject, figure.subplots())))
        for caption, plot in plots
    )
    return [(caption, svg) for caption, svg in images if svg]


def _image(draw: Callable[..., Any], size: tuple[float, float] = (5.2, 3.8)) -> str | None:
    figure, svg = Figure(figsize=size, layout="compressed"), io.BytesIO()
    try:
        draw(figure)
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
    columns = run.read("primary", [fault, "seq_num"])
    faults = columns.get(fault, np.array([], str)).astype(str)
    unused = np.isin(columns.get("seq_num", []), run.read("discarded").get("row", []))
    spare = unused & np.strings.endswith(faults, _SPARE_FRAME)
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


def _provenance(subject: Subject) -> dict[str, dict[str, str]]:
    runs = subject.history.runs
    entry = runs[-1].entry
    roles = {key: entry[key] for key in ("controls", "detectors", "objective")}
    settings = roles | entry["settings"] | entry["handling"]
    settings = {name: value for name, value in settings.items() if name not in _DERIVED}
    if not any(settings["period"]):
        settings["period"] = None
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
