"""From the estimates of one survey or several to a result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import Shots
from focal_orch._space import Array, Space
from focal_orch.hessian._figures import judged
from focal_orch.hessian._matrices import magnitude, relative_error, rms
from focal_orch.hessian._modes import figures_of, modes_of, rank_of
from focal_orch.hessian._result import HessianResult

from . import _verdict
from ._advice import unresolved
from ._model import Finding
from ._sample import fewest_shots
from ._terms._memory import Backlash
from ._uncertainty import Estimate
from ._windows import fewest_in_window, fit_search

_MAX_SHOWN = 2000  # held-out shots that a result keeps
_FEW_SHOTS = 100  # With fewer, finding no curvature may be for want of shots.
_NAMED_SHARE = 0.08  # of the matrix, for a form to be named in `structure`
_FLAT_SHARE = 0.02  # of a control's variance in the survey
_FORMS = {"couplings": "low rank", "leading": "low rank", "flat": "dense"}


def most_shots(n: int) -> int:
    """That one fit takes. Longer surveys are fitted in parts, which bounds the memory."""
    return max(50_000, 200 * n)


def fit_surveys(
    surveys: Sequence[tuple[Shots, Space]],
    maximize: bool,
    fit: Callable[..., Estimate | None] = fit_search,
) -> HessianResult:
    """The Hessian from one run's shots, or from several runs'; the last gives the optimum."""
    last_shots, space = surveys[-1]
    n, used, unfitted = len(space.unit), 0, 0
    last: Estimate | None = None
    parts = []  # each fit's matrix and errors, in the signal's and the controls' own units
    verdicts: dict[int, list[Finding]] = {}  # each survey's, by its last part
    for k, (shots, its_space) in enumerate(surveys):
        for part in _split(shots, most_shots(n)):
            count = int((part.about_top & np.isfinite(part.values)).sum())
            used += count
            if found := fit(part, its_space, -1 if maximize else 1, final=True):
                last, verdicts[k] = found, list(_verdict.findings(found))
                unit = abs(found.sample.scale) / np.outer(its_space.unit, its_space.unit)
                parts.append((unit * found.matrix, unit * found.errors))
            else:
                unfitted += count
    common: dict[str, Any] = {"evaluations": used, "maximize": maximize, "period": space.period}
    if last is None:
        return _nothing(last_shots, common)

    # Neither the weights nor the rank may depend on the units, so those go by the intervals.
    sample, surface = last.sample, last.solution.surface
    intervals = np.outer(sample.space.unit, sample.space.unit)
    matrices, draws = (np.array(column) for column in zip(*parts, strict=True))
    common_unit = intervals / magnitude(matrices * intervals)
    variances = np.square(draws * common_unit).sum(axis=(2, 3)).mean(axis=1) + 1e-300
    weights = (1 / variances) / (1 / variances).sum()
    matrix, errors = np.tensordot(weights, matrices, 1), np.tensordot(weights, draws, 1)
    matrix = (matrix + matrix.T) / 2
    rank, negative = _inertia(matrix * intervals, errors * intervals)

    findings = _together(verdicts, len(surveys))
    if negative:
        findings.insert(0, _verdict.saddle(sample.foreign))
    elif not rank and not any(finding.code == "not_quadratic" for finding in findings):
        findings.insert(0, _verdict.NO_CURVATURE)
    worst = max(relative_error(matrix * unit, errors * unit) for unit in (1, intervals))
    if worst > _verdict.MAX_ERROR and (rank or used < max(n * n, _FEW_SHOTS)):
        if used < fewest_in_window(n) and not sample.foreign:  # What such a fit says is chance.
            findings = [finding for finding in findings if finding.code in ("stalled", "penalty")]
        findings.append(_verdict.too_few(used, n, worst))
    elif sample.windowed and not sample.foreign and unresolved(last):
        findings.append(_verdict.UNRESOLVED)
    if unfitted:
        text = f"A survey of {unfitted:,} shots was too short or too odd to fit, and is left out."
        findings.append(Finding("left_out", f"{text} Extend it, or pool the runs without it."))
    if len(surveys) > 1:
        findings += _disagreement(matrices * common_unit, variances)
    shown = np.flatnonzero(sample.held_out)[-_MAX_SHOWN:]
    result = HessianResult(
        method="fit",
        **figures_of(matrix, errors),
        rank=rank,
        optimum=last.optimum,
        optimum_stderr=_optimum_stderr(last),
        signal=sample.scale * last.top,
        signal_stderr=float(abs(sample.scale) * rms(last.top_errors)),
        trusted=False,
        warnings=(),
        structure=_structure(last, rank),
        link=surface.link.describe(surface.size),
        predicted=sample.scale * last.unseen.fitted.predicted[shown],
        measured=sample.shots.values[sample.rows[shown]],
        _backlash=Backlash().play(sample, last.solution),
        _gradient_errors=abs(sample.scale) * last.gradient_errors / sample.space.unit,
        **common,
    )
    return judged(result, findings)


def _split(shots: Shots, most: int) -> Iterator[Shots]:
    """Parts with equal shares of the survey. The first has the shots before it too, if they fit."""
    survey = np.flatnonzero(shots.about_top)
    if len(survey) <= most and len(shots) <= most * 5 // 4:
        yield shots
        return
    for k, rows in enumerate(np.array_split(survey, -(-len(survey) // most))):
        yield shots[max(0, rows[-1] + 1 - most * 5 // 4) if k == 0 else rows[0] : rows[-1] + 1]


def _inertia(matrix: Array, errors: Array) -> tuple[int, bool]:
    """The rank, and whether any curvature is clearly negative."""
    modes = modes_of(matrix, errors)
    values, floor = modes["eigenvalues"], modes["noise_floor"]
    along = rms(((errors @ modes["eigenvectors"]) * modes["eigenvectors"]).sum(axis=1))
    bulk = 2 * floor * np.sqrt(len(values) / np.arange(len(values), 0, -1))
    negative = -values > np.maximum(np.maximum(6 * along, bulk), 0.02 * values[0])
    return rank_of(modes), bool(negative.any())


def _optimum_stderr(found: Estimate) -> Array:
    """Infinite for a control that a flat mode moves, as the optimum may lie anywhere along that."""
    values, basis = found.solution.resolution.modes(found.solution.surface.matrix)
    parts = np.square(basis)
    flat = parts @ (values < found.solution.resolution.curvature) > _FLAT_SHARE * parts.sum(axis=1)
    # What biases the matrix tilts the slope too, by as large a share over the survey's width.
    tilt = found.solution.bias * np.sqrt(parts.sum(axis=1) / len(parts)) / 3
    errors = np.hypot(rms(found.optimum_errors), tilt) * found.sample.space.unit
    return np.select([found.held, flat], [0, np.inf], errors)


def _structure(found: Estimate, rank: int) -> str:
    """The forms that make up the matrix, in words."""
    solution, n = found.solution, len(found.matrix)
    if "dense" in solution.matrices:
        return "low rank" if n >= 8 and 0 < rank <= n // 2 else "dense"
    if solution.freedom["couplings"] > n * n / 4:
        return "dense"
    parts: dict[str, Array] = {}
    for name, matrix in solution.matrices.items():
        form = _FORMS.get(first := name.split()[0], first)
        parts[form] = parts.get(form, 0) + matrix
    least = _NAMED_SHARE * np.linalg.norm(solution.surface.matrix)
    forms = [form for form, part in parts.items() if np.linalg.norm(part) > least]
    return " + ".join(forms) or "dense"


def _together(verdicts: dict[int, list[Finding]], runs: int) -> list[Finding]:
    """Each finding once. A fault of any run is one of the pool, and names that run."""
    found: dict[tuple[str, int], Finding] = {}
    for k, verdict in verdicts.items():
        for one in verdict:
            named = replace(one, text=f"Run {k + 1} of {runs}: {one.text}")
            found[one.code, k * one.fault] = named if one.fault and runs > 1 else one
    return list(found.values())


def _disagreement(matrices: Array, variances: Array) -> Iterator[Finding]:
    gaps = np.array([np.square(matrices - one).sum(axis=(1, 2)) for one in matrices])
    worst = np.sqrt(gaps / np.add.outer(variances, variances)).max()
    if worst > 1.5 + 3 / len(matrices[0]):
        yield Finding(
            "runs_differ",
            f"The pooled surveys differ by {worst:.1f} times their errors, so the experiment "
            "changed between them. Recover them one at a time.",
        )


def _nothing(shots: Shots, common: dict[str, Any]) -> HessianResult:
    n = shots.points.shape[1]
    centre = shots[shots.stages == "reference"]
    values = centre.values[np.isfinite(centre.values)]
    readings = shots.values[shots.surveyed & np.isfinite(shots.values)]
    level = len(readings) >= fewest_shots(n) and not np.ptp(readings)
    cause = _verdict.NO_CURVATURE if level else _verdict.too_few(common["evaluations"], n, np.inf)
    signal = float(np.median(values)) if len(values) else np.nan
    middle = centre.points[-1] if len(centre) else shots.points[-1]
    return judged(unmeasured(middle, signal=signal, **common), [cause])


def unmeasured(optimum: Array, **fields: Any) -> HessianResult:
    """The result of shots that could not be fitted."""
    n = len(optimum)
    return HessianResult(
        method="fit",
        matrix=np.zeros((n, n)),
        stderr=np.full((n, n), np.inf),
        eigenvalues=np.zeros(n),
        eigenvalue_stderr=np.full(n, np.inf),
        eigenvectors=np.eye(n),
        rank=0,
        optimum=optimum,
        optimum_stderr=np.full(n, np.inf),
        trusted=False,
        warnings=(),
        error=np.inf,
        **fields,
    )
