"""The terms of the model, and where it is put together."""

from .._frame import FEW
from .._model import Model
from ._drift import Drift, Wander
from ._higher_orders import HigherOrders
from ._memory import Backlash, Readbacks, Settling, SettlingTheShortWay, SlowDetector
from ._quadratic import DenseMatrix, Gradient, StructuredMatrix
from ._unseen_drift import UnseenDrift


def make_model(controls: int) -> Model:
    terms = (
        Gradient(),
        DenseMatrix() if controls <= FEW else StructuredMatrix(),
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
    return Model(terms, link_from=1 if controls <= FEW else 2)
