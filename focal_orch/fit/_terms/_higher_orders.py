"""Cubic and higher terms of q, which would otherwise bias its Hessian."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations_with_replacement, permutations
from math import comb

import numpy as np

from focal_orch._space import Array

from .._least_squares import Learnt
from .._model import Block, Linearisation, Term

_MAX_COLUMNS = 560
_WIDE = 10  # leading axes
_STIFF = 0.15  # of the stiffest axis
_FLATTENED = 1.8  # survey widths, by which a quartic has turned halfway into a parabola
_PARTIAL = {3: 6, 4: 4}  # by degree: the leading axes that have every term, where not all do


@dataclass(frozen=True)
class _Kind:
    name: str
    width: int
    build: Callable[[], Array]
    third: Callable[[Array, Array], Array] | None = None


class HigherOrders(Term):
    def blocks(self, at: Linearisation) -> Iterator[Block]:
        if at.last.passes < (regime := at.sample.regime).higher_from:
            return
        q = at.quadratic
        dtype, size = at.frame.odd.dtype, at.last.surface.size
        alone = at.last.act_alone
        row = None if regime.dense else (_likeness if alone else _square_part)(at).astype(dtype)
        room = min(len(q) // 2, _MAX_COLUMNS)
        for kind in _kinds(at):
            if kind.width <= room:
                room -= kind.width
                columns = kind.build().reshape(len(q), -1).astype(dtype, copy=False)
                power = np.einsum("ij,ij->i", columns, columns)[at.sample.recent].mean()
                matrix = None
                if row is not None:
                    shares = row @ columns
                    columns -= np.outer(shares, (q if alone else q * q).astype(dtype)).T
                    whole = at.last.surface.matrix / size
                    matrix = partial(_taken_back, whole, shares) if alone else None
                if power > 1e-20:
                    ceiling = (regime.higher_ceiling * size) ** 2 / power
                    prior = Learnt(regime.higher_floor, ceiling, hopeful=regime.dense)
                    yield Block(
                        kind.name, "higher", columns, prior, matrix=matrix, third=kind.third
                    )


def _likeness(at: Linearisation) -> Array:
    """The row that gives how much of q a column holds, among shots that are equally far out.

    With many controls most shots lie near one shell, where a column such as r²q is nearly q. Its
    one coefficient would then stand in for a share of the matrix's many, only to ease their priors.
    So that part is left to the matrix, and is taken back from it afterwards.
    """
    radius2, weights = at.frame.radius2, at.weights * at.slope**2
    rows = np.stack([at.quadratic, np.ones_like(radius2), radius2, radius2 * radius2])
    return np.linalg.lstsq((rows * weights) @ rows.T, rows * weights, rcond=None)[0][0]


def _square_part(at: Linearisation) -> Array:
    """The same for q². Under a few strong modes q varies widely, and that vies with the link."""
    q, weights = at.quadratic, at.weights * at.slope**2
    powers = np.stack([np.ones_like(q), q, q * q])
    return np.linalg.lstsq((powers * weights) @ powers.T, powers * weights, rcond=None)[0][2]


def _taken_back(matrix: Array, shares: Array, coefficients: Array) -> Array:
    return -(coefficients @ shares)[:, None, None] * matrix


def _kinds(at: Linearisation) -> Iterator[_Kind]:
    """The most useful first."""
    frame, surface, regime = at.frame, at.last.surface, at.sample.regime
    odd, even, along, dtype = frame.odd, frame.even, frame.along, frame.odd.dtype
    n, lead = odd.shape[1], along.shape[1]
    matrix = (surface.matrix * np.outer(frame.widths, frame.widths) / surface.size).astype(dtype)
    diagonal, shares = np.diag(matrix), np.abs(frame.shares) / surface.size
    coupling = matrix - np.diag(diagonal)
    pull, radius2 = odd @ coupling, frame.radius2.astype(dtype)[:, None]
    q = at.quadratic.astype(dtype)[:, None]

    # The commonest ways to leave a parabola have one coefficient each.
    yield _Kind("along the controls", 1, lambda: (even * even) @ diagonal)
    yield _Kind("nonlinear actuators", 1, lambda: np.einsum("ij,ij,ij->i", pull, odd, even))
    yield _Kind("interference", 1, lambda: np.einsum("ij,ij->i", even @ np.abs(coupling), even))
    if not regime.dense:  # Pairs that act through their sum part ways with the others here.
        yield _Kind("pairs", 2, lambda: _by_sign(odd, even, coupling))
    yield _Kind("along the axes", 1, lambda: np.square(along * along) @ np.square(shares))
    yield _Kind("far out", 2, lambda: np.hstack([radius2 * q, radius2 * radius2]))
    if regime.dense and surface.thirds:
        yield _Kind("curved floor", 1, lambda: _completed_square(at))
    if regime.dense and surface.thirds and n > 1:
        yield _Kind("soonest flat", 1, lambda: _soonest_flat(at))

    # Stiff axes leave the parabola sooner, but a flat one may be a curved valley's floor.
    stretch = np.sqrt(shares / (shares.mean() + 1e-300) + 0.5)
    scaled, axes = along * stretch.astype(dtype), frame.axes * stretch

    def all_terms(degree: int, count: int) -> _Kind:
        third = partial(_third, axes[:, :count]) if degree == 3 else None
        build = partial(_monomials, scaled[:, :count], degree)
        return _Kind(f"degree {degree} in {count}", comb(count + degree - 1, degree), build, third)

    if regime.full_degree < 4:  # Of all quartic terms, only such as these pass for quadratic ones.
        wide = n if regime.dense else _WIDE
        yield _Kind("quartic", comb(wide + 1, 2), lambda: radius2 * _monomials(scaled[:, :wide], 2))
    for degree, most in _PARTIAL.items():
        yield all_terms(degree, n if degree <= regime.full_degree else most)
    if regime.motors:
        yield _Kind("quartic controls", n, lambda: even * even)
    if regime.full_degree < 4:
        yield _Kind("quartic axes", lead, lambda: np.square(scaled * scaled))
        if regime.dense:
            yield _Kind("softening axes", lead, lambda: q * scaled * scaled)
        yield _Kind("skew", lead, lambda: q * scaled)
        yield _Kind("bent valleys", lead, lambda: radius2 * scaled)
    if regime.full_degree < 3 and regime.motors:
        yield _Kind("cubic controls", n, lambda: odd * even)
        yield _Kind("softening controls", n, lambda: radius2 * even)


def _by_sign(odd: Array, even: Array, coupling: Array) -> Array:
    parts = (even @ coupling) * even, (odd @ np.abs(coupling)) * odd * even
    return np.column_stack([part.sum(axis=1) for part in parts])


def _soonest_flat(at: Linearisation) -> Array:
    """A quartic that turns back into a parabola, along the axis that has flattened most so far.

    Often one direction leaves the parabola long before the rest, as a high order of dispersion
    does once the spectrum's edge has dephased. A prior that favours none would spread that out.
    """
    modes, pull = at.frame.modes, at.weights * at.slope**2 * at.last.fitted.higher
    squares = np.square(modes @ np.linalg.eigh((modes.T * pull) @ modes)[1][:, 0])
    return squares**2 / (1 + squares / _FLATTENED**2)


def _completed_square(at: Linearisation) -> Array:
    """The quartic that goes with the cubic if a valley is merely bent: k (u + c v²)² / 2."""
    frame = at.frame
    stiff = frame.shares > _STIFF * frame.shares.max()
    soft = frame.along[:, ~stiff]
    third = frame.colouring.T @ at.last.surface.third(frame.colouring.T[stiff]) @ frame.colouring
    bends = ((soft @ third[:, ~stiff][:, :, ~stiff]) * soft).sum(axis=2) / 2
    return (0.5 / frame.shares[stiff]) @ bends**2 / at.last.surface.size


@cache
def _powers(count: int, degree: int) -> tuple[Array, Array]:
    """Each monomial's factors, and a weight with which a prior favours no direction."""
    choices = list(combinations_with_replacement(range(count), degree))
    return np.array(choices).T, np.sqrt([len(set(permutations(c))) for c in choices])


def _monomials(columns: Array, degree: int) -> Array:
    across = np.ascontiguousarray(columns.T)
    factors, weights = _powers(len(across), degree)
    out = across[factors[0]] * weights.astype(across.dtype)[:, None]
    for factor in factors[1:]:
        out *= across[factor]
    return out.T


def _third(axes: Array, coefficients: Array, steps: Array) -> Array:
    count = axes.shape[1]
    factors, weights = _powers(count, 3)
    tensor = np.zeros((count, count, count))
    for order in permutations(factors):
        np.add.at(tensor, order, coefficients * weights)
    return axes @ np.tensordot(steps @ axes, tensor, 1) @ axes.T
