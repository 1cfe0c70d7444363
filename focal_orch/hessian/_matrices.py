"""Symmetric matrices, and draws of their errors."""

import numpy as np

from focal_orch._space import Array


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, stiffest first, and eigenvectors whose largest entry is positive."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], signed(vectors[:, ::-1])


def signed(vectors: Array) -> Array:
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))])


def rms(draws: Array) -> Array:
    """The standard error, from draws of the error along the first axis."""
    unit = magnitude(draws)
    return unit * np.sqrt(np.square(draws / unit).mean(axis=0))


def norm(matrix: Array) -> float:
    """Frobenius's, for entries of any size."""
    unit = magnitude(matrix)
    return unit * float(np.linalg.norm(matrix / unit))


def relative_error(matrix: Array, errors: Array) -> float:
    return norm(rms(errors)) / norm(matrix) if matrix.any() else np.inf


def magnitude(values: Array) -> float:
    """A power of two near the largest. Without it, a signal of 1e200 would have no square."""
    values = np.abs(values)
    return 2.0 ** int(np.frexp(np.max(values, initial=0, where=np.isfinite(values)))[1] - 1)


def wigner(rng: np.random.Generator, count: int, n: int) -> Array:
    """Symmetric noise, with variance 1 off the diagonal."""
    normal = rng.standard_normal((count, n, n))
    return (normal + normal.swapaxes(1, 2)) / np.sqrt(2)


def entry_noise(rng: np.random.Generator, count: int, stderr: Array) -> Array:
    """Symmetric noise, in which each entry errs by itself."""
    return stderr * wigner(rng, count, len(stderr)) / np.sqrt(1 + np.eye(len(stderr)))
