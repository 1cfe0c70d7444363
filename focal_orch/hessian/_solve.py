"""Weighted least squares with thousands of quadratic terms, none of them ever written out.

The few hundred other terms are columns, and are eliminated exactly. The quadratic ones are found by
conjugate gradients, which take a dozen steps in whitened coordinates.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from focal_orch._space import Array

from ._frame import Frame
from ._terms import MOST_COLUMNS, Block, Steps

_JITTER = 2e-5  # covers single precision, and the columns that repeat one another
_CHUNK = 4096
_PRIOR_ROUNDS = 4
_MAX_STEPS = 25
_CLEAR = 9  # squared standard errors


def _inverse_root(matrix: Array) -> Array:
    """R, with RᵀR the inverse of a positive definite matrix.

    SciPy could do this, but it has its own pool of BLAS threads, which then fights NumPy's.
    """

    def invert(lower: Array) -> Array:
        if (half := len(lower) // 2) < 32:
            return np.linalg.inv(lower)
        out = np.zeros_like(lower)
        first = out[:half, :half] = invert(lower[:half, :half])
        second = out[half:, half:] = invert(lower[half:, half:])
        out[half:, :half] = -second @ lower[half:, :half] @ first
        return out

    return invert(np.linalg.cholesky(matrix))


def _jitter(gram: Array) -> float:
    """Enough to keep the matrix positive definite."""
    jitter = _JITTER
    while jitter < 1:
        try:
            np.linalg.cholesky(gram + jitter / 2 * np.eye(len(gram)))
            break
        except np.linalg.LinAlgError:
            jitter *= 4
    return jitter


class Quadratic:
    """The matrix ``lift @ (A Uᵀ + U Aᵀ) @ lift.T / 2`` as a linear function of A.

    With no basis U the matrix is free. With a thin one, it moves among matrices of low rank.
    """

    def __init__(self, steps: Steps, frame: Frame, root: Array, basis: Array | None) -> None:
        modes, lift = frame.modes, frame.lift
        self.modes, self.lift, self.basis = modes, lift, basis
        self.root = root.astype(np.float32)
        self.along = modes if basis is None else modes @ basis.astype(np.float32)
        self.lifted = lift if basis is None else lift @ basis
        self.excess = steps.excess
        weighted = (self.root[:, None] * modes) ** 2
        self.diagonal = (weighted.T @ self.along**2).astype(float) / 2 + 1e-30

    def reach(self) -> Array:
        """How much each shot alone tells of the coefficients, as if they were independent."""
        spread = self.modes**2 @ (1 / self.diagonal).clip(max=1e20).astype(np.float32)
        return np.einsum("ij,ij->i", spread, self.along**2, dtype=float) * self.root**2

    def matrix(self, a: Array) -> Array:
        half = self.lift @ a @ self.lifted.T
        return (half + half.swapaxes(-1, -2)) / 2

    def forward(self, a: Array) -> Array:
        """From k × n × r coefficients to k columns of weighted predictions."""
        single = a.astype(np.float32) / 2
        out = np.stack([np.einsum("ij,ij->i", self.modes @ m, self.along) for m in single], axis=1)
        if self.excess is not None:
            out += self.excess @ ((self.lift @ a) * self.lifted).sum(-1).T.astype(np.float32)
        return out * self.root[:, None]

    def adjoint(self, columns: Array) -> Array:
        columns = columns * self.root[:, None]
        out = np.stack([self.modes.T @ (self.along * c[:, None]) for c in columns.T]) / 2.0
        if self.excess is not None:
            out = out + self.lift.T @ ((columns.T @ self.excess)[:, :, None] * self.lifted)
        return out.astype(float)


class Problem:
    """Free columns, blocks of columns under learnt Gaussian priors, and a `Quadratic`.

    Rows are already weighted, so that their noise has variance 1.
    """

    def __init__(self, free: Array, blocks: Iterable[Block], quadratic: Quadratic) -> None:
        self.quadratic, self.blocks, edges = quadratic, [], [0, free.shape[1]]
        # Blocks move in as they are made, and the part that none fills takes no memory.
        room = np.empty((len(free), free.shape[1] + MOST_COLUMNS), np.float32, order="F")
        room[:, : edges[1]] = free
        for block in blocks:
            edges.append(edges[-1] + block.columns.shape[1])
            room[:, edges[-2] : edges[-1]] = block.columns
            self.blocks.append(replace(block, columns=room[:, edges[-2] : edges[-1]]))
        self.free, *self.slices = (slice(*pair) for pair in pairwise(edges))
        self.columns = room[:, : edges[-1]]
        gram = np.zeros((edges[-1], edges[-1]))
        for start in range(0, len(free), _CHUNK):
            rows = self.columns[start : start + _CHUNK]
            gram += rows.T @ rows
        norms = np.diag(gram).copy()
        for where in self.slices:
            norms[where] = norms[where].mean()
        self.norms = np.sqrt(np.where(norms > 1e-30, norms, 1))
        self.columns *= (1 / self.norms).astype(np.float32)
        self.gram = gram / np.outer(self.norms, self.norms)
        self.jitter = _jitter(self.gram)
        self.precision = np.full(edges[-1], self.jitter)
        self.pull = np.zeros(edges[-1])

    def set_prior(self, where: slice, means: Array, deviations: Array) -> None:
        """Give some of the free columns a fixed prior."""
        self.precision[where] += (deviations * self.norms[where]) ** -2
        self.pull[where] = means / deviations**2 / self.norms[where]

    def fit(self, target: Array) -> tuple[Array, Array, Array]:
        """The coefficients of the columns and of the quadratic, and the residuals."""
        self._learn_priors(target)
        coefficients, a = self._solve(target[:, None], self.pull[:, None], 1e-3)
        scaled = (coefficients[:, 0] * self.norms).astype(np.float32)
        fitted = self.columns @ scaled + self.quadratic.forward(a)[:, 0]
        return coefficients[:, 0], a[0], target - fitted

    def effect(self, name: str, coefficients: Array) -> Array:
        """What the blocks of one name add to the weighted prediction."""
        scaled = (coefficients * self.norms).astype(np.float32)
        total = np.zeros(len(self.columns))
        for block, where in zip(self.blocks, self.slices, strict=True):
            if block.name == name:
                total += self.columns[:, where] @ scaled[where]
        return total

    def _learn_priors(self, target: Array) -> None:
        """Each block's prior width, by MacKay's evidence iteration."""
        free, rest = self.free, slice(self.free.stop, None)
        right = (target.astype(np.float32) @ self.columns).astype(float)
        root = _inverse_root(self.gram[free, free] + np.diag(self.precision[free]))
        across = root.T @ (root @ self.gram[free, rest])
        gram = self.gram[rest, rest] - self.gram[rest, free] @ across
        right = right[rest] - right[free] @ across
        sizes = np.array([where.stop - where.start for where in self.slices])
        starts = np.cumsum(sizes) - sizes
        visible = np.add.reduceat(np.diag(gram), starts) / sizes + 10 * self.jitter
        # A correction too small to detect still biases the matrix, so no prior shrinks to zero.
        floors = np.array([block.floor for block in self.blocks]) * np.sqrt(2 / sizes) / visible
        ceilings = np.array([b.ceiling for b in self.blocks]) * self.norms[rest][starts] ** 2 + 1e-9
        seen = np.add.reduceat(right**2, starts) / sizes / visible  # 1 from noise alone
        ceilings *= np.clip((seen - _CLEAR) / visible / ceilings, 1, [b.give for b in self.blocks])
        variances = np.maximum(seen, 1) / visible
        for _ in range(_PRIOR_ROUNDS):
            variances = np.minimum(variances, ceilings)
            precision = np.repeat(1 / variances, sizes) + self.jitter
            root = _inverse_root(gram + np.diag(precision)).T
            used = np.add.reduceat(1 - precision * np.einsum("ij,ij->i", root, root), starts)
            energy = np.add.reduceat((root @ (right @ root)) ** 2, starts)
            # The 1 asks for firmer evidence: corrections that only fit noise flatten the link.
            variances = np.maximum(energy / (np.maximum(used, 0) + 1), floors)
        self.precision[rest] = np.repeat(1 / np.minimum(variances, ceilings), sizes) + self.jitter
        self.freedom = free.stop + float(used.sum())

    def _solve(self, targets: Array, prior_pull: Array, tolerance: float) -> tuple[Array, Array]:
        root = _inverse_root(self.gram + np.diag(self.precision))

        def eliminate(values: Array, pull: Array | float = 0.0) -> tuple[Array, Array]:
            coefficients = root.T @ (root @ (self.columns.T @ values + pull))
            return coefficients, values - self.columns @ coefficients.astype(np.float32)

        def dot(left: Array, right: Array) -> Array:
            return (left * right).sum(axis=(1, 2), keepdims=True) + 1e-300

        quadratic = self.quadratic
        ridge = 1e-4 * quadratic.diagonal
        coefficients, residuals = eliminate(targets.astype(np.float32), prior_pull)
        pull = self._symmetric(quadratic.adjoint(residuals))
        a, direction = np.zeros_like(pull), pull / quadratic.diagonal
        energy = dot(pull, direction)
        for _ in range(_MAX_STEPS):
            if energy.max() < tolerance * a[0].size:
                break
            shift, change = eliminate(quadratic.forward(direction))
            bend = self._symmetric(quadratic.adjoint(change)) + ridge * direction
            length = energy / np.abs(dot(direction, bend))
            a += length * direction
            pull -= length * bend
            coefficients -= length.ravel() * shift
            energy, before = dot(pull, pull / quadratic.diagonal), energy
            direction = pull / quadratic.diagonal + energy / before * direction
        return coefficients / self.norms[:, None], a

    def draw_errors(
        self, residuals: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Errors of the coefficients: a wild bootstrap, with the priors redrawn as well."""
        signs = rng.choice(np.array([-1, 1], np.float32), (len(residuals), count))
        pull = np.sqrt(self.precision)[:, None] * rng.standard_normal((len(self.gram), count))
        pull[self.precision <= self.jitter] = 0
        return self._solve(residuals[:, None] * signs, pull, 3e-3)

    def _symmetric(self, a: Array) -> Array:
        return (a + a.swapaxes(1, 2)) / 2 if self.quadratic.basis is None else a
