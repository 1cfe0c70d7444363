"""What is recorded of each generation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from focal_orch._shots import START
from focal_orch._space import Array
from focal_orch.hessian._display import measured
from focal_orch.hessian._matrices import rms

_FEWEST_FOR_AN_ERROR = 5  # The spread of fewer shots is often several times too small.


@dataclass(frozen=True, eq=False)
class Generation:
    """One finished batch of shots. Steps are in control units."""

    generation: int
    stage: str
    """Such as ``"start"``, ``"home"``, ``"climb"``, ``"survey"`` or ``"final"``."""
    evaluations: int
    """How many the search had used by the end of this generation."""
    mean: Array
    sigma: float
    spectrum: Array
    """Eigenvalues of the covariance, largest first; shots are drawn from σ² times it."""
    condition: float
    practical_step: float
    """The expected move of the mean, σ √(tr C / μ_eff); off the climb, the typical step."""
    step_low: float
    step_high: float
    real_step: float
    """How far the mean moved."""
    yield_mean: float
    yield_std: float
    yield_best: float
    error: float
    """The Hessian's relative uncertainty so far; NaN until a survey has one."""


def recorded(stage: str, values: Array, sign: int, fields: dict[str, Any]) -> Generation:
    """With the yields of these values. `sign` turns them into losses."""
    good = values[np.isfinite(values)] if np.isfinite(values).any() else np.array([np.nan])
    yields: dict[str, Any] = {"error": np.nan}
    yields |= {"yield_mean": float(good.mean()), "yield_std": float(rms(good - good.mean()))}
    yields["yield_best"] = float(sign * np.min(sign * good))
    return Generation(stage=stage, **yields | fields)


def describe(
    mean: Array, sigma: float, variances: Array, mu_eff: float = 1.0, real_step: float = 0.0
) -> dict[str, float | Array]:
    """The fields of a generation that describe its distribution (eq:pstepm and its bounds)."""
    n, step = len(mean), sigma / np.sqrt(mu_eff)
    return {
        "mean": mean.copy(),
        "sigma": float(sigma),
        "spectrum": np.sort(variances)[::-1],
        "condition": float(variances.max() / variances.min()),
        "practical_step": float(step * np.sqrt(variances.sum())),
        "step_low": float(step * np.sqrt(n * variances.min())),
        "step_high": float(step * np.sqrt(n * variances.max())),
        "real_step": float(real_step),
    }


def signal_before(batches: Mapping[str, Array], unit: str) -> tuple[str, float, float, str]:
    """From the generations' columns: the stage that read the start, its mean, error and text."""
    # A resume that finds the optimum moved measures a new start.
    first = np.flatnonzero(np.asarray(batches["stage"]) == START).max(initial=0)
    count = np.diff(batches["evaluations"], prepend=0)[first]
    stderr = batches["yield_std"][first] / np.sqrt(max(1, count - 1))
    mean = float(batches["yield_mean"][first])
    text = measured(mean, stderr) + unit
    if count < _FEWEST_FOR_AN_ERROR:
        text = f"{measured(mean, 0)}{unit} (from {count} shot{'s' * int(count > 1)})"
    return batches["stage"][first], mean, float(stderr), text


def learning_rate(evaluations: Sequence[float], conditions: Sequence[float]) -> float:
    """The paper's learning rate: the slope of log10 √cond(C) against evaluations."""
    if len(evaluations) < 2:
        return np.nan
    return float(np.polyfit(evaluations, np.log10(conditions) / 2, 1)[0])
