"""What a result shows of itself."""

from collections.abc import Sequence

import numpy as np

from focal_orch._space import Array

from . import _controls as controls
from ._budget import longer_budget
from ._dispersion import dispersion_of, dispersion_offsets
from ._display import ROUNDING, Card, Table, measured, setting_table
from ._draws import has_errors, matrix_draws
from ._figures import Figures, is_rough
from ._matrices import rms
from ._scaling import leading

_LEADING = 10
_COUPLINGS = 3
_PARTS, _LEAST_PART = 3, 0.2  # of a mode, that are named
_CUBIC = 0.5  # radians, the most by which a phase may miss its cubic and still be described by it


def card(result: Figures) -> Card:
    """The verdict, the headline figures, the optimum and the leading modes."""
    n, lead = len(result.eigenvalues), leading(result)
    figures = {"Signal at the optimum": measured(result.signal, result.signal_stderr)}
    count = f"{n}{' scaled' * (result.scales is not None)} control{'s' * (n != 1)}"
    if vars(result)["_embedding"]:
        count = count.replace("control", "shape") + f" of {len(result.setting):,} controls"
    subject = f"{count} from {result.evaluations:,} evaluations"
    if is_rough(result):  # What so poor a Hessian says of errors and modes would mislead.
        best = setting_table("The best setting", result.optimum, result.names, result.units)
        shown = [best] if n <= controls.LISTABLE else []
        return Card(
            f"Best setting of {subject}", "found", True, result.warnings, figures, shown, []
        )
    if result.method == "fit":
        if np.isfinite(result.error):
            error = _percent(result.error)
            if lead is not result and np.isfinite(lead.error):
                error += f", or {_percent(lead.error)} with the controls scaled"
            figures["Error of the Hessian"] = error
        held = int(controls.held(result).sum())
        figures["Rank"] = f"{result.rank} of {n - held} directions curve above the noise"
        figures["Rank"] += f", with {held} more held" * bool(held)
    tables = [_optimum(result), _couplings(result)] if n <= controls.LISTABLE else []
    return Card(
        f"Hessian of {subject}" + ", from the climb alone" * (result.method != "fit"),
        "trusted" if result.trusted else "NOT trusted",
        result.trusted,
        (*result.warnings, *_extension(result)),
        figures,
        [table for table in (*tables, _dispersion(result)) if table],
        [_modes(lead, by_default=lead is not result)],
    )


def clearly_negative(result: Figures) -> Array:
    """Which eigenvalues are below zero by more than noise explains."""
    if result.trusted or result.noise_floor is None or result.eigenvalue_stderr is None:
        return np.zeros(len(result.eigenvalues), bool)
    return -result.eigenvalues > np.maximum(result.noise_floor, 4 * result.eigenvalue_stderr)


def direction_error(result: Figures, mode: int) -> str:
    degrees = np.degrees(np.arcsin(min(np.asarray(result.eigenvector_error)[mode], 1)))
    return f"± {max(degrees, 0.1):.{int(degrees < 9.95)}f}°"


def usual_cost(result: Figures) -> tuple[float, str]:
    """The loss that tolerances are quoted for, and that in words."""
    loss, relative = controls.usual_loss(result)
    return loss, "1% of the signal" if relative else f"{loss:g} of signal"


def listed(modes: Array) -> str:
    return f"{modes[0]} {'and' if len(modes) == 2 else 'to'} {modes[-1]}"


def _extension(result: Figures) -> list[str]:
    if (budget := longer_budget(result)) is None:
        return []
    return [
        f"Try about {budget:,} evaluations in all: give evaluations={budget} to `resume`, which "
        "keeps the shots so far, or to a new search."
    ]


def _percent(share: float) -> str:
    if share > 10:
        return "over 1000%"
    return f"{share:.0%}" if share >= 0.0995 else f"{100 * share:#.2g}%"


def _optimum(result: Figures) -> Table:
    n, fitted = len(result.optimum), has_errors(result)
    held, curved, units = controls.held(result), controls.curved(result), controls.units_of(result)
    errors = np.full(n, np.nan) if result.optimum_stderr is None else result.optimum_stderr
    loss, cost = usual_cost(result)
    allowed = controls.control_offsets(result, loss)[:, 0] if fitted else np.full(n, np.nan)
    rows = []
    for i, value in enumerate(result.optimum):
        best, error, tolerance, note = f"{value:.6g}", "", "", ""
        if held[i] and not np.isinf(errors[i]):
            note = "(held)"
        elif not curved[i]:
            note = "(no curvature measured)"
        elif result.matrix[i, i] < 0:
            note = "(curves the wrong way)"
        else:
            if fitted:
                tolerance = f"{allowed[i]:.3g}" if np.isfinite(allowed[i]) else "any"
            if np.isinf(errors[i]):
                note = "(others can make up for it)"
            elif errors[i] > 0:
                best, error = _apart(value, errors[i])
        rows.append((controls.named(result).label(i), best, error, units[i], tolerance, note))
    caption = "The optimum" + f", and the offset of one control that costs {cost}" * fitted
    return Table(caption, rows, ("name", "optimum", "error", "unit", "tolerance", ""), (1, 2, 4))


def _apart(value: float, stderr: float) -> tuple[str, str]:
    """A value and its error, down to the error's second digit."""
    places = 1 - int(np.floor(np.log10(stderr)))
    if -4 <= places <= 7 and abs(value) < 1e9:
        return f"{value:z.{max(places, 0)}f}", f"{stderr:.{max(places, 0)}f}"
    digits = np.floor(np.log10(max(abs(value), stderr))) + places
    return f"{value:.{int(min(digits, 15))}e}", f"{stderr:.1e}"


def _couplings(result: Figures) -> Table | None:
    """The largest entries of the matrix, once it has 1 on its diagonal."""
    known = np.flatnonzero(controls.curved(result) & (np.diag(result.matrix) > 0))
    if len(known) < 2 or not has_errors(result):
        return None
    roots = np.sqrt(np.diag(result.matrix)[known])
    values = result.matrix[np.ix_(known, known)] / np.outer(roots, roots)
    draws = matrix_draws(result)[:, known][:, :, known] / np.outer(roots, roots)
    own = np.einsum("kii->ki", draws)
    errors = rms(draws - values * (own[:, :, None] + own[:, None]) / 2)
    errors[np.isinf(np.asarray(result.stderr)[np.ix_(known, known)])] = np.inf
    sizes = np.triu(np.abs(values) * (np.abs(values) > controls.SIGMAS * errors), 1)
    order = np.argsort(-sizes, axis=None, kind="stable")[: min(_COUPLINGS, np.count_nonzero(sizes))]
    rows = [
        (
            " and ".join(controls.named(result).label(known[k]) for k in (i, j)),
            "+" * bool(values[i, j] > 0) + measured(values[i, j], errors[i, j]),
        )
        for i, j in zip(*np.unravel_index(order, sizes.shape), strict=True)
    ]
    caption = "Strongest couplings, from -1 to 1"
    return Table(caption, rows or [("None stands above its error.",)])


def _dispersion(result: Figures) -> Table | None:
    loss, cost = usual_cost(result)
    found, allowed = dispersion_of(result), dispersion_offsets(result, loss)
    if found is None or allowed is None:
        return None
    rows = []
    terms = ("GDD", found.gdd, found.gdd_stderr, "fs²"), ("TOD", found.tod, found.tod_stderr, "fs³")
    for (name, value, stderr, unit), (best, low, high) in zip(terms, allowed, strict=True):
        optimum = _apart(value, stderr) if stderr else (f"{value:.6g}", "")
        tolerance = f"{best:.0f}" if np.isfinite(high) else f"over {low:.0f}"
        if not np.isfinite(low):
            tolerance = "unknown"
        note = "" if found.residual < _CUBIC else "(the phase is no cubic)"
        rows.append((name, *(("", "") if note else optimum), unit, tolerance, note))
    caption = (
        f"The controls' phase, within {found.residual:.2g} rad RMS of a cubic about "
        f"{found.wavelength:.1f} nm, and the offset that costs {cost}"
    )
    return Table(caption, rows, ("", "optimum", "error", "unit", "tolerance", ""), (1, 2, 4))


def _modes(result: Figures, by_default: bool) -> Table:
    if result.method == "fit" and not has_errors(result) and not result.matrix.any():
        return Table("Leading eigenvalues", [("None were measured.",)])
    rows, errors, negative = [], result.eigenvalue_stderr, clearly_negative(result)
    held, dust = controls.held(result), ROUNDING * np.abs(result.eigenvalues).max()
    for i, value in enumerate(result.eigenvalues[:_LEADING]):
        vector, groups = result.eigenvectors[:, i], result.mode_groups
        mates = np.empty(0) if groups is None else np.flatnonzero(groups == groups[i]) + 1
        text = measured(value, np.nan if errors is None else errors[i])
        if result.method == "fit" and i >= result.rank and abs(value) <= dust:
            text = "0"
        if np.square(vector[held]).sum() > 0.5:
            text, note = "0", "(held)"
        elif errors is not None and np.isinf(errors[i]):
            note = "(not measured)"
        elif negative[i]:
            note = "(curves the wrong way)"
        elif result.method == "fit" and i >= result.rank:
            note = "(within the noise)"
        elif len(mates) > 1:
            note = f"(modes {listed(mates)} are too alike to tell apart)"
            if len(mates) > 2:  # The ends of a long group may plainly differ.
                note = f"(each of modes {listed(mates)} overlaps its neighbours)"
            note *= bool(i + 1 == mates[0])
        else:
            note = _recipe(vector, result.names)
            if result.eigenvector_error is not None:
                note += f"(direction {direction_error(result, i)})"
        rows.append((str(i + 1), text, note))
    if (more := len(result.eigenvalues) - _LEADING) > 0:
        rows.append(("", f"and {more} more", ""))
    if by_default:
        unit = "with each control scaled to a curvature of 1, as their units differ"
    elif result.method != "fit":
        unit = "with no scale"
    elif result.scales is not None:
        unit = "signal per scaled control squared"
    else:
        shared = controls.moving_units(result)
        unit = f"signal per {(len(shared) == 1 and shared.pop()) or 'control unit'} squared"
    return Table(f"Leading eigenvalues (the sharpest curvatures), {unit}", rows, right=(0,))


def _recipe(vector: Array, names: Sequence[str] | None) -> str:
    """A mode in terms of named controls, if a few make most of it."""
    order = np.argsort(-np.abs(vector), kind="stable")[:_PARTS]
    if not names or np.square(vector[order]).sum() < 0.8:
        return ""
    parts = (f"{vector[i]:+.2f} {names[i]} " for i in sorted(order) if abs(vector[i]) > _LEAST_PART)
    return "".join(parts) + " "
