"""Plots of a Hessian's structure, and of how well its model predicts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from focal_orch._space import Array
from focal_orch.views import _style as style
from focal_orch.views._subject import NothingToShow, Subject

MAX_WRITTEN = 6  # controls, up to which a map has room for its numbers
_MAP_HEIGHT = 0.76  # of the axes, under the diagonal's strip


def plot_hessian(result: Any, ax: Axes | None = None, *, stderr: bool = False) -> Axes:
    """The matrix as a map, or with `stderr` the standard error of each entry.

    Up to six controls, the entries are written in. With more, the diagonal is drawn above the map.
    Where it would leave the rest blank, the colours are clipped, and the colour bar says so.
    """
    subject = Subject.of(result)
    found = subject.result
    matrix, errors = (found.stderr, None) if stderr else (found.matrix, found.stderr)
    if matrix is None or not np.isfinite(matrix).any():
        raise NothingToShow("this result has no standard errors")
    if found.method != "fit":
        matrix = matrix / np.abs(matrix).max()
    ax, n = style.axes(ax), len(matrix)
    height = 1 if n <= MAX_WRITTEN else _MAP_HEIGHT
    places = style.controls_axis(subject, ax.xaxis)
    style.controls_axis(subject, ax.yaxis)
    sizes = np.where(np.isfinite(matrix), np.abs(matrix), 0)
    couplings = sizes[~np.eye(n, dtype=bool)].max(initial=0)
    # A diagonal matrix's couplings are noise, which must not be blown up to look like structure.
    limit = max(couplings, sizes.max() / 20)
    if n <= MAX_WRITTEN or limit > sizes.max() / 3:
        limit = sizes.max() or 1.0
    middles = (places[1:] + places[:-1]) / 2
    edges = [-0.5, 0.5]
    if n > 1:
        edges = [2 * places[0] - middles[0], *middles, 2 * places[-1] - middles[-1]]
    colours, low = ("Greys", 0) if stderr else ("RdBu_r", -limit)
    mesh = ax.pcolormesh(edges, edges, matrix, cmap=colours, vmin=low, vmax=limit, rasterized=True)
    first, last = min(edges), max(edges)
    ax.set_yticks([tick for tick in ax.get_yticks() if first <= tick <= last])
    ax.set(aspect="equal", xlim=(first, last), ylim=(last, last - (last - first) / height))
    ax.spines["left"].set_bounds(first, last)
    ax.yaxis.label.set_y(height / 2)
    name = style.curvature_label(subject, "Error" if stderr else "Hessian")
    if sizes.max() > limit:
        name += "\ncolours clipped on the diagonal"
    ends = ["neither", "max", "min", "both"][(matrix > limit).any() + 2 * (matrix < -limit).any()]
    bar = ax.inset_axes((1.04, 0, 0.045, height))
    ax.figure.colorbar(mesh, cax=bar, label=name, extend=ends, format="{x:.3g}")
    if n <= MAX_WRITTEN:
        # A scaled entry's error leaves out that of the scales, so it is not the coupling's.
        _write_entries(ax, places, matrix, errors if found.scales is None else None, limit)
    else:
        _draw_diagonal(ax, places, matrix, errors)
    style.flag_verdict(subject, ax)
    style.name_system(subject, ax)
    return ax


def plot_prediction(result: Any, ax: Axes | None = None) -> Axes:
    """Shots that the fit had not seen, against what it predicted for them."""
    subject = Subject.of(result)
    predicted, measured = subject.result.predicted, subject.result.measured
    if predicted is None or measured is None or not len(measured):
        raise NothingToShow("this result has no predictions: only a survey's fit makes them")
    ax, many = style.axes(ax), len(measured) > 1000
    rms = np.sqrt(np.mean((measured - predicted) ** 2))
    text = f"{len(measured):,} unseen shots, off by {rms:.2g} RMS"
    size = 3 if many else 5 if len(measured) > 20 else 10
    look: dict[str, Any] = {"ms": size, "alpha": 0.3 if many else 0.6, "mew": 0}
    ax.plot(predicted, measured, ".", color=style.BLUE, rasterized=many, label=text, **look)
    ends = [predicted.min(), predicted.max()]
    ax.plot(ends, ends, color="black", lw=0.8, label="measured = predicted")
    ax.set_xlabel(style.signal_label(subject, "Predicted"))
    ax.set_ylabel(style.signal_label(subject, "Measured"))
    style.flag_verdict(subject, ax)
    style.name_system(subject, ax)
    style.legend(ax, loc="upper left", markerscale=2)
    return ax


def _write_entries(
    ax: Axes, places: Array, matrix: Array, errors: Array | None, limit: float
) -> None:
    digits, size = (3, "small") if len(matrix) < 5 else (2, "x-small")
    for (row, column), value in np.ndenumerate(matrix):
        text = f"{value:#.{digits}g}".rstrip(".").replace("-", "−")
        if errors is not None:
            text += f"\n± {errors[row, column]:#.2g}".rstrip(".").replace("inf", "∞")
        ink = "white" if abs(value) > 0.6 * limit else "black"
        x, y = float(places[column]), float(places[row])
        ax.text(x, y, text, ha="center", va="center", c=ink, size=size)


def _draw_diagonal(ax: Axes, places: Array, matrix: Array, errors: Array | None) -> None:
    box = 0, _MAP_HEIGHT + 0.03, 1, 0.97 - _MAP_HEIGHT
    strip, values = style.axes(ax.inset_axes(box, sharex=ax)), np.diag(matrix)
    bars = None if errors is None else np.nan_to_num(np.diag(errors), posinf=0)
    strip.axhline(0, color=style.GREY, lw=0.5)
    strip.errorbar(places, values, bars, fmt=".", ms=3, lw=0.6, color=style.RED)
    strip.set_ylabel("Diagonal" + "\n± error" * (errors is not None), size="small")
    strip.tick_params(labelbottom=False, labelsize="small")
