"""A few shapes in which many controls move together."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from focal_orch._keywords import MAX_CONTROLS, Controls, real_number, whole_number
from focal_orch._space import Array

from ._card import listed
from ._controls import moving_units, usual_loss
from ._dispersion import TWO_PI_C
from ._figures import Figures, Finding
from ._scaling import leading

MAX_ENTRIES = 256 * MAX_CONTROLS  # A run stores them in its start document.
_ORDERS = {1: "delay", 2: "GDD", 3: "TOD", 4: "FOD"}
_HIGHEST_ORDER = 9
_POWERS = ("", "", "²", "³", "⁴", "⁵", "⁶", "⁷", "⁸", "⁹")
_DEPENDENT = 1e-9  # the least singular value, of columns of length 1
_STEP_COST = 50  # times the usual loss, at a mode's natural step: about one σ of a peak


class Basis:
    """Shapes to search in. The controls are set to ``x0 + matrix @ coefficients``.

    >>> Basis([[1, 1], [1, -1], [0, 2]], names=["shift", "tilt"], units="mm")
    <Basis of 3 controls: shift, tilt>

    Parameters
    ----------
    matrix
        A row for each control, and a column for each shape. No column may be a sum of the others.
    names, units
        Of the coefficients. The names are ``shape1``, ``shape2``, … by default.
    """

    def __init__(self, matrix: ArrayLike, names: Any = None, units: Any = None) -> None:
        self.matrix = _checked(matrix)
        count = self.matrix.shape[1]
        shapes = Controls.named(count, _numbered("shape", count) if names is None else names)
        self.names: tuple[str, ...] = shapes.names or ()
        self.units = shapes.units(units)
        self._steps: Array | None = None  # natural ones, where the controls' own say less
        self._turn = 0.0  # the controls' period, where the shapes imply one
        self._note: Finding | None = None  # for the results of a search in it

    @staticmethod
    def dispersion(
        nm: ArrayLike, orders: Iterable[int] | int = (2, 3), centre: float | None = None
    ) -> Basis:
        """A pulse shaper's phases (ω − ω₀)ⁿ / n!, from each control's wavelength in nm.

        The orders 1 to 4 are named delay, GDD, TOD and FOD, and their unit is fsⁿ. `centre` is the
        wavelength of ω₀; by default, that is the controls' mean frequency.
        """
        lengths = _numbers("nm", nm)
        if lengths.ndim != 1 or not np.all(lengths > 0) or len(np.unique(lengths)) < 2:
            raise ValueError("nm must list each control's wavelength, and they must differ")
        wanted = list(orders) if isinstance(orders, Iterable) else [orders]
        powers = [whole_number("an order", order, 1, _HIGHEST_ORDER) for order in wanted]
        if not powers or len(set(powers)) < len(powers):
            raise ValueError(f"orders must list each order once, as in (2, 3), not {orders!r:.60}")
        real_number("centre, in nm,", centre, lengths.min() / 2, 2 * lengths.max())
        frequencies = TWO_PI_C / lengths
        detuning = frequencies - (frequencies.mean() if centre is None else TWO_PI_C / centre)
        basis = Basis(
            np.transpose([detuning**n / math.factorial(n) for n in powers]),
            [_ORDERS.get(n, f"order{n}") for n in powers],
            [f"fs{_POWERS[n]}" for n in powers],
        )
        basis._turn = 2 * np.pi
        return basis

    @staticmethod
    def smooth(n: int, count: int) -> Basis:
        """Polynomials over `n` controls in a row: a constant, a ramp, a parabola, and so on.

        They are named by their degrees, from ``degree0`` on. Each has an RMS of 1.
        """
        n = whole_number("n", n, 1, MAX_CONTROLS)
        place, shapes = np.linspace(-1, 1, n), np.ones((n, whole_number("count", count, 1, n)))
        for k in range(1, shapes.shape[1]):  # Powers of `place` itself would be nearly dependent.
            shape = place * shapes[:, k - 1]
            shape -= shapes[:, :k] @ (shape @ shapes[:, :k]) / n
            shapes[:, k] = shape / np.sqrt(np.mean(shape**2))
        return Basis(shapes, _numbered("degree", shapes.shape[1], first=0))

    @staticmethod
    def modes(result: Figures, count: int) -> Basis:
        """An earlier result's stiffest modes, as moves of its real controls, named from ``mode1``.

        It warns if the result could not tell them apart, or from its noise.
        """
        if not isinstance(result, Figures):
            raise TypeError(f"expected a HessianResult, as recover_hessian gives: {result!r:.60}")
        count, lead = whole_number("count", count, 1, len(result.matrix)), leading(result)
        vectors, units = lead.eigenvectors[:, :count], moving_units(lead)
        vectors = vectors if lead.scales is None else vectors * lead.scales[:, None]
        if embedding := vars(result)["_embedding"]:
            vectors = embedding.matrix @ vectors
        basis = Basis(vectors, _numbered("mode", count), units.pop() if len(units) == 1 else None)
        if result.method == "fit":
            loss, values = _STEP_COST * usual_loss(result)[0], lead.eigenvalues[:count]
            basis._steps = np.sqrt(2 * loss / np.where(values > 0, values, np.nan))
        if flaw := _flaw(lead, count):
            text = (
                f"These modes make a poor basis: {flaw}. Smooth or physical shapes may do better."
            )
            basis._note = Finding("poor_basis", text, fault=False)
            warnings.warn(text, stacklevel=2)
        return basis

    def __repr__(self) -> str:
        shapes = Controls(len(self.names), self.names).listed([True] * len(self.names))
        return f"<Basis of {len(self.matrix):,} controls: {shapes}>"


def check_independent(matrix: Array, names: Iterable[str]) -> None:
    sizes = np.abs(matrix).max(axis=0)
    for name in (name for name, size in zip(names, sizes, strict=True) if not size):
        raise ValueError(f"the basis's {name} moves none of the controls that are free")
    values = np.linalg.svd(
        matrix / np.linalg.norm(matrix / sizes, axis=0) / sizes, compute_uv=False
    )
    if len(values) < len(sizes) or values[-1] < _DEPENDENT:
        raise ValueError(
            "the basis's shapes are not independent: one is a sum of others. Its matrix needs a "
            f"row for each control and a column for each shape, and has the shape {matrix.shape}."
        )


def _checked(given: ArrayLike) -> Array:
    matrix = _numbers("the basis's matrix", given)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not 0 < matrix.size <= MAX_ENTRIES or len(matrix) > MAX_CONTROLS:
        raise ValueError(
            f"the basis's matrix needs a row for each of up to {MAX_CONTROLS:,} controls and a "
            f"column for each shape, with at most {MAX_ENTRIES:,} entries. Its shape is "
            f"{matrix.shape}."
        )
    check_independent(matrix, _numbered("column ", matrix.shape[1]))
    matrix.flags.writeable = False
    return matrix


def _numbers(name: str, given: ArrayLike) -> Array:
    try:
        numbers = np.array(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers, not {given!r:.60}") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite")
    return numbers


def _numbered(word: str, count: int, first: int = 1) -> list[str]:
    return [f"{word}{first + k}" for k in range(count)]


def _flaw(result: Figures, count: int) -> str:
    if count > result.rank:
        return f"the result has only {result.rank} above its noise"
    groups = np.arange(count) if result.mode_groups is None else result.mode_groups
    for group in groups[count - 1 :: -1]:
        if len(mates := np.flatnonzero(groups == group) + 1) > 1:
            flaw = f"the result could not tell modes {listed(mates)} apart, so each is a chance mix"
            return flaw + ", and those that are left out matter as much" * bool(mates[-1] > count)
    return ""
