"""The terms of the model, and where it is put together."""

from .._model import Model
from .._sample import Sample
from ._drift import Drift, Wander
from ._higher_orders import HigherOrders
from ._memory import Backlash, Readbacks, Settling, SettlingTheShortWay, SlowDetector
from ._quadratic import DenseMatrix, Gradient, StructuredMatrix
from ._unseen_drift import UnseenDrift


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
    return Model(terms, regime.link_from)
