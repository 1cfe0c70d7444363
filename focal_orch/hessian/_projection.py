"""A result as it looks along the shapes of a basis."""

from dataclasses import replace

import numpy as np

from focal_orch._keywords import Controls
from focal_orch._space import Array, Embedding, Space

from ._basis import Basis
from ._controls import SIGMAS, held, named
from ._draws import kept_draws, matrix_draws
from ._figures import MAX_ERROR, Figures, Finding, Result, judged
from ._matrices import norm, rms
from ._modes import figures_of, modes_of, rank_of

_WITHIN = 1e-6  # of a shape, that may lie outside those of the result
_FLAT_SHARE = 0.02  # of a coefficient, that an unmeasured mode may hold


def projected(result: Result, basis: Basis) -> Result:
    if not isinstance(basis, Basis):
        raise TypeError(f"expected a Basis, such as Basis(matrix), not {basis!r:.60}")
    if result.stderr is None or not np.isfinite(result.stderr).all():
        raise ValueError("only a fit with all its error bars can be projected. Extend the run.")
    ways = _own_terms(result, basis.matrix)
    if (unknown := held(result) & ways.any(axis=1)).any():
        raise ValueError(f"the basis moves {named(result).listed(unknown)}, which the run held")
    matrix, draws = ways.T @ result.matrix @ ways, ways.T @ matrix_draws(result) @ ways
    matrix, stderr = (matrix + matrix.T) / 2, rms(draws)
    # The rank and the verdict must not depend on the shapes' units.
    scales = (np.abs(np.diag(matrix)) + SIGMAS * np.diag(stderr) + 1e-300) ** -0.5
    square = np.outer(scales, scales)
    modes = modes_of(matrix * square, draws * square)
    rank = rank_of(modes)
    slopes = None if (kept := kept_draws(result)) is None else kept[1] @ ways
    known, rest = np.split(modes["eigenvectors"], [rank], axis=1)
    moves = np.full(len(matrix), np.inf)
    if slopes is not None:
        moves = scales * rms(slopes * scales @ known / modes["eigenvalues"][:rank] @ known.T)
    findings = list(result.findings)
    if (error := norm(stderr * square) / (norm(matrix * square) or 1e-300)) > MAX_ERROR:
        text = f"Along these shapes the Hessian is uncertain by {min(error, 1):.0%}"
        text += " or more" * (error > 1) + ". A search with this basis measures them far better."
        findings.append(Finding("unmeasured", text))
    found = replace(
        result,
        **figures_of(matrix, draws),
        rank=rank,
        optimum=np.zeros(len(matrix)),
        optimum_stderr=np.where(np.square(rest).sum(axis=1) > _FLAT_SHARE, np.inf, moves),
        structure="dense",
        period=np.zeros(len(matrix)),
        wavelengths=None,
        names=basis.names,
        units=basis.units,
        scales=None,
        _gradient_errors=slopes,
        _backlash=None,
        _embedding=_embedding(result, ways),
    )
    return judged(found, findings)


def _own_terms(result: Figures, shapes: Array) -> Array:
    """Shapes of the real controls, or of the result's coefficients, as moves of its own."""
    embedding, n = vars(result)["_embedding"], len(result.matrix)
    if embedding and len(shapes) == len(embedding.matrix):
        sizes = np.linalg.norm(embedding.matrix, axis=0)
        own = np.linalg.lstsq(embedding.matrix / sizes, shapes, rcond=None)[0] / sizes[:, None]
        misses = np.linalg.norm(embedding.matrix @ own - shapes, axis=0)
        if (misses > _WITHIN * np.linalg.norm(shapes, axis=0)).any():
            raise ValueError(
                "the result was measured in other shapes, which do not make up those of this basis"
            )
        shapes = np.where(np.abs(own * sizes[:, None]) > _WITHIN * np.abs(shapes).max(0), own, 0)
    if len(shapes) != n:
        raise ValueError(
            f"the basis has {len(shapes)} controls, and the result has {len(result.setting)}"
        )
    return shapes if result.scales is None else shapes / result.scales[:, None]


def _embedding(result: Figures, ways: Array) -> Embedding:
    ways = ways if result.scales is None else ways * result.scales[:, None]
    if embedding := vars(result)["_embedding"]:
        return replace(embedding, matrix=embedding.matrix @ ways, origin=result.setting)
    ends, controls = np.full(len(ways), np.inf), Controls(len(ways), result.names)
    return Embedding(
        ways, result.setting, Space(-ends, ends, 0 * ways[:, 0], 0 * ways[:, 0], ends, controls)
    )
