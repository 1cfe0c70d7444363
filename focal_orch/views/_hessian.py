"""Plots of a Hessian's structure, and of how well its model predicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.hessian._card import direction_error, listed
from focal_orch.physics import RUBIDIUM_RESONANCES
from focal_orch.views import _style as style
from focal_orch.views._subject import NothingToShow, Subject

_MAX_WRITTEN = 6  # controls, up to which a map has room for its numbers
_MAX_BARS = 12


def plot_hessian(result: Any, ax: Axes | None = None, *, stderr: bool = False) -> Axes:
    """The matrix as a map, or with `stderr` the standard error of each entry.

    Where a few large entries would leave the rest blank, the colours saturate, and the colour bar
    ends in arrows.
    """
    subject = Subject.of(result)
    matrix = subject.result.stderr if stderr else subject.result.matrix
    if matrix is None or not np.isfinite(matrix).any():
        raise NothingToShow("this result has no standard errors")
    if subject.result.method != "fit":
        matrix = matrix / np.abs(matrix).max()
    ax, n = style.axes(ax), len(matrix)
    ax.spines[:].set_visible(True)
    places = style.controls_axis(subject, ax.xaxis)
    style.controls_axis(subject, ax.yaxis)
    sizes = np.where(np.isfinite(matrix), np.abs(matrix), 0)
    couplings = sizes[~np.eye(n, dtype=bool)].max(initial=0)
    # A diagonal matrix's couplings are noise, which must not be blown up to look like structure.
    limit = sizes.max() if n <= _MAX_WRITTEN else max(couplings, sizes.max() / 20)
    limit = limit or 1.0
    middles = (places[1:] + places[:-1]) / 2
    edges = [-0.5, 0.5]
    if n > 1:
        edges = [2 * places[0] - middles[0], *middles, 2 * places[-1] - middles[-1]]
    colours, low = ("Greys", 0) if stderr else ("RdBu_r", -limit)
    mesh = ax.pcolormesh(edges, edges, matrix, cmap=colours, vmin=low, vmax=limit, rasterized=True)
    ax.set(aspect="equal", xlim=(min(edges), max(edges)), ylim=(max(edges), min(edges)))
    name = style.curvature_label(subject, "Standard error" if stderr else "Hessian")
    ends = ["neither", "max", "min", "both"][(matrix > limit).any() + 2 * (matrix < -limit).any()]
    bar = ax.inset_axes((1.04, 0, 0.045, 1))
    ax.figure.colorbar(mesh, cax=bar, label=name, extend=ends, format="{x:.3g}")
    for (row, column), value in np.ndenumerate(matrix) if n <= _MAX_WRITTEN else ():
        ink = "white" if abs(value) > 0.6 * limit else "black"
        text = f"{value:#.{3 if n < 5 else 2}g}".rstrip(".").replace("-", "−")
        size = "small" if n < 5 else "x-small"
        x, y = float(places[column]), float(places[row])
        ax.text(x, y, text, ha="center", va="center", c=ink, size=size)
    style.flag_verdict(subject, ax)
    return ax


def plot_eigenvectors(
    result: Any,
    ax: Axes | None = None,
    *,
    count: int = 5,
    resonances: Mapping[str, float] | None = None,
) -> Axes:
    """The `count` stiffest eigenvectors, one above another, against wavelength if it is known.

    Each has the angle by which it may be off. Those that are known only as the space that they
    span have a brace, and another colour.

    `resonances` maps names to nm, as `focal_orch.physics.RUBIDIUM_RESONANCES` does. Those are
    marked unasked on a run of the simulated rubidium bench.
    """
    subject = Subject.of(result)
    found = subject.result
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    if resonances is None and subject.setting("_simulation") == "rubidium":
        resonances = RUBIDIUM_RESONANCES
    if resonances and found.wavelengths is None:
        raise ValueError("resonances are in nm, and this result does not know its wavelengths")
    ax, vectors = style.axes(ax), found.eigenvectors[:, :count].T
    places = style.controls_axis(subject, ax.xaxis)
    spacing = 1.05 * (vectors.max() - min(0, vectors.min()))
    baselines = -spacing * np.arange(len(vectors))
    colours = _mark_doubts(ax, found, baselines, spacing)
    for base, vector, colour in zip(baselines, vectors, colours, strict=True):
        ax.axhline(base, color=style.GREY, lw=0.5)
        if len(places) <= _MAX_BARS:
            ax.bar(places, vector, (np.ptp(places) or 1) / len(places) / 2, base, color=colour)
        else:
            ax.fill_between(places, base, base + vector, color=colour, alpha=0.25, lw=0)
            ax.plot(places, base + vector, color=colour, lw=1)
    ax.use_sticky_edges = False
    ax.margins(x=max(0.02, 0.25 / len(places)))
    ax.set_yticks(baselines, [str(mode + 1) for mode in range(len(vectors))])
    name = "Mode" if found.scales is None else "Scaled mode"
    ax.set_ylabel(f"{name} (baselines {spacing:.2g} apart)")
    if resonances:
        _mark(ax, resonances)
    style.flag_verdict(subject, ax)
    return ax


def plot_prediction(result: Any, ax: Axes | None = None) -> Axes:
    """Shots that the fit had not seen, against what it predicted for them."""
    subject = Subject.of(result)
    predicted, measured = subject.result.predicted, subject.result.measured
    if predicted is None or measured is None or not len(measured):
        raise NothingToShow("this result has no predictions: only a survey's fit makes them")
    ax, many = style.axes(ax), len(measured) > 1000
    rms = np.sqrt(np.mean((measured - predicted) ** 2))
    text = f"{len(measured):,} unseen shots, RMS residual {rms:.2g}"
    look: dict[str, Any] = {"ms": 3 if many else 5, "alpha": 0.3 if many else 0.6, "mew": 0}
    ax.plot(predicted, measured, ".", color=style.BLUE, rasterized=many, label=text, **look)
    ends = [predicted.min(), predicted.max()]
    ax.plot(ends, ends, color="black", lw=0.8, label="measured = predicted")
    ax.set_xlabel(style.signal_label(subject, "Predicted"))
    ax.set_ylabel(style.signal_label(subject, "Measured"))
    style.flag_verdict(subject, ax)
    style.legend(ax, loc="upper left", markerscale=2)
    return ax


def _mark_doubts(ax: Axes, result: HessianResult, baselines: Array, spacing: float) -> list[str]:
    """Write beside each mode how well its direction is known, and return the modes' colours."""
    count, beside = len(baselines), ax.get_yaxis_transform()
    rank = result.rank if result.method == "fit" else count
    colours = [style.BLUE if mode < rank else style.GREY for mode in range(count)]
    look: dict[str, Any] = {"transform": beside, "size": "small", "va": "center"}
    for modes in style.mode_groups(result, count):
        shown = modes[modes < count]
        top, bottom = baselines[shown[0]] + spacing / 4, baselines[shown[-1]] - spacing / 4
        brace = [[1.01, top], [1.03, top], [1.03, bottom], [1.01, bottom]]
        shape: dict[str, Any] = {"closed": False, "fill": False, "clip_on": False}
        ax.add_artist(Polygon(brace, color=style.PINK, transform=beside, **shape))
        text = f"only the span\nof {listed(modes + 1)}\nis known"
        ax.text(1.045, (top + bottom) / 2, text, **look)
        for mode in shown[shown < rank]:
            colours[mode] = style.PINK
    for mode in range(count) if result.eigenvector_error is not None else ():
        if colours[mode] == style.BLUE:
            ax.text(1.02, baselines[mode], direction_error(result, mode), **look)
    return colours


def _mark(ax: Axes, resonances: Mapping[str, float]) -> None:
    (left, right), (low, high) = ax.get_xlim(), ax.get_ylim()
    ax.set_ylim(low, high + 0.25 * (high - low))  # room for the names
    for name, nm in resonances.items():
        if left <= nm <= right:
            ax.axvline(nm, color=style.ORANGE, lw=1.2, alpha=0.7, zorder=0)
            side = "right" if nm < np.median(list(resonances.values())) else "left"
            ax.annotate(
                style.literal(name),
                (nm, 0.99),
                (2 if side == "left" else -1, 0),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                rotation=90,
                ha=side,
                va="top",
                size="x-small",
            )
