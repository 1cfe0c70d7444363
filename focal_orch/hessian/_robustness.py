"""What errors of the controls cost, and how large they may be."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._space import Array

from ._matrices import rms
from ._result import HessianResult

_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tolerances:
    """Errors of the controls that cost an allowed loss, in control units.

    Each has three numbers: the estimate, and the low and high ends of its range at two standard
    errors. Infinity means that no error is known to cost that much.
    """

    loss: float
    controls: Array
    """n × 3: the offset of one control alone."""
    modes: Array
    """n × 3: the offset along one eigenvector alone, stiffest first."""
    jitter: Array
    """The RMS of independent noise on all controls at once."""

    def __repr__(self) -> str:
        def row(name: str, numbers: Array) -> str:
            return "  {:<20}{:<10.3g}({:.3g} to {:.3g})".format(name, *numbers)

        tightest = np.argsort(self.controls[:, 0], kind="stable")[:_SHOWN]
        return "\n".join(
            [
                f"The tightest tolerances for a loss of {self.loss:.3g}, with their ranges:",
                row("RMS on all controls", self.jitter),
                *(row(f"control {i}", self.controls[i]) for i in tightest),
                *(row(f"mode {i}", mode) for i, mode in enumerate(self.modes[:_SHOWN], 1)),
            ]
        )


def expected_loss(result: HessianResult, noise: ArrayLike) -> tuple[float, float]:
    """The mean loss of signal that noise on the controls causes, and its standard error.

    `noise` is the RMS of independent errors, as one number or one per control, or else their
    covariance matrix. The loss is tr(H Σ) / 2, so it holds while the top is a parabola.
    """
    errors = error_draws(result)[0]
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

    def offsets(curvature: Array, stderr: Array | None) -> Array:
        ends = np.asarray(curvature)[..., None] + np.asarray(stderr)[..., None] * [0, 2, -2]
        return np.sqrt(np.divide(2 * loss, ends, out=np.full_like(ends, np.inf), where=ends > 0))

    controls = offsets(np.diag(result.matrix), rms(np.einsum("kii->ki", errors)))
    # Half a turn is as wrong as a periodic control can be.
    controls[controls > np.where(result.period > 0, result.period / 2, np.inf)[:, None]] = np.inf
    modes = offsets(result.eigenvalues, result.eigenvalue_stderr)
    if result.noise_floor is not None:
        modes[result.eigenvalues <= result.noise_floor, 2] = np.inf
    jitter = offsets(np.trace(result.matrix), rms(np.einsum("kii->k", errors)))
    return Tolerances(loss=float(loss), controls=controls, modes=modes, jitter=jitter)


def check_fitted(result: HessianResult) -> None:
    """Refuse what has no scale or no error bars."""
    if not isinstance(result, HessianResult):
        raise TypeError(f"expected a HessianResult, as recover_hessian gives, not {result!r:.60}")
    if result.method != "fit":
        raise ValueError(
            "a covariance estimate has no scale and no error bars. Run a survey, and use its fit."
        )
    if not np.isfinite(np.asarray(result.stderr, float)).all():
        raise ValueError("this survey had too few shots to fit a Hessian. Extend the run.")


def error_draws(result: HessianResult) -> tuple[Array, Array]:
    """Draws of the errors of the matrix, and of the gradient at the optimum."""
    check_fitted(result)
    of_matrix, of_gradient = result._matrix_errors, result._gradient_errors  # noqa: SLF001
    if of_matrix is None or of_gradient is None:
        raise ValueError(
            "this copy of the result lacks the correlations of its errors. Get it from "
            "recover_hessian(run)."
        )
    return of_matrix, of_gradient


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
