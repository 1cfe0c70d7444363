"""What a search keeps of an earlier result, and the directions that such a result suggests."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from focal_orch._regime import regime
from focal_orch._space import Array, Space
from focal_orch.hessian import Basis, HessianResult
from focal_orch.hessian._coordinates import both_sides
from focal_orch.hessian._draws import matrix_draws
from focal_orch.hessian._matrices import rms, spectrum
from focal_orch.hessian._scaling import natural_scales

WIDEST = 0.25  # of each control's interval, that a step may move it
_DEPTH = 1.3, 4.0  # the least and the most, in deep drops of the earlier survey
_MEASURED = 2.0  # times its error, for a curvature to count
_SMOOTH = 6  # polynomials, from a constant on, as which a row of phases often drifts
_RIDGE = 0.1  # of the diagonal: a smooth shape's curvature is a small difference of large terms
_NEW = 0.3  # of a direction, that those before it must leave
_FARTHEST = 3.0  # widths
_SCALARS = "uid", "signal", "depth"


@dataclass(frozen=True, eq=False)
class Directions:
    """Each is a step of one width, which costs half the depth. None makes up for another."""

    vectors: Array  # in columns
    doubts: Array  # the relative error of the curvature along each
    reach: Array  # in widths
    smooth: Array  # which of them are smooth shapes
    shapes: Basis | None = None  # with many controls: those that they are made of,
    mix: Array | None = None  # and each one's coefficients, in columns


@dataclass(frozen=True, eq=False)
class Prior:
    """In the search's coordinates. It guides shots, and no fit ever sees it."""

    uid: str | None
    optimum: Array
    signal: float
    depth: float  # of the peak, in signal units
    widths: Array  # of each control alone; 0 where that is not known
    matrix: Array  # with few controls, in depths
    vectors: Array  # with many, as in `Directions`
    reach: Array
    smooth: Array

    def to_json(self) -> dict[str, Any]:
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}

    @staticmethod
    def from_json(plain: Mapping[str, Any]) -> Prior:
        arrays = {k: np.array(v, float) for k, v in plain.items() if k not in _SCALARS}
        arrays["vectors"] = arrays["vectors"].reshape(len(arrays["optimum"]), len(arrays["reach"]))
        return Prior(**{**plain, **arrays})


class Curvature:
    """An earlier result's Hessian in the search's coordinates, in depths of its peak."""

    def __init__(self, result: HessianResult, tangent: Array, space: Space) -> None:
        """A step of the search's coordinates, times `tangent`, is one of the result's."""
        self.signal, self._space = float(np.nan_to_num(result.signal)), space
        self.depth, n = _depth(result), tangent.shape[1]
        self.matrix, self._draws = np.zeros((n, n)), np.zeros((1, n, n))
        self._scales, self._nm, sparse = np.ones(n), None, csr_array(tangent)
        if result.method == "fit" and np.isfinite(np.asarray(result.stderr, float)).all():
            self.matrix = both_sides(result.matrix, sparse) / self.depth
            self._draws = both_sides(matrix_draws(result), sparse) / self.depth
            if regime(n).few or not space.periodic.all():
                self._scales = natural_scales(result) @ (tangent != 0) / np.abs(tangent).sum(axis=0)
        if result.wavelengths is not None and np.ptp(result.wavelengths) > 0:
            self._nm = result.wavelengths[tangent.any(axis=1)]

    @property
    def widths(self) -> Array:
        own, errors = np.diag(self.matrix), rms(np.einsum("kii->ki", self._draws))
        return np.where(own > _MEASURED * errors, own, np.inf) ** -0.5

    def directions(self, most: int) -> Directions:
        """The measured modes, stiffest first. A row of phases has smooth shapes before them."""
        space, scales = self._space, self._scales
        values, modes = spectrum(self.matrix * np.outer(scales, scales))
        modes, values = modes[:, values > 0], values[values > 0]
        modes, duals = scales[:, None] * modes, modes / scales[:, None]
        metric = (duals * values) @ duals.T
        modes = modes[:, values > _MEASURED * self._errors(modes)][:, :most]
        shapes, names = modes, [f"mode{k + 1}" for k in range(modes.shape[1])]
        units, smooth = [""] * len(names), 0
        if space.periodic.all() and not regime(len(scales)).dense and len(names):
            ridge, row = _RIDGE * np.diag(np.diag(metric)), self._smooth(np.diag(metric))
            metric, smooth = metric + ridge, len(row.names)
            shapes = np.hstack([row.matrix * space.period[:, None] / (2 * np.pi), modes])
            names, units = [*row.names, *names], [*(row.units or [""] * smooth), *units]
        vectors, mix, kept = _conjugate(shapes, metric)
        own, errors = ((self.matrix @ vectors) * vectors).sum(axis=0), self._errors(vectors)
        # A constant or a ramp of phase often does nothing, but a bend nearly always matters.
        useful = (own > np.maximum(_MEASURED * errors, _NEW)) | ((kept >= 2) & (kept < smooth))
        useful &= np.cumsum(useful) <= most
        own = np.maximum(own, _NEW)
        vectors, mix = (vectors / np.sqrt(own))[:, useful], (mix / np.sqrt(own))[:, useful]
        kept, doubts = kept[useful], (errors / own)[useful]
        doubts = np.where(kept < smooth, np.maximum(doubts, 2 * _NEW), doubts)
        # A smooth shape may take the faint wings of a spectrum round many turns.
        reach = WIDEST / np.abs(vectors / space.unit[:, None]).max(axis=0, initial=1e-300)
        reach = np.where(kept < smooth, _FARTHEST, np.minimum(reach, _FARTHEST))
        if regime(len(scales)).few or not len(kept):
            return Directions(vectors, doubts, reach, kept < smooth)
        basis = Basis(vectors, [names[k] for k in kept], [units[k] for k in kept])
        return Directions(vectors, doubts, reach, kept < smooth, basis, mix[kept])

    def _errors(self, vectors: Array) -> Array:
        return rms(((self._draws @ vectors) * vectors).sum(axis=1))

    def _smooth(self, weights: Array) -> Basis:
        if self._nm is None:
            return Basis.smooth(len(weights), _SMOOTH)
        centre = 1 / np.average(1 / self._nm, weights=weights)
        row = Basis.dispersion(self._nm, range(1, _SMOOTH), centre)
        matrix = np.column_stack([np.ones(len(weights)), row.matrix])
        return Basis(matrix, ["constant", *row.names], ["rad", *(row.units or ())])


def _depth(result: HessianResult) -> float:
    """Most signals fall to nothing, unless they stand on a background that dwarfs them."""
    size = abs(float(np.nan_to_num(result.signal)))
    if result.measured is not None and len(result.measured):
        drop = float(np.nan_to_num(np.quantile(np.abs(result.measured - result.signal), 0.9)))
        size = float(np.clip(size, _DEPTH[0] * drop, _DEPTH[1] * drop)) or size
    return size or 1.0


def _conjugate(shapes: Array, metric: Array) -> tuple[Array, Array, Array]:
    """Gram and Schmidt's vectors, their coefficients, and the shapes that added one."""
    gram, count = shapes.T @ metric @ shapes, shapes.shape[1]
    mix, kept = np.zeros((count, 0)), []
    for k, own in enumerate(np.eye(count)):
        new = own - mix @ (gram[k] @ mix)
        # Powers of the frequency are much alike, and yet each adds a shape.
        if (size := new @ gram @ new) > (_NEW**2 if k >= _SMOOTH else 1e-6) * gram[k, k]:
            mix = np.column_stack([mix, new / np.sqrt(size)])
            kept.append(k)
    return shapes @ mix, mix, np.array(kept, int)
