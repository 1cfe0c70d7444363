"""The settings of a search whose controls are the coefficients of a basis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from focal_orch._keywords import Controls
from focal_orch._space import Array
from focal_orch.hessian._basis import Basis, check_independent

from ._bounds import Bounds, read_bounds
from ._settings import SIGMA0_SHARE, Options, Settings, Shapes, resolve

BY_COEFFICIENT = "bounds", "sigma0", "max_step"  # the keywords that may name one
_OF_CONTROLS = {*BY_COEFFICIENT, "names", "units", "allowed", "period", "max_move", "approach"}


def in_basis(
    real: Settings, basis: Basis, options: Mapping[str, Any], own: Mapping[str, Mapping[str, Any]]
) -> Settings:
    """`own` has the entries of keywords that name a coefficient."""
    if real.log:
        raise ValueError("log cannot go with a basis, whose shapes add to the controls")
    matrix, count = basis.matrix * real.free[:, None], len(basis.names)
    check_independent(matrix, basis.names)
    shapes, zeros = Controls(count, basis.names), np.zeros(count)
    turn = np.where(real.space.open_ended, vars(basis)["_turn"], real.space.period)
    steps = _natural_steps(real, matrix, turn, "sigma0" in options)
    if (known := vars(basis)["_steps"]) is not None and "sigma0" not in options:
        steps = np.fmin(known, 3 * steps)

    low, high = read_bounds(own.get("bounds") or None, shapes, zeros)
    if (away := (low > 0) | (high < 0)).any():
        raise ValueError(
            f"the bounds of {shapes.listed(away)} must take in 0, as coefficients count from x0"
        )
    least, most = _span(real, matrix, turn)
    low, high = np.where(np.isinf(low), least, low), np.where(np.isinf(high), most, high)
    steps = np.where(low < high, np.minimum(steps, SIGMA0_SHARE * (high - low)), steps)
    # All coefficients at their limits together must keep each control within its own.
    share = np.min(real.max_step / (np.abs(matrix) @ steps + 1e-300))
    keywords = {name: value for name, value in options.items() if name not in _OF_CONTROLS}
    keywords |= {"names": basis.names, "units": basis.units, "bounds": (low, high)}
    keywords["max_step"] = np.minimum(
        share * steps, shapes.numbers("max_step", own.get("max_step"), np.inf)
    )
    keywords |= {"seed": real.seed, "rank": min(options.get("rank") or count, count)}
    chosen = "sigma0" in options or bool(own.get("sigma0"))
    steps = shapes.numbers("sigma0", own.get("sigma0"), steps)
    settings = resolve(zeros, real.evaluations, cast(Options, keywords | {"sigma0": steps}))
    note = vars(basis)["_note"]
    return replace(
        settings,
        probe=real.probe and not chosen,
        automatic=real.survey is None and not chosen and settings.homes,
        restricted=real.restricted,
        basis=Shapes(matrix, real, note and note.text),
    )


def _natural_steps(real: Settings, matrix: Array, turn: Array, chosen: bool) -> Array:
    """Those that move the controls by about their own first steps."""
    own = real.sigma0 if chosen else np.where(turn > 0, SIGMA0_SHARE * turn, real.sigma0)
    shares = np.square(matrix / own[:, None])
    return (shares.sum(axis=0) / np.count_nonzero(shares, axis=0)) ** -0.5


def _span(real: Settings, matrix: Array, turn: Array) -> Bounds:
    """Beyond it a control must leave its bounds, or neighbouring phases are half a turn apart."""
    space, sizes = real.space, np.linalg.norm(matrix, axis=0)
    walled = np.isfinite(space.high - space.low) & real.free
    low, high = np.where(walled, [space.low, space.high], 0)
    half, middle = (high - low) / 2, (high + low) / 2
    inverse = np.linalg.pinv(matrix / sizes) / sizes[:, None]
    centre, reach = inverse @ ((middle - real.x0) * walled), np.abs(inverse) @ half
    if not walled[matrix.any(axis=1)].all():
        centre, reach = 0 * centre, np.full(len(sizes), np.inf)
    turns = matrix / np.where(turn > 0, turn, np.inf)[:, None]
    steepest = np.minimum(np.abs(np.diff(turns, axis=0)).max(0, initial=0), np.abs(turns).max(0))
    steepest = np.where(steepest > 1e-9 * np.abs(turns).max(0), steepest, np.abs(turns).max(0))
    phases = ((matrix == 0) | (turn > 0)[:, None]).all(axis=0)
    reach[phases] = 0.5 / steepest[phases]
    return (centre - reach).clip(max=0), (centre + reach).clip(min=0)
