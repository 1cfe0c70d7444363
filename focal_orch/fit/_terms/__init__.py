"""The terms of the model, and where it is put together."""

import numpy as np

from .._model import Model, Term
from .._sample import Sample
from .._span import MOSTLY, one_way
from ._drift import Drift, UnseenDrift, Wander
from ._higher_orders import HigherOrders
from ._memory import Backlash, Readbacks, Settling, SettlingTheShortWay, SlowDetector
from ._quadratic import DenseMatrix, Gradient, StructuredMatrix


def make_model(sample: Sample) -> Model:
    regime = sample.regime
    terms = (
        Gradient(),
        DenseMatrix() if regime.dense else StructuredMatrix(),
        HigherOrders(),
        Drift(),
        UnseenDrift(),
        Wander(),
        SlowDetector(),
        Settling(),
        SettlingTheShortWay(),
        Backlash(),
        Readbacks(),
    )
    assumed = untold(sample) if sample.foreign else ()
    return Model(tuple(term for term in terms if not isinstance(term, assumed)), regime.link_from)


def untold(sample: Sample) -> tuple[type[Term], ...]:
    """What a scan's order cannot tell from a shift or a skew. Left free, it would move the peak."""
    points = sample.shots.points
    moves = np.diff(points, axis=0, prepend=points[:1])[sample.rows] / sample.space.unit
    if not one_way(points):  # In a raster, every move that crosses the peak may be the same.
        alike = np.square(moves.mean(axis=0)).sum() > MOSTLY * np.square(moves).mean(axis=0).sum()
        return (Backlash, Settling) if alike else ()
    lags = (SlowDetector, Settling) if np.mean(moves != 0) > MOSTLY else ()  # A repeat shows them.
    once = np.corrcoef(sample.time[sample.rows], sample.steps[:, 0])[0, 1] ** 2 > MOSTLY
    return (Backlash, *lags, Drift, Wander) if once else (Backlash, *lags)
