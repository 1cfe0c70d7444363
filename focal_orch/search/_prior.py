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
from focal_orch.hessian._draws import is_fitted, matrix_draws
from focal_orch.hessian._matrices import rms, spectrum
from focal_orch.hessian._scaling import natural_scales

WIDEST = 0.25  # of each control's interval, that a step may move it
MOST_DIRECTIONS = 100  # A run stores them in its start document.
FAINT = 0.05  # of the earlier signal
_DEPTH = 1.3, 4.0  # the least and the most, in deep drops of the earlier survey
_MEASURED = 2.0  # times its error, for a curvature to count
_SMOOTH = 6  # polynomials, from a constant on, as which a row of phases often drifts
_RIDGE = 0.1  # of the diagonal: a smooth shape's curvature is a small difference of large terms
_NEW = 0.3  # of a direction, that those before it must leave
_FARTHEST = 3.0  # widths
_PLAIN = "uid", "signal", "depth", "names", "units"


@dataclass(frozen=True, eq=False)
class Prior:
    """In the search's coordinates. It guides shots, and no fit ever sees it."""

    uid: str | None
    optimum: Array
    signal: float
    depth: float  # of the peak, in signal units
    widths: Array  # of each control alone; 0 where that is not known
    matrix: Array  # in depths; empty with many controls
    # Its measured directions, of which none makes up for another.
    vectors: Array  # in columns, each a step of one width, which costs half the depth
    doubts: Array  # the relative error of the curvature along each
    reach: Array  # in widths
    smooth: Array  # whether each is a smooth shape
    # With many controls, each adds one shape or mode to those before it.
    names: list[str]
    units: list[str]
    mix: Array  # their coefficients, in columns

    def is_lit(self, sign: int) -> bool:
        """Whether the peak stands on little else, and so is as deep as the source is bright."""
        return 0.5 < -sign * self.signal / self.depth < 20

    def to_json(self) -> dict[str, Any]:
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}

    @staticmethod
    def from_json(plain: Mapping[str, Any]) -> Prior:
        arrays = {k: np.array(v, float) for k, v in plain.items() if k not in _PLAIN}
        arrays["vectors"] = arrays["vectors"].reshape(len(arrays["optimum"]), len(arrays["reach"]))
        return Prior(**{**plain, **arrays})


def prior_from(result: HessianResult, optimum: Array, tangent: Array, space: Space) -> Prior:
    """A step of the search's coordinates, times `tangent`, is one of the result's."""
    depth, n, few = _depth(result), len(optimum), regime(len(optimum)).few
    matrix, draws, scales = np.zeros((n, n)), np.zeros((1, n, n)), np.ones(n)
    if is_fitted(result):
        matrix = both_sides(result.matrix, csr_array(tangent)) / depth
        draws = both_sides(matrix_draws(result), csr_array(tangent)) / depth
        if few or not space.periodic.all():
            scales = natural_scales(result) @ (tangent != 0) / np.abs(tangent).sum(axis=0)

    def errors(vectors: Array) -> Array:
        return rms(((draws @ vectors) * vectors).sum(axis=1))

    values, modes = spectrum(matrix * np.outer(scales, scales))
    modes, values = modes[:, values > 0], values[values > 0]
    modes, duals = scales[:, None] * modes, modes / scales[:, None]
    metric = (duals * values) @ duals.T
    shapes = modes[:, values > _MEASURED * errors(modes)][:, :MOST_DIRECTIONS]
    names = [f"mode{k + 1}" for k in range(shapes.shape[1])]
    units, smooth = [""] * len(names), 0
    if space.periodic.all() and not regime(n).dense and names:
        nm = None if result.wavelengths is None else result.wavelengths[tangent.any(axis=1)]
        row, smooth = _smooth_shapes(nm, np.diag(metric)), _SMOOTH
        metric = metric + _RIDGE * np.diag(np.diag(metric))
        shapes = np.hstack([row.matrix * space.period[:, None] / (2 * np.pi), shapes])
        names, units = [*row.names, *names], [*(row.units or [""] * smooth), *units]
    vectors, mix, kept = _conjugate(shapes, metric, smooth)
    own, doubts = ((matrix @ vectors) * vectors).sum(axis=0), errors(vectors)
    # A constant or a ramp of phase often does nothing, but a bend nearly always matters.
    useful = (own > np.maximum(_MEASURED * doubts, _NEW)) | ((kept >= 2) & (kept < smooth))
    useful &= np.cumsum(useful) <= MOST_DIRECTIONS
    own, kept = np.maximum(own, _NEW)[useful], kept[useful]
    vectors, mix = vectors[:, useful] / np.sqrt(own), mix[kept][:, useful] / np.sqrt(own)
    reach = WIDEST / np.abs(vectors / space.unit[:, None]).max(axis=0, initial=1e-300)
    alone = np.diag(matrix)
    alone = np.where(alone > _MEASURED * rms(np.einsum("kii->ki", draws)), alone, np.inf)
    return Prior(
        uid=vars(result)["_run"].get("uid"),
        optimum=optimum,
        signal=float(np.nan_to_num(result.signal)),
        depth=depth,
        widths=alone**-0.5,
        matrix=matrix if few else np.zeros(0),
        vectors=vectors,
        doubts=np.maximum(doubts[useful] / own, 2 * _NEW * (kept < smooth)),
        # A smooth shape may take the faint wings of a spectrum round many turns.
        reach=np.where(kept < smooth, _FARTHEST, np.minimum(reach, _FARTHEST)),
        smooth=kept < smooth,
        names=[] if few else [names[k] for k in kept],
        units=[] if few else [units[k] for k in kept],
        mix=np.zeros(0) if few else mix,
    )


def _smooth_shapes(nm: Array | None, weights: Array) -> Basis:
    if nm is None or len(np.unique(nm)) < _SMOOTH:
        return Basis.smooth(len(weights), _SMOOTH)
    row = Basis.dispersion(nm, range(1, _SMOOTH), 1 / np.average(1 / nm, weights=weights))
    matrix = np.column_stack([np.ones(len(weights)), row.matrix])
    return Basis(matrix, ["constant", *row.names], ["rad", *(row.units or ())])


def _depth(result: HessianResult) -> float:
    """Most signals fall to nothing, unless they stand on a background that dwarfs them."""
    size = abs(float(np.nan_to_num(result.signal)))
    if result.measured is not None and len(result.measured):
        drop = float(np.nan_to_num(np.quantile(np.abs(result.measured - result.signal), 0.9)))
        size = float(np.clip(size, _DEPTH[0] * drop, _DEPTH[1] * drop)) or size
    return size or 1.0


def _conjugate(shapes: Array, metric: Array, smooth: int) -> tuple[Array, Array, Array]:
    """Gram and Schmidt's vectors, their coefficients, and the shapes that added one."""
    gram, count = shapes.T @ metric @ shapes, shapes.shape[1]
    mix, kept = np.zeros((count, 0)), []
    for k, own in enumerate(np.eye(count)):
        new = own - mix @ (gram[k] @ mix)
        # Powers of the frequency are much alike, and yet each adds a shape.
        if (size := new @ gram @ new) > (_NEW**2 if k >= smooth else 1e-6) * gram[k, k]:
            mix = np.column_stack([mix, new / np.sqrt(size)])
            kept.append(k)
    return shapes @ mix, mix, np.array(kept, int)
