"""Coordinates in which a survey's shots are round, which is what makes the fit fast."""

from __future__ import annotations

import numpy as np

from focal_orch._space import Array

LEADING = 30  # how many of the matrix's axes get terms of their own
_MAX_RANK = 24


def _project(steps: Array, matrix: Array) -> Array:
    return (steps @ matrix.astype(steps.dtype)).astype(np.float32, copy=False)


class Frame:
    """Whitened coordinates: ``step = spread @ mode``, and ``mode = step @ lift``.

    The shots that tell most set the shape, and the recent ones have a radius near 1.
    """

    def __init__(self, steps: Array, recent: Array, information: Array, matrix: Array) -> None:
        n = len(matrix)
        middle = steps[recent].mean(axis=0)
        covariance = np.atleast_2d(np.cov(steps[recent].T, dtype=float))
        spread = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-30))
        modes = _project(steps - middle, np.linalg.inv(spread).T)
        share = information * np.einsum("ij,ij->i", modes, modes)
        share = np.minimum(share, np.quantile(share, 0.98)) + 1e-30
        share = (share / share.sum()).astype(np.float32)
        shape = (modes.T * share) @ modes - np.outer(share @ modes, share @ modes)
        turn = np.linalg.cholesky(shape / (abs(np.trace(shape)) + 1e-30) * n + 0.01 * np.eye(n))
        turn *= np.linalg.norm(np.linalg.inv(turn)) / np.sqrt(n)
        # Rounds differ in width along the matrix's axes, so line the modes up with those.
        turn = turn @ np.linalg.svd(matrix @ spread @ turn)[2].T
        self.spread = spread @ turn
        self.lift = np.linalg.inv(self.spread).T
        self.modes = _project(steps, self.lift)
        self.radius2 = np.einsum("ij,ij->i", self.modes, self.modes).astype(float) / n

        curvatures, axes = np.linalg.eigh(matrix) if matrix.any() else (np.zeros(n), np.eye(n))
        widths = np.linalg.norm(axes.T @ self.spread, axis=1)
        order = np.argsort(-np.abs(curvatures) * widths**2)
        self.shares = (curvatures * widths**2)[order]
        self.axes = (axes / widths)[:, order]
        self.along = _project(steps, self.axes)  # those that cost most signal first

    def thin_basis(self, known: Array, pull: Array, information: Array) -> tuple[Array, Array]:
        """The axes of a low-rank matrix, with any others that stand out of the residuals.

        Returns them, and `known` cut down to them.
        """
        count, n = self.modes.shape
        total = information @ self.radius2**2 + 1e-300
        news = (self.modes.T * (pull / total).astype(np.float32)) @ self.modes
        edge = 2 * np.sqrt(n * pull**2 @ self.radius2**2) / total
        known = self.spread.T @ known @ self.spread
        values, axes = np.linalg.eigh(known + news - np.trace(news) / n * np.eye(n))
        rank = min((np.abs(values) > 1.1 * edge).sum(), _MAX_RANK, count // (6 * n))
        basis = axes[:, np.argsort(-np.abs(values))[: max(1, rank)]]
        lifted = self.lift @ basis
        return basis, lifted @ (basis.T @ known @ basis) @ lifted.T
