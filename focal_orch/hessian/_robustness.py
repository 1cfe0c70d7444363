"""What errors of the controls cost, and how large they may be."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._keywords import Controls
from focal_orch._space import Array

from . import _controls
from ._dispersion import dispersion_offsets
from ._display import Table
from ._draws import is_fitted, kept_draws
from ._matrices import rms
from ._result import HessianResult

_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tolerances:
    """Errors of the controls that cost an allowed loss, in control units.

    Each has three numbers: the estimate, and the low and high ends of its range at two standard
    errors. Infinity means that no error is known to cost that much. A held control has NaN.
    """

    loss: float
    controls: Array
    """n × 3: the offset of one control alone."""
    modes: Array
    """n × 3: the offset along one eigenvector alone, stiffest first."""
    jitter: Array
    """The RMS of independent noise on all controls at once."""
    gdd: Array | None = None
    """For a calibrated pulse shaper: the group-delay dispersion alone, in fs²."""
    tod: Array | None = None
    """Likewise the third-order dispersion, in fs³."""
    names: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        def row(name: str, numbers: Array, unit: str) -> tuple[str, ...]:
            best, low, high = (f"{float(f'{number:.3g}'):g}" for number in numbers)
            return name, best, unit, f"({low} to {high})"

        label = Controls(len(self.controls), self.names).label
        units, moved = self.units or ("",) * len(self.controls), ~np.isnan(self.controls[:, 0])
        shared = {units[i] for i in np.flatnonzero(moved)}
        # Across units nothing is tighter than anything else, and no sum has a meaning.
        mixed, unit = len(shared) > 1, min(shared, default="")
        tightest = np.argsort(self.controls[:, 0], kind="stable")[: min(_SHOWN, moved.sum())]
        shown = np.flatnonzero(moved) if mixed else tightest
        rows = [row(label(i), self.controls[i], units[i]) for i in shown]
        if not mixed:
            rows.insert(0, row("RMS on all controls", self.jitter, unit))
            rows += [row(f"mode {i + 1}", self.modes[i], unit) for i in range(len(shown))]
        if self.gdd is not None and self.tod is not None:
            rows += [row("GDD", self.gdd, "fs²"), row("TOD", self.tod, "fs³")]
        which = "The tolerances" if mixed else "The tightest tolerances"
        return Table(f"{which} for a loss of {self.loss:.3g}, with their ranges", rows).text()


def expected_loss(
    result: HessianResult, noise: ArrayLike | Mapping[str, float]
) -> tuple[float, float]:
    """The mean loss of signal that noise on the controls causes, and its standard error.

    `noise` is the RMS of independent errors, as one number or one per control or by name, or else
    their covariance matrix. The loss is tr(H Σ) / 2, so it holds while the top is a parabola.
    """
    errors = error_draws(result)[0]
    if isinstance(noise, Mapping):
        noise = _controls.named(result).numbers("noise", noise, 0)
    covariance = _covariance(noise, len(result.matrix))
    doubt = rms(np.tensordot(errors, covariance, 2))
    return float(np.vdot(result.matrix, covariance) / 2), float(doubt / 2)


def tolerances(result: HessianResult, loss: float) -> Tolerances:
    """How far each control, each mode, and all controls at once may err for a `loss` of signal.

    `loss` is in signal units: ``0.01 * result.signal`` allows 1% of a peak.
    """
    errors = error_draws(result)[0]
    if isinstance(loss, bool) or not (isinstance(loss, Real) and 0 < float(loss) < np.inf):
        raise ValueError(f"loss must be a positive number, in signal units, not {loss!r}")

    modes = _controls.offsets(result.eigenvalues, result.eigenvalue_stderr, loss)
    if result.noise_floor is not None:
        modes[result.eigenvalues <= result.noise_floor, 2] = np.inf
    dispersion, units = dispersion_offsets(result, loss), _controls.units_of(result)
    return Tolerances(
        loss=float(loss),
        controls=_controls.control_offsets(result, loss),
        modes=modes,
        jitter=_controls.offsets(np.trace(result.matrix), rms(np.einsum("kii->k", errors)), loss),
        gdd=None if dispersion is None else dispersion[0],
        tod=None if dispersion is None else dispersion[1],
        names=result.names,
        units=units if any(units) else None,
    )


def check_fitted(result: HessianResult) -> None:
    """Refuse what has no scale or no error bars."""
    if not isinstance(result, HessianResult):
        raise TypeError(f"expected a HessianResult, as recover_hessian gives, not {result!r:.60}")
    if result.method != "fit":
        raise ValueError(
            "a covariance estimate has no scale and no error bars. Run a survey, and use its fit."
        )
    if not is_fitted(result):
        raise ValueError("this survey had too few shots to fit a Hessian. Extend the run.")


def error_draws(result: HessianResult) -> tuple[Array, Array]:
    """Draws of the errors of the matrix, and of the gradient at the optimum."""
    check_fitted(result)
    if (kept := kept_draws(result)) is None:
        raise ValueError(
            "this copy of the result lacks the correlations of its errors. Get it from "
            "recover_hessian(run)."
        )
    return kept


def _covariance(noise: ArrayLike, n: int) -> Array:
    wanted = f"noise must be one RMS, one for each of {n} controls, or their covariance matrix"
    try:
        given = np.asarray(noise, float)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {noise!r:.60}") from None
    if given.shape not in ((), (n,), (n, n)):
        raise ValueError(f"{wanted}, and has the shape {given.shape}")
    if not np.isfinite(given).all() or (given.ndim < 2 and np.any(given < 0)):
        raise ValueError("noise must be finite and not negative")
    if given.ndim < 2:
        return np.eye(n) * given**2
    slack = 1e-9 * np.abs(given).max()
    if np.abs(given - given.T).max() > slack or np.linalg.eigvalsh(given)[0] < -n * slack:
        raise ValueError("a covariance matrix must be symmetric, with no negative eigenvalue")
    return given
