"""The terms of the model: a quadratic, and the corrections that would otherwise bias it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from focal_orch._space import Array

from ._frame import LEADING, Frame

_TAU = 2 * np.pi
MANY_CONTROLS = 150
_MAX_COLUMNS, _MAX_WAVES, _MAX_JUMPS = 900, 36, 60
MOST_COLUMNS = _MAX_COLUMNS + 2 * (_MAX_WAVES + _MAX_JUMPS + 3)  # of all blocks together
_MAX_CORRECTION = 0.3  # of a typical q


class Steps:
    """Steps from a centre, in units of each control's interval.

    For the controls marked `sines`, `odd` and `even` are the sine and 1 - cosine. They equal x and
    x²/2 near the centre, and stay right for a lone phase far from it.
    """

    def __init__(self, steps: Array, sines: Array) -> None:
        # Single precision halves the work, which matters more than its rounding at large sizes.
        steps = steps.astype(np.float32) if steps.shape[1] > MANY_CONTROLS else steps
        self.odd, self.even = steps, (steps**2 / 2).astype(np.float32)
        self.excess = None  # what a diagonal entry adds to the plain quadratic form of `odd`
        if sines.any():
            angles = _TAU * steps[:, sines]
            self.odd[:, sines] = np.sin(angles) / _TAU
            self.even[:, sines] = 2 * (np.sin(angles.astype(np.float32) / 2) / _TAU) ** 2
            self.excess = (_TAU * self.even * sines) ** 2 / 2

    def times(self, matrix: Array) -> Array:
        return self.odd @ matrix.astype(self.odd.dtype)

    def form(self, matrix: Array) -> Array:
        """xᵀ matrix x / 2, for each step."""
        plain = np.einsum("ij,ij->i", self.times(matrix / 2), self.odd, dtype=float)
        return (
            plain
            if self.excess is None
            else plain + self.excess @ np.diag(matrix).astype(self.odd.dtype)
        )


@dataclass
class Block:
    """Columns whose coefficients share one prior variance, which is learnt from the data."""

    name: str
    columns: Array
    floor: float  # the least prior variance, in units of what could just be detected
    ceiling: float = np.inf
    give: float = 1.0  # how many times over clear evidence may lift the ceiling


def corrections(
    steps: Steps, frame: Frame, matrix: Array, size: float, root: Array
) -> Iterator[Block]:
    """Cubic and higher terms of q, weighted by `root`. `size` is a typical q."""
    q = steps.form(matrix) / size
    # Whatever is a function of q alone is left to the link.
    lower = np.stack([root, root * q], axis=1)
    radial = root * (root * q**2 - lower @ np.linalg.lstsq(lower, root * q**2)[0])
    radial, square = (
        (radial / (radial @ q**2 + 1e-300)).astype(np.float32),
        q.astype(np.float32) ** 2,
    )
    telling = (root * np.minimum(np.abs(q), 1)) ** 2 + 1e-200
    room = min(len(q) // 8, _MAX_COLUMNS // (1 if len(matrix) <= MANY_CONTROLS else 3))
    for width, floor, build in _kinds(steps, frame, matrix / size, frame.shares / size, q):
        if 0 < width <= room:
            room -= width
            columns = build().reshape(len(q), -1)
            columns /= np.abs(columns).max() + 1e-30
            columns -= np.outer(square, radial @ columns)
            power = np.average(np.einsum("ij,ij->i", columns, columns), weights=telling) + 1e-100
            columns *= root.astype(np.float32)[:, None]
            yield Block("correction", columns, floor, (_MAX_CORRECTION * size) ** 2 / power)


def _kinds(
    steps: Steps, frame: Frame, matrix: Array, shares: Array, q: Array
) -> list[tuple[int, float, Callable[[], Array]]]:
    """The width, the floor and the builder of each kind of correction, the most useful first."""
    n = len(matrix)
    odd, even, along = steps.odd.astype(np.float32, copy=False), steps.even, frame.along
    lead, radius2 = along[:, :LEADING], frame.radius2.astype(np.float32)[:, None]
    diagonal = np.diag(matrix).astype(np.float32)
    coupling = matrix.astype(np.float32) - np.diag(diagonal)
    pull, drop = odd @ coupling, q.astype(np.float32)[:, None]

    def all_terms(axes: int, degree: int) -> tuple[int, float, Callable[[], Array]]:
        return comb(axes + degree - 1, degree), 0.3, lambda: _monomials(lead[:, :axes], degree)

    # Each of these has one coefficient. They are the commonest ways to leave a parabola: along each
    # control, along each axis, through a nonlinear actuator, and through pairs that interfere.
    kinds: list[tuple[int, float, Callable[[], Array]]] = [
        (1, 0.3, lambda: (even * even) @ diagonal),
        (1, 0.3, lambda: np.square(along * along) @ np.square(shares, dtype=np.float32)),
        (1, 0.1, lambda: np.einsum("ij,ij,ij->i", pull, odd, even)),
        (1, 0.1, lambda: np.einsum("ij,ij->i", even @ np.abs(coupling), even)),
        (n, 0.3, lambda: even * even),
        all_terms(n if n <= 10 else 6, 3),
        all_terms(n if n <= 6 else 5, 4),
    ]
    if n <= 3:
        kinds += [all_terms(n, 5), all_terms(n, 6)]
    if n > 6:
        wide = n if n <= 20 else 10
        kinds += [
            (lead.shape[1], 0.3, lambda: np.square(lead * lead)),
            (lead.shape[1], 0.3, lambda: drop * lead * lead),
            (n, 0.3, lambda: radius2 * even),
            (comb(wide + 1, 2), 0.1, lambda: radius2 * _monomials(lead[:, :wide], 2)),
        ]
    if n > 10:
        kinds += [
            (lead.shape[1], 0.3, lambda: lead * lead * lead),
            (lead.shape[1], 0.3, lambda: drop * lead),
            (n, 0.3, lambda: odd * even),
            (n, 0.3, lambda: (pull + odd * diagonal) * even),
        ]
    return kinds


def _monomials(columns: Array, degree: int) -> Array:
    across = np.ascontiguousarray(columns.T)
    choices = combinations_with_replacement(range(len(across)), degree)
    return np.stack([across[list(choice)].prod(axis=0) for choice in choices]).T


def _leading_pairs(n: int) -> Array:
    full = min(n, 10)
    pairs = list(combinations_with_replacement(range(full), 2))
    return np.array(pairs + [(k, k) for k in range(full, min(n, LEADING))]).T


def leading_quadratics(steps: Steps, frame: Frame) -> Array:
    """The quadratic terms that the corrections resemble, so that they are judged beside them."""
    i, j = _leading_pairs(len(frame.axes))
    columns = frame.along[:, i] * frame.along[:, j]
    if steps.excess is not None:
        columns += steps.excess @ (2 * frame.axes[:, i] * frame.axes[:, j]).astype(np.float32)
    return columns


def leading_matrix(coefficients: Array, axes: Array) -> Array:
    """The matrix that coefficients of `leading_quadratics` stand for."""
    i, j = _leading_pairs(len(axes))
    half = (axes[:, i] * coefficients) @ axes[:, j].T
    return half + half.T


def drift_shapes(runs: Array) -> Iterator[tuple[Array, bool]]:
    """Groups of slow functions of time that average 0, and whether they are jumps at resumes."""
    time = np.linspace(0, 1, len(runs), dtype=np.float32)[:, None]
    waves = np.arange(1, min(_MAX_WAVES, len(runs) // 150) + 1, dtype=np.float32)
    cosines = np.cos(np.pi * time * waves) / waves
    jumps = runs[:, None] == np.unique(runs)[1:][-_MAX_JUMPS:]
    slow = np.hstack([time, time**2, cosines[:, :4]])
    for group in (slow, cosines[:, 4:14], cosines[:, 14:], jumps):
        if group.size:
            yield (group - group.mean(axis=0)).astype(np.float32), group is jumps
