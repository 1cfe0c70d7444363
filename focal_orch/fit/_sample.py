"""The shots that a fit takes, in its own units, and what they show before any model."""

from dataclasses import dataclass, replace

import numpy as np

from focal_orch._regime import Regime, regime
from focal_orch._shots import HELD_OUT, Shots, timeline
from focal_orch._space import Array, Space

MEDIAN_SQUARE = 0.455  # of a standard normal
HELD_OUT_EVERY = 10  # as in tenfold cross-validation
_RECENT_SHARE = 0.25  # of the survey: its last round, which sets all that is called typical
_FARTHEST = 12  # times the recent shots' squared radius. Other stages' shots count within that.
_FEWEST_TIES = 8
OVERLOAD = 1e6  # times the readings' spread. An instrument's code, such as 9.9e37, lies beyond.


@dataclass(frozen=True, eq=False)
class Sample:
    """Steps are in units of the intervals, and the loss in units of its spread.

    What a shot leaves behind affects the next, fitted or not, so `shots` and `all_loss` keep the
    whole sequence. The other arrays have one entry for each of `rows`.
    """

    shots: Shots
    space: Space
    all_loss: Array
    scale: float  # the signal that a loss of 1 stands for; negative when maximising
    origin: Array  # the survey's last centre
    time: Array  # of each of `shots`, and how many long waits came before it
    waits: Array
    rows: Array
    steps: Array  # from the origin
    recent: Array
    quantum: float  # the step between readings, where they come in steps
    repeatability: float  # the scatter from one reference shot to the next
    wander: float  # the range of the reference shots on one centre
    penalty: float | None  # the reading that stood for a failed shot
    windowed: bool = False  # whether they were picked by their readings, and have no references
    foreign: bool = False  # whether someone else chose them, so that no run can be extended

    @property
    def regime(self) -> Regime:
        return regime(len(self.origin))

    @property
    def loss(self) -> Array:
        return self.all_loss[self.rows]

    @property
    def surveyed(self) -> Array:
        return self.shots.surveyed[self.rows]

    @property
    def held_out(self) -> Array:
        """The shots that a final fit predicts before it sees them."""
        return self.shots.roles[self.rows] == HELD_OUT

    def of(self, stage: str) -> Array:
        return self.shots.stages[self.rows] == stage

    def batches(self) -> list[Array]:
        edges = np.flatnonzero(np.diff(self.shots.generations[self.rows])) + 1
        return np.split(np.arange(len(self.rows)), edges)


def fewest_shots(n: int) -> int:
    return 5 * n + 15


def take_sample(shots: Shots, space: Space, sign: int) -> Sample | None:
    """The survey's good shots, and any others near it. None if there are too few, or all alike."""
    n = len(space.unit)
    penalty = find_penalty(shots, sign)
    good = np.isfinite(shots.values) & (shots.values != penalty)
    survey = np.flatnonzero(good & (shots.stages == "survey"))
    if len(survey) < fewest_shots(n) or not np.ptp(shots.values[survey]):
        return None
    shots = _on_whole_numbers(shots, survey)
    latest = survey[-max(int(_RECENT_SHARE * len(survey)), 8 * n + 20) :]
    low, middle, high = np.quantile(shots.values[latest], [0.1, 0.5, 0.9])
    spread = float(high - low or np.ptp(shots.values[survey]))
    good &= np.abs(shots.values - middle) < OVERLOAD * spread
    loss = np.where(good, shots.values, np.nan) / (sign * spread)

    references = np.flatnonzero(shots.stages == "reference")
    origin = shots.points[references[-1]] if len(references) else shots.points[latest].mean(axis=0)
    steps = _unwrapped(shots, references, origin, space)
    near = _within_reach(steps, latest) if regime(n).motors else False
    rows = np.flatnonzero(good & (shots.surveyed | near))
    references = references[good[references]]
    return Sample(
        shots,
        space,
        loss,
        sign * spread,
        origin,
        *timeline(shots.times, shots.runs),
        rows,
        steps[rows],
        np.isin(rows, latest),
        _quantum(loss[latest[good[latest]]]),
        *_steadiness(loss[references], shots.points[references]),
        penalty,
    )


def find_penalty(shots: Shots, sign: int) -> float | None:
    """A poor reading that recurs exactly, among readings that otherwise do not."""
    values = shots.values[np.isfinite(shots.values) & (shots.stages == "survey")]
    distinct, counts = np.unique(sign * values, return_counts=True)
    if len(distinct) < 10:
        return None
    second, first = np.argsort(counts)[-2:]
    recurs = counts[first] >= 3 * counts[second] and len(distinct) > 0.8 * (
        len(values) - counts[first]
    )
    return float(sign * distinct[first]) if recurs and first >= 0.9 * len(distinct) - 1 else None


def _on_whole_numbers(shots: Shots, survey: Array) -> Shots:
    """Where the controls really were, if points that round alike always read exactly alike."""
    values = shots.values[survey]
    if len(np.unique(values)) > len(values) - _FEWEST_TIES:
        return shots
    for shift in 0, 0.5:  # to the nearest, or down
        points = np.rint(shots.points - shift) + shift
        _, first, cell = np.unique(points[survey], axis=0, return_index=True, return_inverse=True)
        if len(first) <= len(values) - _FEWEST_TIES and np.array_equal(values[first][cell], values):
            return replace(shots, points=points)
    return shots


def _unwrapped(shots: Shots, references: Array, origin: Array, space: Space) -> Array:
    """Steps from the origin, along the path that the survey took and not the shortest way.

    Phases that drifted together must not come apart where one of them passes half a turn.
    """
    if not (space.periodic.any() and len(references)):
        return space.steps(shots.points, origin) / space.unit
    centres = np.vstack([shots.points[references], origin])
    away = np.cumsum(space.steps(centres[:-1], centres[1:])[::-1], axis=0)[::-1]
    own = np.searchsorted(shots.generations[references], shots.generations, "right").clip(1) - 1
    return (space.steps(shots.points, centres[own]) + away[own]) / space.unit


def covariance_root(steps: Array) -> Array:
    covariance = np.atleast_2d(np.cov(steps.T, dtype=float))
    return np.linalg.cholesky(covariance + np.diag(1e-12 * np.diag(covariance) + 1e-40))


def _within_reach(steps: Array, latest: Array) -> Array:
    modes = (steps - steps[latest].mean(axis=0)) @ np.linalg.inv(covariance_root(steps[latest])).T
    return np.einsum("ij,ij->i", modes, modes) < _FARTHEST * steps.shape[1]


def _quantum(loss: Array) -> float:
    """Counts, a digitiser and controls with whole steps all make many readings alike."""
    distinct = np.unique(loss)
    if not 1 < len(distinct) < 0.8 * len(loss):
        return 0.0
    return float(np.median(np.diff(distinct[:4])))


def _steadiness(values: Array, points: Array) -> tuple[float, float]:
    same = (points[1:] == points[:-1]).all(axis=1)
    if not same.any():
        return 0.0, 0.0
    scatter = np.median(np.abs(np.diff(values))[same]) / np.sqrt(2 * MEDIAN_SQUARE)
    offsets = [part - np.median(part) for part in np.split(values, np.flatnonzero(~same) + 1)]
    return float(scatter), float(np.ptp(np.quantile(np.concatenate(offsets), [0.1, 0.9])))
