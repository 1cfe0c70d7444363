"""What the report says first: which controls matter most, and how steady they must be."""

import numpy as np

from focal_orch.hessian import HessianResult, _controls
from focal_orch.hessian._card import listed, usual_cost
from focal_orch.hessian._draws import has_errors
from focal_orch.hessian._scaling import leading

_TIGHTEST = 3
_LEAST_PART = 0.1  # of a mode, that is named
_MOST = 0.9  # of the curvature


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
