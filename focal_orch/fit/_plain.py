"""Model averaging with the plain peak, for shots too few to pin down all else that might be.

An optimiser leaves a few dozen shots on the flanks. The terms for other shapes and for faults then
mostly fit their noise. They must still count in the errors, but need not move the estimate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ._pass import improve
from ._terms._quadratic import DenseMatrix, Gradient
from ._uncertainty import Estimate

_PASSES = 4
_MOST_SHARE = 0.8
_TAKEN_UP = 1.5  # of χ², by each effective parameter that has only noise to fit
_EVEN = 1.5  # standard deviations of that, at which the two models are as likely


def toward_plain(found: Estimate) -> Estimate:
    """With the matrix moved toward that of a link and a quadratic, if those fit about as well."""
    sample, full = found.sample, found.solution
    if not sample.regime.dense:
        return found
    model, plain = replace(found.model, terms=(Gradient(), DenseMatrix())), full
    try:
        for _ in range(_PASSES):  # The weights stay, so that the two misfits can be compared.
            plain = improve(sample, model, plain, hold_out=False).solution
            plain = replace(plain, fitted=replace(plain.fitted, weights=full.fitted.weights))
    except (np.linalg.LinAlgError, ValueError):
        return found
    misfits = [full.fitted.weights @ (sample.loss - s.fitted.predicted) ** 2 for s in (plain, full)]
    chance = _TAKEN_UP * max(sum(full.freedom.values()) - sum(plain.freedom.values()), 1)
    share = _MOST_SHARE * expit(
        2 * (_EVEN - (misfits[0] - misfits[1] - chance) / np.sqrt(2 * chance))
    )
    gap = plain.surface.matrix - found.matrix
    if not np.linalg.norm(gap) < 2 * found.error * np.linalg.norm(found.matrix):
        return found
    return replace(found, matrix=found.matrix + share * gap)
