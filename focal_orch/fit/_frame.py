"""The shots' steps from a centre, in the coordinates that the terms are written in."""

from dataclasses import dataclass

import numpy as np

from focal_orch._regime import regime
from focal_orch._space import Array

from ._sample import covariance_root

LEADING = 30  # axes of the matrix that get terms of their own
_TAU = 2 * np.pi


@dataclass(frozen=True, eq=False)
class Frame:
    """`odd` and `even` are x and x²/2, or for a phase, the sine and 1 - cosine.

    They are in units of `widths`. `modes` are whitened, so that the shots that tell most are
    round, and the recent ones have a radius near 1: ``step = colouring @ mode``, and
    ``mode = step @ whitening``. That makes the fit fast, and independent of the controls' units.
    """

    widths: Array
    odd: Array
    even: Array
    colouring: Array
    whitening: Array
    modes: Array
    radius2: Array
    axes: Array  # of the matrix, those that cost most signal first: along = step @ axes
    along: Array
    shares: Array  # twice the mean q along each

    def times(self, matrix: Array) -> Array:
        """The steps times a matrix or a vector."""
        return self.odd @ (matrix.T * self.widths).T.astype(self.odd.dtype)

    def form(self, matrix: Array) -> Array:
        """xᵀ matrix x / 2, for each step."""
        return np.einsum("ij,ij->i", self.times(matrix * self.widths / 2), self.odd, dtype=float)


def cosine_waves(n: int, count: int) -> Array:
    """Smooth shapes over `n` neighbouring controls, a column each, the slowest first."""
    return np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(count)) / n)


def odd_and_even(steps: Array, sines: Array) -> tuple[Array, Array]:
    """Sines stay right for a lone phase far from the centre."""
    if not sines.any():
        return steps, steps * steps / 2
    half = np.sin(np.pi * steps) / _TAU
    odd, even = np.sin(_TAU * steps) / _TAU, 2 * half * half
    if sines.all():
        return odd, even
    return np.where(sines, odd, steps), np.where(sines, even, steps * steps / 2)


def make_frame(
    steps: Array, sines: Array, recent: Array, information: Array, matrix: Array
) -> Frame:
    n = len(matrix)
    dtype = regime(n).dtype
    odd, even = odd_and_even(steps.astype(dtype), sines)
    widths = odd[recent].std(axis=0, dtype=float) + 1e-30
    odd, even = odd / widths.astype(dtype), even / np.square(widths).astype(dtype)

    # The shape is that of all shots, each weighted by what it tells of the matrix.
    root = covariance_root(odd[recent])
    centred = odd - odd[recent].mean(axis=0)
    plain = centred @ np.linalg.inv(root).T.astype(dtype)
    share = information * np.einsum("ij,ij->i", plain, plain)
    share = np.minimum(share, np.quantile(share, 0.98)) + 1e-300
    plain *= np.sqrt(share / share.sum()).astype(dtype)[:, None]
    shape = (plain.T @ plain).astype(float)
    lower = np.linalg.cholesky(shape / np.trace(shape) * n + 0.01 * np.eye(n))
    colouring = widths[:, None] * root @ lower * np.linalg.norm(np.linalg.inv(lower)) / np.sqrt(n)
    # Rounds differ in width along the matrix's axes, so line the modes up with those.
    values, rotation = np.linalg.eigh(colouring.T @ matrix @ colouring)
    order = np.argsort(-np.abs(values))
    colouring = colouring @ rotation[:, order]
    whitening = np.linalg.inv(colouring).T
    modes = odd @ (widths[:, None] * whitening).astype(dtype)
    radius2 = np.einsum("ij,ij->i", modes, modes).astype(float) / n
    axes, along, shares = whitening[:, :LEADING], modes[:, :LEADING], values[order][:LEADING]
    if matrix.any() and not regime(n).dense:  # Not every axis has terms, so the true ones matter.
        values, axes = np.linalg.eigh(matrix)
        along_widths = np.linalg.norm(axes.T @ colouring, axis=1)
        order = np.argsort(-np.abs(values) * along_widths**2)[:LEADING]
        axes, shares = (axes / along_widths)[:, order], (values * along_widths**2)[order]
        along = odd @ (widths[:, None] * axes).astype(dtype)
    return Frame(widths, odd, even, colouring, whitening, modes, radius2, axes, along, shares)
