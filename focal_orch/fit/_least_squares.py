"""Weighted least squares under Gaussian priors, whose widths may be learnt from the data.

Up to a thousand or two terms are columns, and are eliminated exactly. The entries of a large matrix
are never written out. Conjugate gradients find them, in a dozen steps as they are whitened.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from focal_orch._space import Array
from focal_orch.hessian._matrices import wigner

_CHUNK = 4096  # rows summed in single precision
_EVIDENCE_ROUNDS = 3
_CEILING_WEIGHT = 4  # as of so many coefficients of that size, against a larger variance
_FAINTEST = 1e-6  # a column's weight against its prior's. More extreme ones spoil the inverse.
_MAX_STEPS = 25
_TOLERANCE = 2e-3  # of the conjugate gradients, in squared standard errors an entry
_LEVERAGE_WORK = 1.5e8  # multiplications; past that, leverages come from a random projection


@dataclass(frozen=True)
class Normal:
    """A fixed prior; by default, none."""

    mean: Array | float = 0.0
    deviation: Array | float = np.inf


@dataclass(frozen=True)
class Learnt:
    """A prior about zero, whose variance maximises the evidence.

    A term too small to detect may still bias the others, so the variance stays above `floor` times
    what could just be detected. It passes `ceiling` only on clear evidence.
    """

    floor: float = 0.0
    ceiling: float = np.inf
    hopeful: bool = False  # to start at the ceiling: the evidence may have a second top near zero


Prior = Normal | Learnt


@dataclass(frozen=True, eq=False)
class Couplings:
    """A matrix in q, with too many entries for a column each: ``whitening @ A @ whitening.T``.

    The first `rank` rows and columns of A are free, and its other entries have the prior variance
    `rest`. Unless `whole`, those are too faint to fit, and only add to the errors.
    """

    name: str
    modes: Array
    whitening: Array
    rank: int
    rest: float
    whole: bool
    start: Array  # a guess at A

    @property
    def width(self) -> int:
        return len(self.whitening) if self.whole else self.rank

    def matrix(self, a: Array) -> Array:
        half = self.whitening @ a @ self.whitening[:, : self.width].T
        return (half + half.swapaxes(-1, -2)) / 2

    def forward(self, a: Array) -> Array:
        """From k sets of coefficients to k columns of q."""
        along, halves = self.modes[:, : self.width], (a / 2).astype(self.modes.dtype)
        return np.stack([np.einsum("ij,ij->i", self.modes @ m, along) for m in halves], axis=1)

    def adjoint(self, columns: Array) -> Array:
        along = self.modes[:, : self.width]
        out = np.stack([self.modes.T @ (along * c[:, None]) for c in columns.T]).astype(float) / 2
        return (out + out.swapaxes(1, 2)) / 2 if self.whole else out

    def precision(self) -> Array:
        out = np.zeros((len(self.whitening), self.width))
        out[self.rank :, self.rank :] = 1 / (2 * self.rest)
        return out

    def draw_rest(self, rng: np.random.Generator, count: int) -> Array:
        draws = wigner(rng, count, len(self.whitening)) * np.sqrt(self.rest)
        draws[:, : self.rank] = draws[:, :, : self.rank] = 0
        return draws


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows are weighted so that their noise has variance 1, and columns are divided by `norms`."""

    columns: Array
    norms: Array
    slices: list[slice]  # of the blocks
    couplings: Couplings | None
    root: Array  # the weight of each row's q
    precision: Array  # of the priors
    mean: Array
    jitter: float
    covariance_root: Array  # R, with RᵀR the columns' posterior covariance

    def solve(self, target: Array) -> tuple[Array, Array]:
        """The coefficients of the columns, and those of the couplings."""
        start = self.couplings.start[None] if self.couplings else np.zeros((1, 0, 0))
        left = target[:, None] - self._forward(start)
        pull = (self.precision * self.mean)[:, None]
        # The jitter then pulls toward the solution, and not toward zero.
        pull = pull + self.jitter * self._eliminate(left, pull)[0]
        own = -self.couplings.precision() * start if self.couplings else start
        coefficients, a = self._solve(left, pull, own)
        return coefficients[:, 0] / self.norms, (start + a)[0]

    def effect(self, block: slice, coefficients: Array) -> Array:
        """What one block adds to the weighted prediction."""
        scaled = (coefficients * self.norms[block]).astype(self.columns.dtype)
        return self.columns[:, block] @ scaled

    def draw_errors(
        self, scatter: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        """Errors of the coefficients and of the couplings' matrix, a row each.

        They come from refitting `scatter` with random signs, and the priors redrawn as well.
        """
        targets = scatter[:, None] * rng.choice([-1.0, 1.0], (len(scatter), count))
        pull = np.sqrt(self.precision)[:, None] * rng.standard_normal((len(self.norms), count))
        if not (couplings := self.couplings):
            return self._eliminate(targets, pull)[0].T / self.norms, 0.0
        rest = couplings.draw_rest(rng, count)
        own = couplings.precision() * rest[:, :, : couplings.width]
        coefficients, a = self._solve(targets, pull, own)
        unfitted = 0 if couplings.whole else couplings.whitening @ rest @ couplings.whitening.T
        return coefficients.T / self.norms, couplings.matrix(a) + unfitted

    def freedom(self) -> Array:
        """The effective number of parameters in each block."""
        variances = np.einsum("ij,ij->j", self.covariance_root, self.covariance_root)
        used = 1 - (self.precision + self.jitter) * variances
        return np.array([used[where].sum() for where in self.slices])

    def leverages(self, rng: np.random.Generator) -> Array:
        """Of the columns alone."""
        root = self.covariance_root.T
        if (width := max(48, int(_LEVERAGE_WORK / self.columns.size))) < len(root):
            root = root @ rng.standard_normal((len(root), width)) / np.sqrt(width)
        projected = self.columns @ root.astype(self.columns.dtype)
        return np.einsum("ij,ij->i", projected, projected).astype(float)

    def _forward(self, a: Array) -> Array:
        if not (self.couplings and a.size):
            return np.zeros((len(self.root), len(a)), self.columns.dtype)
        return self.couplings.forward(a) * self.root[:, None]

    def _eliminate(self, values: Array, pull: Array | float = 0.0) -> tuple[Array, Array]:
        values, root = values.astype(self.columns.dtype, copy=False), self.covariance_root
        coefficients = root.T @ (root @ (self.columns.T @ values + pull))
        return coefficients, values - self.columns @ coefficients.astype(self.columns.dtype)

    def _solve(self, targets: Array, column_pull: Array, own_pull: Array) -> tuple[Array, Array]:
        coefficients, residuals = self._eliminate(targets, column_pull)
        if not ((couplings := self.couplings) and own_pull.size):
            return coefficients, own_pull

        def dot(left: Array, right: Array) -> Array:
            return (left * right).sum(axis=(1, 2), keepdims=True) + 1e-300

        squares = np.square(couplings.modes)
        information = (squares.T * self.root**2) @ squares[:, : couplings.width] / 2
        precision = couplings.precision() + 1e-5 * information + 1e-30
        diagonal = information + precision
        pull = couplings.adjoint(residuals * self.root[:, None]) + own_pull
        a, direction = np.zeros_like(pull), pull / diagonal
        energy = dot(pull, direction)
        for _ in range(_MAX_STEPS):
            if energy.max() < _TOLERANCE * a[0].size:
                break
            shift, change = self._eliminate(self._forward(direction))
            bend = couplings.adjoint(change * self.root[:, None]) + precision * direction
            length = energy / np.abs(dot(direction, bend))
            a += length * direction
            pull -= length * bend
            coefficients -= length.ravel() * shift
            energy, before = dot(pull, pull / diagonal), energy
            direction = pull / diagonal + energy / before * direction
        return coefficients, a


def pose(
    blocks: list[Array],
    priors: Sequence[Prior],
    couplings: Couplings | None,
    root: Array,
    target: Array,
) -> Problem:
    """Learn the priors. This empties `blocks`, as the weighted columns are most of the memory."""
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    slices = [slice(*pair) for pair in pairwise(edges)]
    columns = np.empty((len(root), edges[-1]), root.dtype, order="F")
    norms = np.ones(edges[-1])
    for where, prior in zip(slices, priors, strict=True):
        block = blocks.pop(0)
        squares = np.einsum("ij,ij->j", block, block).astype(float)
        if isinstance(prior, Normal):  # A column of mere rounding must not be blown up.
            squares = np.maximum(squares, _FAINTEST / np.square(prior.deviation))
        else:
            squares = squares.mean()
        norms[where] = np.sqrt(np.where(squares > 1e-60, squares, 1))
        np.divide(block, norms[where].astype(root.dtype), out=columns[:, where])
    gram = np.zeros((edges[-1], edges[-1]))
    for start in range(0, len(root), _CHUNK):
        rows = columns[start : start + _CHUNK]
        gram += rows.T @ rows
    jitter = _jitter(gram, 100 * float(np.finfo(root.dtype).eps))

    precision, mean = np.zeros(edges[-1]), np.zeros(edges[-1])
    for where, prior in zip(slices, priors, strict=True):
        if isinstance(prior, Normal):
            precision[where] = (prior.deviation * norms[where]) ** -2.0
            mean[where] = prior.mean * norms[where]
    if couplings and couplings.width:
        target = target - root * couplings.forward(couplings.start[None])[:, 0]
    right = (target.astype(root.dtype) @ columns).astype(float) + precision * mean
    gram += np.diag(precision + jitter)
    learnt = [(s, p) for s, p in zip(slices, priors, strict=True) if isinstance(p, Learnt)]
    added = _learn_precision(gram, right, learnt, norms)
    covariance_root = inverse_root(gram + np.diag(added))
    precision += added
    return Problem(
        columns, norms, slices, couplings, root, precision, mean, jitter, covariance_root
    )


def _learn_precision(
    gram: Array, right: Array, learnt: list[tuple[slice, Learnt]], norms: Array
) -> Array:
    """Fisher scoring of the evidence, kept near MacKay's slower and safer iteration."""
    precision = np.zeros(len(gram))
    if not learnt:
        return precision
    rest = np.concatenate([np.arange(where.start, where.stop) for where, _ in learnt])
    free = np.setdiff1d(np.arange(len(gram)), rest)
    root = inverse_root(gram[np.ix_(free, free)])
    across = root @ gram[np.ix_(free, rest)]
    gram = gram[np.ix_(rest, rest)] - across.T @ across
    right = right[rest] - (root @ right[free]) @ across

    sizes = np.array([where.stop - where.start for where, _ in learnt])
    starts = np.cumsum(sizes) - sizes
    floors = np.array([prior.floor for _, prior in learnt]) + 1e-3
    ceilings = np.array([prior.ceiling * norms[where.start] ** 2 for where, prior in learnt]) + 1e-9
    information = np.abs(np.add.reduceat(np.diag(gram), starts)) / sizes + 1e-14
    variances = np.maximum(np.add.reduceat(right**2, starts) / sizes / information, 1) / information
    variances = np.maximum(variances, np.where([p.hopeful for _, p in learnt], ceilings, 0))
    for _ in range(_EVIDENCE_ROUNDS):
        prior = np.repeat(1 / variances, sizes)
        root = inverse_root(gram + np.diag(prior))
        used, squared = np.zeros((2, len(sizes)))
        for k, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            part = root[start:, start : start + size]
            kept = np.eye(size) - part.T @ part / variances[k]  # of each coefficient, by the fit
            used[k], squared[k] = np.clip(np.trace(kept), 1e-9, size), np.square(kept).sum() + 1e-18
        mackay = np.add.reduceat((root.T @ (root @ right)) ** 2, starts) / used
        fisher = variances + (mackay - variances) * used / squared
        detectable = np.sqrt(2 / sizes) * variances * (sizes - used) / used
        variances = np.maximum(np.clip(fisher, mackay / 8, 2 * mackay), floors * detectable)
        limit = (mackay * used + _CEILING_WEIGHT * ceilings) / (used + _CEILING_WEIGHT)
        variances = np.minimum(variances, np.maximum(ceilings, limit))
    precision[rest] = np.repeat(1 / variances, sizes)
    return precision


def inverse_root(matrix: Array) -> Array:
    """R, with RᵀR the inverse of a positive definite matrix.

    SciPy could do this, but it has its own pool of BLAS threads, which then fights NumPy's.
    """

    def invert(lower: Array) -> Array:
        if (half := len(lower) // 2) < 24:
            return np.linalg.inv(lower)
        out = np.zeros_like(lower)
        first = out[:half, :half] = invert(lower[:half, :half])
        second = out[half:, half:] = invert(lower[half:, half:])
        out[half:, :half] = -second @ lower[half:, :half] @ first
        return out

    return invert(np.linalg.cholesky(matrix))


def _jitter(gram: Array, jitter: float) -> float:
    """Enough to keep the matrix positive definite, though columns repeat one another."""
    if jitter < 1e-10:
        return 1e-10
    while jitter < 1:
        try:
            np.linalg.cholesky(gram + jitter / 2 * np.eye(len(gram)))
            break
        except np.linalg.LinAlgError:
            jitter *= 4
    return jitter
