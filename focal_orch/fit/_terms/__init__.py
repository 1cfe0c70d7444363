"""The terms of the model, and where it is put together."""

from focal_orch._regime import Regime

from .._model import Model
from ._drift import Drift, Wander
from ._higher_orders import HigherOrders
from ._memory import Backlash, Readbacks, Settling, SettlingTheShortWay, SlowDetector
from ._quadratic import DenseMatrix, Gradient, StructuredMatrix
from ._unseen_drift import UnseenDrift


def make_model(regime: Regime) -> Model:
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
