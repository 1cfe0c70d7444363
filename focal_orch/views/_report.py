"""A run as one HTML page."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from focal_orch.hessian._card import card
from focal_orch.hessian._controls import LISTABLE
from focal_orch.hessian._dispersion import is_shaper
from focal_orch.hessian._figures import ROUGH
from focal_orch.views import _search
from focal_orch.views._account import setting_table
from focal_orch.views._answer import what_matters
from focal_orch.views._corner import corner_plot, corner_size
from focal_orch.views._files import FilePath, replacing
from focal_orch.views._hessian import MAX_WRITTEN, plot_hessian, plot_prediction
from focal_orch.views._modes import plot_eigenvectors
from focal_orch.views._night import night_account
from focal_orch.views._provenance import provenance
from focal_orch.views._pulse import plot_optimum, plot_pulse
from focal_orch.views._scripts import script_account
from focal_orch.views._spectrum import plot_spectrum
from focal_orch.views._subject import NothingToShow, Subject

_SHORT = 100  # characters of a value that are shown before it is unfolded
_SCALED = " Each control is scaled to a curvature of 1, as their units differ."
_CAPTIONS = {
    "optimum": "The best setting of each control. Look for one that stands apart from the rest.",
    "shapes": "The best coefficient of each shape of the basis.",
    "phases": "The best phases. Look at the blue dots where the laser has light: a parabola is a "
    "chirp. Where it has little, the phase hardly matters and may scatter. The grey dots, as "
    "set, also include a linear ramp, which only delays the pulse.",
    "pulse": "The pulse that these phases make, computed and not measured. Compare its width with "
    "the grey one, the shortest possible. If the phases cancel the laser's own chirp, the pulse "
    "at the sample is shorter than the blue one.",
    "spectrum": "How sharply the signal worsens along each mode, which is a way of moving the "
    "controls together. The highest points matter most. Hollow ones are too small to measure.",
    "modes": "What the stiffest modes are made of. Look for the controls that stand out in each, "
    "and at the right for how far its direction may be off. Modes of nearly equal curvature "
    "may be mixed with each other, so read nothing into the shape of a pink one.",
    "matrix": "The Hessian. The diagonal says how much each control matters alone. Off it, look "
    "for colour: blue pairs cost less when moved the same way, and red pairs when moved opposite "
    "ways.",
    "scaled": "The Hessian, as couplings. The scaling sets the diagonal, so that does not say "
    "which control matters most. Off it, look for colour: blue pairs cost less when moved the "
    "same way, and red pairs when moved opposite ways.",
    "units": "The Hessian in the controls' own units. Read the numbers: colours cannot be compared "
    "across units.",
    "errors": "The error of each entry of the Hessian, on a scale of its own. Look for dark rows: "
    "those controls are the least well measured.",
    "check": "The check behind the verdict, on shots that the fit had not seen. They should lie "
    "along the line. A dense clump near the best signal is normal: a survey takes its check shots "
    "just off the top. A bend, or a cloud off the line, means that the fit misses something.",
    "signal": "The signal through the run. It should improve, and then level off. Go by the orange "
    "dots where there are any, as the other shots step off the top on purpose. In the survey, a "
    "jump is a move to a better setting, and a steady slope is drift.",
    "error": "The error of the Hessian through the run. If it is still falling at the end, "
    "more shots will help. The figures during a run, here and in the progress line, are rough, so "
    "go by the final one.",
    "steps": "How far the shots step from the centre, all controls taken together. A wide band "
    "means that some directions need much smaller steps than others.",
    "learning": "How fast the climb's steps take on a shape. Look for a steady rise, but noise "
    "alone gives one too.",
    "evolution": "The paper's estimate of the eigenvalues through the climb. Curves that still "
    "move at the end have not settled.",
}


def write_report(run: Any, path: FilePath, *, spectrum: Any = None) -> Path:
    """Write a run's answer, plots and provenance as one self-contained HTML page.

    The run may be of any of our plans. A `Focal` or a bare result gives the parts that it can.
    With the laser's `spectrum`, as for `plot_pulse`, a search's page also shows the pulse.
    """
    subject, path = Subject.of(run), Path(path)
    page: dict[str, Any] = {"version": version("focal-orch"), "system": subject.system}
    if subject.run is not None:
        finished = subject.final is not None  # even if it was stopped in its last move
        page |= {"run": subject.run, "finished": finished, **provenance(subject.chain)}
    if subject.kind != "search":
        account = (night_account if subject.kind == "lock" else script_account)(subject)
        pictures = [(caption, _image(draw, size)) for caption, draw, size in account.pictures]
        page |= {"account": account, "kind": subject.kind, "pictures": pictures}
    elif subject.run is None or len(subject.history.shots):
        size = corner_size(subject.result)
        page |= {
            "result": subject.result,
            "card": card(subject.result),
            "answer": what_matters(subject.result),
            "corner": _image(partial(corner_plot, subject), size),
            "corner_width": size[0],
            "sections": _sections(subject, spectrum),
        }
        findings = subject.result.findings
        if ROUGH.code in (f.code for f in findings) and not any(f.fault for f in findings):
            page |= {"rough": True, "answer": [], "corner": None}  # Those rest on the curvatures.
        real = subject.real().result
        if real is not subject.result and len(real.optimum) <= LISTABLE:
            caption = "The real controls at the optimum"
            page["setting"] = setting_table(caption, real.optimum, real.names, real.units)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = files(__package__).joinpath("_report.html").read_text(encoding="utf-8")
    text = environment.from_string(template).render(page, short=_SHORT)
    with replacing(path) as partial_file:
        partial_file.write_text(text, encoding="utf-8", errors="replace")
    return path


def _sections(subject: Subject, spectrum: Any) -> dict[str, list[tuple[str, str]]]:
    lead, n, real = subject.leading(), len(subject.result.optimum), subject.real()
    best: dict[str, Any] = {}
    if (shaper := is_shaper(real.result)) or len(
        real.result.optimum
    ) > LISTABLE:  # Otherwise the table says it better.
        best["phases" if shaper else "optimum"] = partial(plot_optimum, spectrum=spectrum)
        best["pulse"] = partial(plot_pulse, spectrum=spectrum)
    matrix = "matrix" if lead.result.scales is None else "scaled"
    modes = {matrix: plot_hessian, "spectrum": plot_spectrum, "modes": plot_eigenvectors}
    checks: dict[str, Any] = {"check": plot_prediction}
    if subject.has_search:
        checks |= {"signal": _search.plot_yield, "error": _search.plot_uncertainty}
        if lead is subject:  # A step has no length across units.
            checks["steps"] = _search.plot_steps
        if subject.result.method != "fit":  # Only then does the answer rest on the climb.
            checks["learning"] = _search.plot_learning_rate
            checks["evolution"] = _search.plot_spectrum_evolution
    if n > MAX_WRITTEN:
        checks["errors"] = partial(plot_hessian, stderr=True)
    if lead is not subject:
        checks["units"] = plot_hessian
    shapes = {"shapes": plot_optimum} if real is not subject and n > LISTABLE else {}
    return {
        "optimum": _figures(shapes, subject) + _figures(best, real),
        "hessian": _figures(modes, lead, _SCALED * (lead is not subject)),
        "checks": _figures(checks, subject),
    }


def _figures(plots: Mapping[str, Any], subject: Subject, note: str = "") -> list[tuple[str, str]]:
    """Each plot that has something to show, with its caption."""
    images = {
        name: _image(lambda figure, plot=plot: plot(subject, figure.subplots()))
        for name, plot in plots.items()
    }
    return [(_CAPTIONS[name] + note, svg) for name, svg in images.items() if svg]


def _image(draw: Callable[..., Any], size: tuple[float, float] = (5.2, 4.1)) -> str | None:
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
