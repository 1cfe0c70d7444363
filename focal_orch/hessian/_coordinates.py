"""The one map between two sets of coordinates, and a result carried through it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from focal_orch._shots import Shots
from focal_orch._space import Array

from ._draws import kept_draws, matrix_draws
from ._figures import Result
from ._matrices import rms, signed, spectrum
from ._modes import modes_of

_INVOLVED = 0.01  # of a mode


class Coordinates:
    """``setting = origin + matrix @ point``. Held controls, scales and a scan's span are all so."""

    def __init__(self, matrix: Array, origin: Array | float = 0.0) -> None:
        self.origin, nonzero = origin, matrix != 0
        self.mixes = any((nonzero.sum(axis=axis) > 1).any() for axis in (0, 1))
        if self.mixes:
            inverse, axes = np.linalg.pinv(matrix), np.linalg.qr(matrix, "complete")[0]
        else:  # exact, whatever the units
            inverse = np.divide(1, matrix, out=np.zeros(matrix.shape), where=nonzero).T
            axes = np.eye(len(matrix))[:, np.argsort(~nonzero.any(axis=1), kind="stable")]
        # Orthonormal directions, in which the settings can move and in which they cannot.
        self.spanned, self.rest = np.split(axes, [matrix.shape[1]], axis=1)
        self._same = np.array_equal(matrix, np.eye(len(matrix))) and not np.any(origin)
        # Sparse, so that an infinite error or a NaN stays with its own control.
        self.matrix, self.inverse = csr_array(matrix), csr_array(inverse)

    @staticmethod
    def holding(held: Array, setting: Array) -> Coordinates:
        return Coordinates(np.eye(len(held))[:, ~held], setting * held)

    @property
    def unreached(self) -> Array:
        """The controls that cannot move alone."""
        return np.square(self.rest).sum(axis=1) > 1e-14 * len(self.rest)

    def settings(self, points: Array) -> Array:
        return points if self._same else self.origin + _times(points, self.matrix.T)

    def points(self, settings: Array) -> Array:
        return settings if self._same else _times(settings - self.origin, self.inverse.T)

    def tangent(self, point: Array) -> Coordinates:
        """The linear map that agrees with this one about a point."""
        return self

    def shots(self, shots: Shots, to_settings: bool = False) -> Shots:
        convert, places = self.settings if to_settings else self.points, shots.readbacks
        places = convert(places) if places.shape[1] else places
        return replace(shots, points=convert(shots.points), readbacks=places)


class Logarithms(Coordinates):
    """Holds some controls, and takes others by the logarithms of their ratios to a `start`."""

    def __init__(self, logs: Array, held: Array, start: Array, bounds: tuple[Array, Array]) -> None:
        super().__init__(np.eye(len(held))[:, ~held], start * held)
        self._logs, self._start, self._bounds = logs, start[logs], np.array(bounds)[:, logs]

    def settings(self, points: Array) -> Array:
        settings = super().settings(points).copy()
        ratios = np.exp(settings[..., self._logs])
        settings[..., self._logs] = np.clip(self._start * ratios, *self._bounds)
        return settings

    def points(self, settings: Array) -> Array:
        settings = np.array(settings, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            settings[..., self._logs] = np.log(settings[..., self._logs] / self._start)
        return super().points(settings)

    def tangent(self, point: Array) -> Coordinates:
        setting = self.settings(point)
        matrix = self.matrix.toarray() * np.where(self._logs, setting, 1)[:, None]
        return Coordinates(matrix, setting - matrix @ point)


def carried(result: Result, way: Coordinates, unknown: float = 0.0) -> Result:
    """A result for points, as one for their settings.

    The directions that the points cannot reach come last among the modes, with no curvature and
    the error `unknown`: 0 if they were held on purpose, or infinite.
    """
    optimum, way = way.settings(result.optimum), way.tangent(result.optimum)
    inverse, out, count = way.inverse, way.unreached, way.rest.shape[1]
    new: dict[str, Any] = {"matrix": both_sides(result.matrix, inverse)}
    if result.stderr is not None:
        draws = both_sides(matrix_draws(result), inverse)
        stderr = both_sides(result.stderr, abs(inverse))
        stderr = np.where(np.isfinite(stderr) & way.mixes, rms(draws), stderr)
        modes = modes_of(*(way.spanned.T @ m @ way.spanned for m in (new["matrix"], draws)))
        # An entry that the shots left open leaves open each mode that it is a part of.
        shares = np.square(way.spanned @ modes["eigenvectors"])
        left_open = (shares * (np.isinf(stderr) @ shares)).sum(axis=0) > _INVOLVED
        for name, worst in ("eigenvalue_stderr", np.inf), ("eigenvector_error", 1):
            modes[name] = np.where(left_open, worst, modes[name])
        new["stderr"] = np.where(out[:, None] | out, unknown, stderr)
    else:
        values, vectors = spectrum(way.spanned.T @ new["matrix"] @ way.spanned)
        modes = {"eigenvalues": values, "eigenvectors": vectors}
    new["eigenvectors"] = signed(np.hstack([way.spanned @ modes.pop("eigenvectors"), way.rest]))
    for name, column in modes.items():
        last = {"eigenvalues": 0, "eigenvector_error": min(unknown, 1) * (count > 1)}
        last["mode_groups"] = column[-1] + 1 + np.arange(count) * (unknown == 0)
        new[name] = np.append(column, np.full(count, last.get(name, unknown)))
    if kept := kept_draws(result):
        new |= {"_matrix_errors": draws, "_gradient_errors": _times(kept[1], inverse)}
    if result.optimum_stderr is not None:
        errors = np.sqrt(_times(result.optimum_stderr**2, way.matrix.power(2).T))
        new["optimum_stderr"] = np.where(out, unknown, errors)
    period = _times(result.period, abs(way.matrix.T)) * (not way.mixes)
    return replace(result, optimum=optimum, period=period, **new)


def _times(rows: Array, matrix: Any) -> Array:
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


def both_sides(matrices: Array, matrix: Any) -> Array:
    return _times(_times(matrices, matrix).swapaxes(-1, -2), matrix)
