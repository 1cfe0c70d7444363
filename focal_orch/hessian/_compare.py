"""Whether two results differ by more than their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, stdtr

from focal_orch._keywords import Controls, whole_number
from focal_orch._space import Array, shortest_arc

from ._controls import LISTABLE, curved, held, units_of
from ._display import ROUNDING, Table, measured, warning_lines
from ._matrices import entry_noise, magnitude, spectrum
from ._result import HessianResult
from ._robustness import check_fitted, error_draws

_LEVEL = 0.01 / 3  # false alarms in 1% of comparisons, over all three tests
_BLUNT = 3  # times the usual error of a move
_MODES = 6
# Error bars are themselves uncertain: as if they had been estimated from this many samples.
_FREEDOM = 20
_TESTS = {
    "optimum": "the best setting",
    "spectrum": "the curvatures",
    "subspace": "the modes' directions",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """How a later result differs from an earlier one. Arrays go by mode, stiffest first.

    The modes are those of the two matrices' weighted mean.
    """

    changed: tuple[str, ...]
    """Those of ``"optimum"``, ``"spectrum"`` and ``"subspace"`` that differ beyond the errors."""
    p_values: dict[str, float]
    """For each of the three, the chance that errors alone give so large a difference."""
    loss: float
    """The signal lost by staying at the earlier optimum, less what errors alone would give."""
    shifts: Array
    """The optimum's move along each mode, in control units."""
    shift_stderr: Array
    eigenvalues: Array
    eigenvalue_changes: Array
    change_stderr: Array
    angles: Array
    """In degrees: the largest principal angle between the spans of the first 1, 2, … modes."""
    angle_noise: Array
    """The RMS angle that errors alone give."""
    warnings: tuple[str, ...]
    moves: Array
    """The optimum's move in each control."""
    move_stderr: Array
    """Infinite for a control whose best value either result leaves open."""
    names: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        lines = [
            "They differ beyond their errors."
            if self.changed
            else "They agree within their errors."
        ]
        lines += map(warning_lines, self.warnings)
        for name, p in self.p_values.items():
            verdict = f"CHANGED ({_odds(p)} by chance)" if name in self.changed else "same"
            lines.append(f"  {_TESTS[name].capitalize() + ':':<23}{verdict}")
        if "optimum" in self.changed:
            lines.append(f"Staying at the earlier optimum loses {self.loss:.2g} of signal.")
        tables = [self._by_control()] * (len(self.moves) <= LISTABLE) + [self._by_mode()]
        return "\n\n".join(["\n".join(lines), *(table.text() for table in tables)])

    def _by_control(self) -> Table:
        rows = []
        for i, (move, stderr) in enumerate(zip(self.moves, self.move_stderr, strict=True)):
            unit = self.units[i] if self.units else ""
            note = "(its best value is not fixed)" * bool(np.isinf(stderr))
            text, note = (measured(move, stderr), note) if stderr else (f"{move:.4g}", "(held)")
            rows.append((Controls(len(self.moves), self.names).label(i), text, unit, note))
        return Table("The optimum's move", rows, right=(1,))

    def _by_mode(self) -> Table:
        dust = ROUNDING * np.abs(self.eigenvalues).max()
        rows = [
            (str(i + 1), "0", "", "", "", "")
            if abs(value) <= dust
            else (
                str(i + 1),
                f"{value:.4g}",
                measured(self.eigenvalue_changes[i], self.change_stderr[i]),
                measured(self.shifts[i], self.shift_stderr[i]),
                f"{self.angles[i]:.1f}°",
                f"{self.angle_noise[i]:.1f}°",
            )
            for i, value in enumerate(self.eigenvalues)
        ]
        mixed = ", in the controls' own mixed units" * (len(set(self.units or ())) > 1)
        heading = ("mode", "curvature", "its change", "optimum's move", "turn", "by noise")
        caption = (
            f"The modes{mixed}. A turn is how far the modes up to that one have changed direction, "
            "beside the turn that noise alone would give"
        )
        return Table(caption, rows, heading, range(6))


def compare(
    earlier: HessianResult, later: HessianResult, *, modes: int | None = None
) -> Comparison:
    """Test two results from separate shots for a change of optimum, spectrum or subspace.

    A move along a direction in which the signal is flat is no change. The optimum and the spectrum
    are tested in all modes above the noise. The leading `modes`, up to 6 by default, are tested
    for turning, and are listed.
    """
    _check_alike(earlier, later)
    # The signal is counted in this unit, as one of 1e200 or 1e-200 has no square.
    n, unit = len(earlier.matrix), magnitude(np.array([earlier.matrix, later.matrix]))
    errors_a, slopes_a = _padded_draws(earlier, unit)
    errors_b, slopes_b = _padded_draws(later, unit)
    live = np.arange(n) == 0
    for result in earlier, later:
        live |= result.eigenvalues > np.asarray(result.noise_floor)
    usual = min(_MODES, max(earlier.rank, later.rank, 1))
    k = whole_number("modes", usual if modes is None else modes, 1, n)

    # With these weights the mean's errors are independent of the difference's, so its modes are a
    # fair basis. Sorted eigenvalues are not: noise pushes close ones apart.
    power_a, power_b = (np.square(errors).mean() + 1e-300 for errors in (errors_a, errors_b))
    share = power_b / (power_a + power_b)
    values, vectors = spectrum((share * earlier.matrix + (1 - share) * later.matrix) / unit)
    change = vectors.T @ (later.matrix - earlier.matrix) @ vectors / unit
    draws = [vectors.T @ errors @ vectors for errors in (errors_a, errors_b)]
    diagonals = [np.einsum("kii->ki", part) for part in draws]
    rows, columns = (index[np.triu_indices(n, 1)[0] < k] for index in np.triu_indices(n, 1))

    # A move is judged by the slope that it makes, which is zero along a flat direction.
    stiff = np.where(live, np.maximum(values, 0), 0)
    # Counting the errors as a cost keeps many whole turns from explaining a real move away.
    blur = np.concatenate([draws[0] * share, draws[1] * (1 - share)])[:, stiff > 0]
    blur = (blur / np.sqrt(stiff[stiff > 0, None] * len(blur) / 2)).reshape(-1, n)
    cost = vectors @ (np.diag(stiff) + blur.T @ blur) @ vectors.T
    move = _unwound(
        later.optimum - earlier.optimum + _new_origin(earlier, later), cost, later.period
    )
    slopes = [
        (slopes_a + share * errors_a @ move) @ vectors,
        (slopes_b - (1 - share) * errors_b @ move) @ vectors,
    ]
    along, shift_stderr = move @ vectors, _stderr(slopes) / np.maximum(np.abs(values), 1e-150)
    p_values = {
        "optimum": _p_value((values * along)[live], [part[:, live] for part in slopes]),
        "spectrum": _p_value(np.diag(change)[live], [part[:, live] for part in diagonals]),
        "subspace": _p_value(change[rows, columns], [part[:, rows, columns] for part in draws]),
    }
    turned = [
        [_angles(np.eye(n), spectrum(np.diag(values) + error)[1], k) for error in part[:_FREEDOM]]
        for part in draws
    ]
    warnings = [
        f"The {name} result is not trusted, so neither is this. {result.warnings[0]}"
        for name, result in (("earlier", earlier), ("later", later))
        if not result.trusted
    ]
    for what in "names", "units":
        before, after = getattr(earlier, what), getattr(later, what)
        if before and after and before != after:
            warnings.append(
                f"The controls' {what} differ: {', '.join(before)}, and then {', '.join(after)}. "
                "They are compared in order, as bare numbers."
            )
    blunting = _stderr(slopes) / _stderr([slopes_a @ vectors, slopes_b @ vectors])
    if np.median(blunting[live]) > _BLUNT and p_values["optimum"] >= _LEVEL:
        warnings.append(
            "The optima lie far apart along flat directions, so a small real move would not show. "
            "For a sharper test, survey from the earlier optimum."
        )
    return Comparison(
        changed=tuple(name for name, p in p_values.items() if p < _LEVEL),
        p_values=p_values,
        loss=unit * max(float(stiff @ (along**2 - shift_stderr**2) / 2), 0),
        shifts=along[:k],
        shift_stderr=shift_stderr[:k],
        eigenvalues=unit * values[:k],
        eigenvalue_changes=unit * np.diag(change)[:k],
        change_stderr=unit * _stderr(diagonals)[:k],
        angles=_angles(earlier.eigenvectors, later.eigenvectors, k),
        angle_noise=np.minimum(_stderr([np.array(part) for part in turned]), 90),
        warnings=tuple(warnings),
        moves=move,
        move_stderr=np.hypot(_optimum_stderr(earlier), _optimum_stderr(later)),
        names=later.names or earlier.names,
        units=units if any(units := units_of(later)) else earlier.units,
    )


def _odds(p: float) -> str:
    return f"1 in {float(f'{1 / p:.1g}'):,.0f}" if p > 1e-6 else "under 1 in a million"


def _optimum_stderr(result: HessianResult) -> Array:
    known = np.nan if result.optimum_stderr is None else result.optimum_stderr
    return np.where(held(result), 0, np.where(curved(result), known, np.inf))


def _check_alike(a: HessianResult, b: HessianResult) -> None:
    for result in a, b:
        check_fitted(result)
    if len(a.matrix) != len(b.matrix):
        raise ValueError(f"one result has {len(a.matrix)} controls, and the other {len(b.matrix)}")
    if a.maximize != b.maximize:
        raise ValueError("one result is of a maximum, and the other of a minimum")
    first, second = (1 if result.scales is None else result.scales for result in (a, b))
    if not np.allclose(first, second, atol=0):
        raise ValueError("the two results have different scales: use b.scaled(a.scales)")
    if not np.allclose(a.period, b.period):
        raise ValueError("the two results' controls have different periods")


def _new_origin(a: HessianResult, b: HessianResult) -> Array | float:
    """Coefficients count from their own run's start. This is the later one, in the earlier's."""
    first, second = vars(a)["_embedding"], vars(b)["_embedding"]
    if not (first or second):
        return 0.0
    if not (first and second and np.array_equal(first.matrix, second.matrix)):
        raise ValueError("the two results have different bases. Project one onto the other's.")
    if (origin := first.point_of(second.origin)) is None:
        raise ValueError("the two results' settings differ by more than the shapes of their basis")
    return origin if a.scales is None else origin / a.scales


def _padded_draws(result: HessianResult, unit: float) -> tuple[Array, Array]:
    """Error draws with an allowance for bias in the soft modes.

    The fit's errors nearly cancel along those, because it samples them far out. But that is also
    where its model is worst, so each entry's error is added again, uncorrelated.
    """
    errors, slopes = error_draws(result)
    noise = entry_noise(np.random.default_rng(0), len(errors), np.asarray(result.stderr))
    return (errors + noise) / unit, slopes / unit


def _stderr(draws: list[Array]) -> Array:
    """Of a difference, from each side's draws. Those share random numbers, so are not paired."""
    return np.sqrt(sum(np.square(part).mean(axis=0) for part in draws)) + 1e-150


def _p_value(differences: Array, draws: list[Array]) -> float:
    """The chance of so much difference, whether it is spread over all entries or lies in one."""
    if not (count := len(differences)):
        return 1.0
    stderr = _stderr(draws)
    scores = differences / stderr
    # Correlated entries count as fewer (Satterthwaite). Distinct draws estimate tr(R²) fairly.
    sides = [part / stderr for part in draws]
    overlap = sum(
        np.square(a @ b.T)[~np.eye(len(a), len(b), dtype=bool)].mean() for a in sides for b in sides
    )
    spread = fdtrc(np.clip(count**2 / (overlap + 1e-300), 1, count), _FREEDOM, np.mean(scores**2))
    single = 2 * count * stdtr(_FREEDOM, -np.abs(scores).max())
    return float(min(1, 2 * spread, 2 * single))


def _angles(first: Array, second: Array, count: int) -> Array:
    overlaps = first[:, :count].T @ second[:, :count]
    cosines = [np.linalg.svd(overlaps[:k, :k], compute_uv=False)[-1] for k in range(1, count + 1)]
    return np.degrees(np.arccos(np.minimum(cosines, 1)))


def _unwound(move: Array, matrix: Array, period: Array) -> Array:
    """The move, with whole turns added so that it costs least.

    The shortest arcs will not do: they cut a harmless ramp of phase into costly steps. So this
    takes the controls one by one, the best foreseen first, each in the turn nearest to what those
    before it foretell.
    """
    direct = shortest_arc(move, period)
    if not (period.any() and matrix.any()):
        return direct
    stiffness = np.diag(matrix) + 1e-3 * np.diag(matrix).max()
    covariance = np.linalg.inv(matrix + 1e-4 * np.diag(stiffness))
    found, left = np.zeros(len(move)), np.ones(len(move), bool)
    while left.any():
        i = np.where(left, np.diag(covariance) * (period > 0), np.inf).argmin()
        gain = covariance[i] / covariance[i, i]
        found += gain * shortest_arc(move[i] - found[i], period[i])
        covariance = covariance - np.outer(gain, covariance[i])
        left[i] = False
    return min(direct, found, key=lambda step: float(step @ matrix @ step))
