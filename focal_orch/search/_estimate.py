"""A result from shots alone, for a live search and a stored one alike."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from focal_orch._shots import ASIDES, GLANCE, HOME, WARM, Shots
from focal_orch.hessian import Finding
from focal_orch.hessian._coordinates import carried
from focal_orch.hessian._covariance import CAVEAT, invert
from focal_orch.hessian._figures import judged
from focal_orch.hessian._matrices import spectrum
from focal_orch.hessian._result import HessianResult

from ._checks import before_final, since_moved
from ._cma import Strategy
from ._ending import as_checked, for_goal, safe_optimum
from ._fitting import fit_without_narrow, with_second_opinion
from ._generation import learning_rate
from ._settings import Settings
from ._stage import Progress, Region
from ._stages._focus import with_rough_hessian
from ._stages._probe import FirstLadder

UNBOUNDED = (
    "With periodic='unbounded' the phases wander over many turns, so the correlations that the "
    "climb learns are not physical. Use periodic='wrap'."
)


def first_region(settings: Settings) -> Region:
    return Region(settings.x0, settings.space.unit, np.diag(settings.sigma0))


def climb_region(settings: Settings, shots: Shots) -> Region:
    """Where the first climb began. The ladder before it goes by its own shots alone."""
    shots = shots[~np.isin(shots.stages, [*ASIDES, WARM, GLANCE])]
    ladder = shots[: np.argmin(np.append(shots.stages == FirstLadder.name, False))]
    return FirstLadder().leave(Progress(settings, ladder, first_region(settings), 0, 0))


def replay_climb(settings: Settings, shots: Shots) -> tuple[Strategy, float]:
    """The first climb after its last whole generation, and its learning rate."""
    rows = np.flatnonzero(shots.stages == "climb")
    region = climb_region(settings, shots[: rows[0] if len(rows) else 0])
    climb = Strategy(settings, region.centre, region.widths)
    if not len(rows):  # Few controls have no climb, and their shots stand in for its last cloud.
        late = shots[shots.about_top]
        climb.resemble(late.points[len(late) // 3 :], late.values[len(late) // 3 :])
    else:  # A climb after another ladder, or in a run that was taken over, began afresh.
        later = ~np.isin(shots.stages[rows[0] :], ["climb", "sweep", *ASIDES])
        rows = rows[rows < rows[0] + np.argmax(np.append(later, True))]
    used, conditions = [], []
    for batch in np.split(rows, np.flatnonzero(np.diff(shots.generations[rows])) + 1):
        if len(batch) >= settings.population:
            conditions.append(climb.update(shots.points[batch], shots.values[batch])["condition"])
            used.append(batch[-1] + 1)
    return climb, learning_rate(used, conditions)


def estimate(
    settings: Settings,
    shots: Shots,
    method: str | None = None,
    *,
    regularization: str = "relative",
    epsilon: float | None = None,
    known: tuple[int, HessianResult] | None = None,
) -> HessianResult:
    """The fit where there is a survey, or the paper's estimate. One may be `known` already."""
    if method not in (None, "fit", "covariance"):
        raise ValueError(f"method must be 'fit' or 'covariance', not {method!r}")
    survey = _has_fit(settings.reduced, shots)
    if method == "fit" and not survey:
        raise ValueError("these shots hold no survey to fit; use method='covariance'")
    if method == "covariance" and settings.survey == 1:
        raise ValueError("a survey on its own has no climb, so no covariance; use method='fit'")
    given, shots, settings = settings, settings.coordinates.shots(shots), settings.reduced
    climb, rate = replay_climb(settings, shots)
    if method == "covariance" or not survey:
        result = _from_covariance(climb, shots, regularization, epsilon)
        result = safe_optimum(with_rough_hessian(result, settings, shots), settings, shots)
    else:
        before = shots[: before_final(shots)]
        result = known[1] if known and known[0] == len(before) else fitted(settings, before)
        result = with_second_opinion(result, settings, shots[since_moved(shots) :])
    if method != "covariance" and settings.survey != 0:
        result = as_checked(result, settings, shots)
    result = for_goal(judged(result, [*result.findings, *_notes(shots, climb)]), settings, shots)
    return _in_users_terms(replace(result, evaluations=len(shots), learning_rate=rate), given)


def fitted(settings: Settings, shots: Shots) -> HessianResult:
    """In the search's coordinates, from the shots that are of today's peak."""
    if not _has_fit(settings, shots):
        result = _from_covariance(replay_climb(settings, shots)[0], shots, "relative", None)
        return safe_optimum(result, settings, shots)
    return safe_optimum(fit_without_narrow([(settings, shots)]), settings, shots)


def _has_fit(settings: Settings, shots: Shots) -> bool:
    opening = len(shots) and np.isin(shots.stages, ["scale", WARM, *ASIDES]).all()
    no_climb = settings.homes and (settings.regime.few or settings.prior is not None)
    return bool(shots.about_top.any() or (opening and no_climb))


def _notes(shots: Shots, climb: Strategy) -> Iterator[Finding]:
    if shots[: (moved := since_moved(shots))].about_top.any():
        text = f"The optimum had moved when the run was resumed, so the first {moved:,} shots are"
        yield Finding("moved", f"{text} left out, and the search began again.", fault=False)
    if bad := int((np.isnan(shots.values) & ~shots.beyond).sum()):
        text = f"{bad:,} of {len(shots):,} readings were bad, and were left out."
        yield Finding("bad_readings", text, fault=False)
    if beyond := int(shots.beyond.sum()):
        text = f"{beyond:,} of {len(shots):,} shots broke the limits, and were left out."
        yield Finding("beyond_limits", text, fault=False)
    if climb.repairs and climb.updates:
        text = "The climb's covariance became singular or left the range of floating point, and was"
        text += f" repaired in {climb.repairs:,} generations. A lower c_cov avoids that."
        yield Finding("repaired", text, fault=False)


def pool(runs: Sequence[tuple[Settings, Shots]]) -> HessianResult:
    """One fit from the surveys of several runs on the same experiment, the latest last."""
    if len({(len(settings.x0), settings.maximize) for settings, _ in runs}) != 1:
        raise ValueError("pooled runs must have the same number of controls, and the same maximize")
    last, used = runs[-1][0], sum(len(shots) for _, shots in runs)
    if any((s.free != last.free).any() or s.log != last.log for s, _ in runs):
        raise ValueError("pooled runs must hold the same controls, and have the same log")
    if len({s.basis and (s.basis.matrix.tobytes(), s.real.x0.tobytes()) for s, _ in runs}) > 1:
        raise ValueError("pooled runs must have the same basis, and with one the same x0")
    parts = [(settings.reduced, settings.coordinates.shots(shots)) for settings, shots in runs]
    if not all(shots[since_moved(shots) :].about_top.any() for _, shots in parts):
        raise ValueError("only runs with a survey can be pooled")
    result = safe_optimum(fit_without_narrow(parts), *parts[-1])
    return _in_users_terms(replace(result, evaluations=used), last)


def _in_users_terms(result: HessianResult, settings: Settings) -> HessianResult:
    if settings.log or not settings.free.all():
        result = carried(result, settings.coordinates)
    if settings.basis and (note := settings.basis.note):
        result = judged(result, [*result.findings, Finding("poor_basis", note, fault=False)])
    return of_run(result, settings, {"settings": settings.to_json()})


def of_run(result: HessianResult, settings: Settings, entry: Mapping[str, Any]) -> HessianResult:
    """With what its run's settings and stored `entry` say."""
    way = settings.embedding if settings.basis else None
    way = way and replace(way, space=replace(way.space, allowed=None))  # so that it can be copied
    return replace(result, names=settings.names, units=settings.units, _run=entry, _embedding=way)


def _from_covariance(
    climb: Strategy, shots: Shots, regularization: str, epsilon: float | None
) -> HessianResult:
    settings = climb.settings
    axes = climb.axes if climb.full else np.eye(len(climb.mean))
    matrix, warnings = invert(climb.variances, axes, regularization, epsilon)
    matrix = matrix / np.outer(climb.scale, climb.scale)
    matrix = (matrix + matrix.T) / 2
    if settings.periodic == "unbounded":
        warnings.append(Finding("unbounded", UNBOUNDED, fault=False))
    if settings.survey != 0 and not shots.about_top.any():
        text = "The shots end before the survey began. Give the run a larger budget."
        warnings.append(Finding("no_survey", text))
    last = shots.values[np.isin(shots.stages, ["climb", HOME]) & np.isfinite(shots.values)]
    eigenvalues, eigenvectors = spectrum(matrix)
    result = HessianResult(
        method="covariance",
        matrix=matrix,
        eigenvalues=eigenvalues,
        eigenvectors=eigenvectors,
        rank=0,
        optimum=settings.space.confine(climb.mean),
        signal=float(np.median(last[-3 * settings.population :])) if len(last) else np.nan,
        trusted=False,
        warnings=(),
        structure={"full": "dense", "sep": "diagonal", "iso": "isotropic"}[settings.kernel],
        evaluations=len(shots),
        maximize=settings.maximize,
        period=settings.space.period,
    )
    return judged(result, [CAVEAT, *warnings])
