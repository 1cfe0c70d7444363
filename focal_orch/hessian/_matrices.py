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
    return np.sqrt(np.square(draws).mean(axis=0))


def wigner(rng: np.random.Generator, count: int, n: int) -> Array:
    """Symmetric noise, with variance 1 off the diagonal."""
    normal = rng.standard_normal((count, n, n))
    return (normal + normal.swapaxes(1, 2)) / np.sqrt(2)
