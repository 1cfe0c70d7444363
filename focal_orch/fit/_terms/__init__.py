"""The terms of the model, and where it is put together."""

from focal_orch._space import Array

from .._frame import FEW
from .._model import Model
from ._drift import Drift, Wander
from ._higher_orders import HigherOrders
from ._memory import Backlash, Readbacks, Settling, SlowDetector
from ._quadratic import DenseMatrix, Gradient, StructuredMatrix
from ._unseen_drift import UnseenDrift


def make_model(sines: Array) -> Model:
    terms = (
        Gradient(),
        DenseMatrix() if len(sines) <= FEW else StructuredMatrix(),
        HigherOrders(),
        Drift(),
        UnseenDrift(),
        Wander(),
        SlowDetector(),
        Settling(),
        Backlash(),
        Readbacks(),
    )
    return Model(terms, sines)
