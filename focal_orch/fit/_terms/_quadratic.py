"""The gradient and the Hessian of q."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from focal_orch._space import Array

from .._frame import LEADING, cosine_waves
from .._least_squares import Couplings, Learnt, Normal, Prior
from .._model import Block, Linearisation, Term

_WAVE_SHELLS = (0, 4, 7, 10, 14)  # cosine waves, in groups that each have a prior of their own
_PROFILE_SHELLS = (0, 4, 10, 20)  # the same, along the diagonal
_BANDS, _BAND_WAVES = 3, 4
_SPIKE = 1.2  # times the edge of Wigner's semicircle, past which an eigenvalue is no noise
_REFUTING_SIGMAS = 3
_MAX_RANK, _MAX_PAIRS = 24, 160
_WORTH_FITTING = 0.1  # the variance of the remaining entries, over that of their noise
_FLOOR = 0.3
_DENSE = ("couplings", "leading")


class Gradient(Term):
    def blocks(self, at: Linearisation) -> Iterator[Block]:
        whitening = at.frame.whitening
        yield Block("gradient", "q", at.frame.modes, Normal(), gradient=lambda c: c @ whitening.T)


class DenseMatrix(Term):
    """Every entry, for few controls."""

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        frame, prior = at.frame, Normal(0, 10 * _size(at))
        i, j = np.triu_indices(len(frame.whitening))
        yield _products("dense", frame.modes, frame.whitening, i, j, prior)


class StructuredMatrix(Term):
    """A sum of forms, for many controls. The evidence gives each the weight that it deserves.

    They are a diagonal, bands and a smooth part, which suit neighbours that act alike; the few
    pairs and the few modes that stand out of the residuals; and a dense rest.
    """

    def blocks(self, at: Linearisation) -> Iterator[Block | Couplings]:
        frame, n = at.frame, len(at.frame.whitening)
        odd, widths = frame.odd, frame.widths
        waves = cosine_waves(n, _PROFILE_SHELLS[-1])
        relative = widths / np.median(widths)
        yield _band("diagonal", frame.even, widths**-2.0, 0, Learnt(_FLOOR))
        for low, high in pairwise(_PROFILE_SHELLS):
            shapes = waves[:, low:high] * relative[:, None] ** 2
            yield _band(f"diagonal {low}", frame.even, widths**-2.0, 0, Learnt(), shapes)
        for k in range(1, _BANDS + 1):
            shapes = waves[k:, :_BAND_WAVES] * (relative[k:] * relative[:-k])[:, None]
            scales = 1 / (widths[k:] * widths[:-k])
            yield _band(f"banded {k}", odd[:, k:] * odd[:, :-k], scales, k, Learnt(), shapes)
        axes = _smooth_waves(n) / np.median(widths) / np.sqrt(n)
        along, (i, j) = frame.times(axes), np.triu_indices(axes.shape[1])
        for low, high in pairwise(_WAVE_SHELLS):
            if (rows := (low <= j) & (j < high)).any():
                yield _products(f"smooth {low}", along, axes, i[rows], j[rows], Learnt(_FLOOR))
        # A survey shaped by the matrix makes it nearly round.
        round_matrix = frame.whitening @ frame.whitening.T * (2 / n)
        yield Block(
            "dense round",
            "q",
            frame.radius2[:, None],
            Learnt(),
            matrix=lambda c: c[:, :, None] * round_matrix,
        )
        if at.last.passes:
            yield from _unexplained(at)


def _smooth_waves(n: int) -> Array:
    return cosine_waves(n, min(_WAVE_SHELLS[-1], n // 3))


def _size(at: Linearisation) -> float:
    return max(at.last.surface.size, 1.0)


def _unexplained(at: Linearisation) -> Iterator[Block | Couplings]:
    """Pairs, modes and a rest, from the last pass's and what its residuals add to them."""
    frame, last = at.frame, at.last
    (count, n), colouring, whitening = frame.modes.shape, frame.colouring, frame.whitening
    news, noise = _news(at, at.weights)
    dense = np.sum([last.matrices.get(name, np.zeros((n, n))) for name in _DENSE], axis=0)
    known = colouring.T @ dense @ colouring
    values, axes = np.linalg.eigh(known + news)
    most = min(_MAX_RANK, n // 3, count // (4 * n))
    largest = np.argsort(-np.abs(values))[:most]
    values[largest[_refuted(at, known, news, axes[:, largest])]] = 0
    order = np.argsort(-np.abs(values))
    values, axes = values[order], axes[:, order]
    left = n - np.arange(n)
    scatter = np.cumsum(values[::-1] ** 2)[::-1] / (left * (left + 1))  # of the entries left
    edges = _SPIKE * 2 * np.sqrt(left * np.maximum(scatter, noise))
    rank = int(np.argmin(np.append((np.abs(values) > edges)[:most], False)))

    rest = (axes[:, rank:] * values[rank:]) @ axes[:, rank:].T
    entries = whitening @ rest @ whitening.T + last.matrices.get("sparse", 0)
    narrowness = np.square(whitening).sum(axis=1)
    i, j = np.triu_indices(n, 1)
    scores = entries[i, j] ** 2 / (narrowness[i] * narrowness[j] * max(scatter[rank], noise))
    best = np.argsort(-scores)[: min(_MAX_PAIRS, count // 20)]
    if len(best := best[scores[best] > 2 * np.log(len(i))]):  # Noise passes that once at most.
        unit = np.diag(1 / frame.widths)
        yield _products("sparse", frame.odd, unit, i[best], j[best], Normal())

    written = sum(last.freedom.get(name, 0) for name in last.matrices if name not in _DENSE)
    variance = scatter[rank] - noise * max(1 - written / len(i), 0)
    variance = max(variance, _FLOOR * noise * np.sqrt(2 / len(i)))
    whole = bool(variance > _WORTH_FITTING * noise)
    start = axes.T @ known @ axes
    if not whole:
        start = np.vstack([start[:rank, :rank], 2 * start[rank:, :rank]])
    modes = frame.modes @ axes.astype(frame.modes.dtype)
    yield Couplings("couplings", modes, whitening @ axes, rank, variance, whole, start)
    # The higher orders resemble these entries, so must be judged with them free to move.
    if lead := min(LEADING if whole else rank, len(frame.shares)):
        i, j = np.triu_indices(lead)
        i, j = (index[(i == j) | (j < 6)] for index in (i, j))
        prior = Normal(0, np.sqrt(variance + np.where(j < rank, values[0] ** 2 / 100, 0)))
        yield _products("leading", frame.along, frame.axes, i, j, prior)


def _news(at: Linearisation, weights: Array) -> tuple[Array, float]:
    """The residuals' pull on the whitened matrix, and the variance of each entry.

    The last fit plus this is the truth plus even noise, however that fit was shrunk.
    """
    frame, fitted, n = at.frame, at.last.fitted, len(at.frame.whitening)
    pull = weights * at.slope * (at.sample.loss - fitted.predicted)
    fourth = frame.radius2**2 * n / (n + 2)
    information = (weights * at.slope**2 * (1 - fitted.leverage)) @ fourth + 1e-300
    news = (frame.modes.T * (pull / information).astype(frame.modes.dtype)) @ frame.modes
    return news - np.trace(news) / n * np.eye(n), pull**2 @ fourth / information**2 + 1e-300


def _refuted(at: Linearisation, known: Array, news: Array, axes: Array) -> Array:
    """Which modes the held-out shots show at less than half their size, and beyond chance.

    With under half a shot for each entry, a mode can fit the noise and feed on itself. Only its
    rough part is tested: the smooth forms cancel the rest, which every shot then seems to confirm.
    """
    unseen = (at.last.fitted.weights - at.weights) * at.sample.of("survey")
    if 4 * len(unseen) > known.size or not unseen.any():
        return np.zeros(axes.shape[1], bool)
    smooth = np.linalg.qr(at.frame.colouring.T @ _smooth_waves(len(known)))[0]
    rough = axes - smooth @ (smooth.T @ axes)
    rough /= np.linalg.norm(rough, axis=0)
    unseen_news, noise = _news(at, unseen)
    fitted, shown = ((rough * ((known + one) @ rough)).sum(axis=0) for one in (news, unseen_news))
    lacking = np.sign(fitted) * (fitted - shown)
    return lacking > np.maximum(np.abs(fitted) / 2, _REFUTING_SIGMAS * np.sqrt(2 * noise))


def _products(name: str, along: Array, axes: Array, i: Array, j: Array, prior: Prior) -> Block:
    """The entries (i, j) of a matrix, in the coordinates ``along = step @ axes``."""
    # With these factors, a prior looks the same from every direction.
    factors = np.where(i == j, np.sqrt(0.5), 1.0)

    def matrix(coefficients: Array) -> Array:
        half = (axes[:, i] * (coefficients * factors)[:, None]) @ axes[:, j].T
        return half + half.swapaxes(1, 2)

    across = np.ascontiguousarray(along[:, : j.max() + 1].T)
    columns = across[i] * across[j] * factors.astype(along.dtype)[:, None]
    return Block(name, "q", columns.T, prior, matrix=matrix)


def _band(
    name: str, columns: Array, scales: Array, k: int, prior: Prior, shapes: Array | None = None
) -> Block:
    """The entries (i, i + k), each on its own or as a sum of `shapes`."""
    i = np.arange(len(scales))

    def matrix(coefficients: Array) -> Array:
        out = np.zeros((len(coefficients), len(i) + k, len(i) + k))
        entries = coefficients if shapes is None else coefficients @ shapes.T
        out[:, i, i + k] = out[:, i + k, i] = entries * scales
        return out

    combined = columns if shapes is None else columns @ shapes.astype(columns.dtype)
    return Block(name, "q", combined, prior, matrix=matrix)
