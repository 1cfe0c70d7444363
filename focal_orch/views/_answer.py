"""The account of a search. It leads with what the run was for."""

from functools import partial
from typing import Any

import numpy as np

from focal_orch.hessian import HessianResult, _controls
from focal_orch.hessian._card import card, clearly_negative, listed, usual_cost
from focal_orch.hessian._dispersion import is_shaper
from focal_orch.hessian._display import Table, measured, setting_table
from focal_orch.hessian._draws import has_errors
from focal_orch.hessian._scaling import leading
from focal_orch.search._generation import signal_before
from focal_orch.views import _search
from focal_orch.views._account import Account, Picture, Section, plotted
from focal_orch.views._hessian import (
    MAX_WRITTEN,
    corner_plot,
    corner_size,
    plot_hessian,
    plot_prediction,
)
from focal_orch.views._modes import plot_eigenvectors, plot_spectrum
from focal_orch.views._pulse import plot_optimum, plot_pulse
from focal_orch.views._subject import Subject

_TIGHTEST = 3
_MIXED = 5  # modes in the first group, beyond which their picture shows only chance
_LEAST_PART = 0.1  # of a mode, that is named
_MOST = 0.9  # of the curvature
_PAIRS = "Blue pairs cost less when moved the same way, and red pairs when moved opposite ways."
_CAPTIONS = {
    "optimum": "The best setting. Look for one that stands apart from the rest.",
    "phases": "The best phases, unwrapped. A parabola is a chirp. Where the laser has little "
    "light, the phase hardly matters and may scatter.",
    "pulse": "The pulse before and after, computed from the phases and not measured. The last "
    "line of the legend says what was assumed.",
    "corner": "Each pair of controls, with the others at the optimum. Stay inside the solid "
    "contour to keep the signal. If it is tilted, one control can make up for the other.",
    "spectrum": "How sharply the signal worsens along each mode, which is a way of moving the "
    "controls together. The highest points matter most. Any hollow one is too small to measure.",
    "modes": "What the stiffest modes are made of, and how far each direction may be off. Read "
    "nothing into the shape of any pink one: modes of nearly equal curvature may be mixed.",
    "matrix": f"The Hessian. The diagonal says how much each control matters alone. {_PAIRS}",
    "scaled": "The Hessian, as couplings. Each control is scaled to a curvature of 1, as their "
    f"units differ, so the scaling sets the diagonal. {_PAIRS}",
    "errors": "The error of each entry of the Hessian. Dark rows are the least well measured.",
    "check": "The check behind the verdict, on shots that the fit had not seen. A bend, or a cloud "
    "off the line, means that the fit misses something. A clump near the best signal is normal.",
    "signal": "The signal through the run. Go by the orange dots, as the other shots step off the "
    "top on purpose. A steady slope in them during a survey is drift.",
    "error": "The error of the Hessian through the run. If it is still falling at the end, more "
    "shots will help. The figures during a run are rough, so go by the final one.",
    "steps": "How far the shots step from the centre, all controls taken together. A wide band "
    "means that some directions need much smaller steps than others.",
    "learning": "How fast the climb's steps take on a shape. Noise alone also gives a steady rise.",
    "evolution": "The paper's estimate of the eigenvalues through the climb. Curves that still "
    "move at the end have not settled.",
}


def search_account(subject: Subject, spectrum: Any = None) -> Account:
    if subject.run and not len(subject.history.shots):
        return Account("No result", notes=["The run has no shots."])
    result, settings, shown = subject.result, subject.settings, card(subject.result)
    account = Account("Trusted", result.trusted or subject.rough)
    if subject.rough:
        account.verdict = "The best setting was found"
    elif not result.trusted:
        account.verdict, account.notes = "Not trusted", ["Do not rely on what follows."]
    elif result.measured is not None:
        account.notes.append("The fit passed its checks on shots that it had not seen.")
    if subject.run and subject.final is None:  # One that was stopped in its last move is finished.
        account.notes.append(
            "The run is not finished, and this is what its shots so far give. If it has stopped, "
            f"go on with: focal resume {subject.run.uid[:8]}"
        )
    account.notes += shown.warnings
    aligned = settings is not None and (settings.goal == "optimum" or settings.target is not None)
    curved = has_hessian(subject)
    signal = [_picture("signal", _search.plot_yield, subject)] * subject.has_search
    best = _best_setting(subject, shown.optimum if curved else [], spectrum)
    if curved:
        best.sentences = what_matters(result)
        account.sections = [_hessian(subject, shown.modes), best, _checks(subject)]
    if aligned or not curved:
        best.title, best.pictures = "The gain and the best setting", signal + best.pictures
        account.headlines, account.sections = gain(subject), [best, *account.sections[::2]]
    else:
        account.headlines = dict(shown.headlines)
        account.sections[-1].pictures += signal
    account.headlines["Shots"] = f"{result.evaluations:,}"
    return account


def has_hessian(subject: Subject) -> bool:
    """Whether one was measured, be it trusted or not."""
    result, settings = subject.result, subject.settings
    if any(finding.code in ("optimum_only", "no_survey") for finding in result.findings):
        return False
    if result.method != "fit":
        return settings is None or settings.goal != "optimum"
    return bool(result.rank or clearly_negative(result).any())


def gain(subject: Subject) -> dict[str, str]:
    """The signal before and after, as headlines."""
    result, unit = subject.result, f" {subject.signal_unit}".rstrip()
    after = {"Signal after": measured(result.signal, result.signal_stderr) + unit}
    if not subject.has_search or not (batches := subject.all_generations):
        return after
    _, before, stderr, text = signal_before(batches, unit)
    figures = {"Signal before": text} | after
    if result.maximize and 4 * stderr < min(before, result.signal - before):
        figures["Gain"] = f"× {float(f'{result.signal / before:.3g}'):,g}"
    return figures


def _picture(name: str, plot: Any, subject: Subject, **options: Any) -> Picture:
    return plotted(_CAPTIONS[name], plot, subject, **options)


def _best_setting(subject: Subject, tables: list[Table], spectrum: Any) -> Section:
    """A few controls are listed, and many are drawn. A basis has its shapes and the real ones."""
    section = Section(title="The optimum and its tolerances", tables=[*tables])
    for each in dict.fromkeys([subject, subject.real()]):
        found, own = each.result, each is subject
        few = len(found.optimum) <= _controls.LISTABLE
        if few and not (own and tables):
            caption = "The best setting" if own else "The real controls there"
            section.tables.append(setting_table(caption, found.optimum, found.names, found.units))
        if is_shaper(found):
            section.pictures.append(_picture("phases", plot_optimum, each, spectrum=spectrum))
            section.pictures.append(_picture("pulse", plot_pulse, each, spectrum=spectrum))
        elif not few:
            section.pictures.append(_picture("optimum", plot_optimum, each))
    return section


def _hessian(subject: Subject, modes: list[Table]) -> Section:
    result, lead = subject.result, subject.leading()
    plots: dict[str, Any] = {}
    if (~_controls.held(result)).sum() > 2:  # Two controls' contours show all that there is.
        plots["matrix" if lead.result.scales is None else "scaled"] = plot_hessian
        plots["spectrum"] = plot_spectrum
        if (groups := lead.result.mode_groups) is None or (groups == groups[0]).sum() <= _MIXED:
            plots["modes"] = plot_eigenvectors
    pictures = [_picture(name, plot, lead) for name, plot in plots.items()]
    pictures.append(
        Picture(_CAPTIONS["corner"], partial(corner_plot, subject), corner_size(result))
    )
    tables = [*modes]
    if has_errors(result) and len(result.matrix) <= MAX_WRITTEN:
        names = list(map(_controls.named(result).label, range(len(result.matrix))))
        entries = zip(names, result.matrix, np.asarray(result.stderr), strict=True)
        rows = [(name, *map(measured, row, errors)) for name, row, errors in entries]
        units = zip(names, _controls.units_of(result), strict=True)
        heading = ["", *(f"{name} ({unit})" if unit else name for name, unit in units)]
        tables.insert(0, Table("The Hessian, in the controls' own units", rows, heading))
    return Section(title="The Hessian and its modes", pictures=pictures, tables=tables)


def _checks(subject: Subject) -> Section:
    plots: dict[str, Any] = {"check": plot_prediction}
    if len(subject.result.optimum) > MAX_WRITTEN:
        plots["errors"] = partial(plot_hessian, stderr=True)
    if subject.has_search:
        plots["error"] = _search.plot_uncertainty
        if subject.result.method != "fit":  # Only then does the answer rest on the climb.
            plots["steps"] = _search.plot_steps
            plots["learning"] = _search.plot_learning_rate
            plots["evolution"] = _search.plot_spectrum_evolution
    pictures = [_picture(name, plot, subject) for name, plot in plots.items()]
    return Section(title="Appendix: checks and diagnostics", pictures=pictures)


def what_matters(result: HessianResult) -> list[str]:
    """In a few sentences, or none if no curvature was measured."""
    if not (has_errors(result) and result.rank and (tolerances := _tolerances(result))):
        return []
    return tolerances + _stiffest(result) + _modes(leading(result))


def _tolerances(result: HessianResult) -> list[str]:
    loss, cost = usual_cost(result)
    allowed, units = _controls.control_offsets(result, loss)[:, 0], _controls.units_of(result)
    known = np.flatnonzero(_controls.curved(result) & np.isfinite(allowed))
    if not len(known):
        return []
    # Across units nothing is tighter than anything else.
    mixed = _controls.units_differ(result)
    shown = known if mixed else known[np.argsort(allowed[known], kind="stable")[:_TIGHTEST]]
    parts = [f"{_name(result, i)} by {allowed[i]:.3g} {units[i]}".strip() for i in shown]
    text = f"You lose {cost} by moving {', or '.join(parts)}."
    sentences = [text + " These are the most sensitive controls." * (len(shown) < len(known))]
    if not mixed and len(known) > 1 and (trace := np.trace(result.matrix)) > 0:
        jitter = f"{np.sqrt(2 * loss / trace):.2g} {units[known[0]]}".strip()
        sentences.append(f"Random jitter of {jitter} RMS on all controls at once costs the same.")
    return sentences


def _stiffest(result: HessianResult) -> list[str]:
    """A few controls' first mode as a move in their own units, if its direction is known."""
    lead = leading(result)
    groups, vector = lead.mode_groups, lead.eigenvectors[:, 0]
    parts = np.flatnonzero(np.abs(vector) > _LEAST_PART).tolist()
    if (
        groups is None
        or len(vector) > _controls.LISTABLE
        or len(parts) < 2
        or groups[0] == groups[1]
    ):
        return []
    step = vector * _controls.offsets(lead.eigenvalues[0], 0, _controls.usual_loss(result)[0])[0]
    step, units = step * (1 if lead is result else lead.scales), _controls.units_of(result)
    if not np.isfinite(step).all():
        return []
    moves = (f"{_name(result, i)} by {step[i]:+.2g} {units[i]}".strip() for i in parts)
    return [f"Moving them together can be worse. This costs as much: {', '.join(moves)}."]


def _modes(result: HessianResult) -> list[str]:
    values = result.eigenvalues[: result.rank]
    if values.min() <= 0:
        return []
    count = 1 + int(np.searchsorted(np.cumsum(values), _MOST * values.sum()))
    if count == (~_controls.held(result)).sum():
        return []
    which = "Mode 1 holds" if count == 1 else f"Modes {listed(np.arange(count) + 1)} hold"
    groups = result.mode_groups
    alone = groups is None or groups[0] != groups[1]
    first = "the signal is most sensitive to mode 1" if alone else "the stiffest ones overlap"
    return [
        f"{which} {values[:count].sum() / values.sum():.0%} of the measured curvature. A mode is a "
        f"way of moving the controls together, and {first}."
    ]


def _name(result: HessianResult, control: int) -> str:
    nm = "" if result.wavelengths is None else f" ({result.wavelengths[control]:.1f} nm)"
    return _controls.named(result).label(control) + nm
