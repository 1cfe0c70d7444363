"""Plots of a Hessian: as a map, as contours about the optimum, and how well it predicts."""

import textwrap
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from focal_orch._space import Array, shortest_arc
from focal_orch.hessian import HessianResult, _controls
from focal_orch.hessian._draws import has_errors
from focal_orch.views import _style as style
from focal_orch.views._subject import NothingToShow, Subject

MAX_WRITTEN = 6  # controls, up to which a map has room for its numbers
_SMALLEST = 4.5  # points, of those numbers
_MAP_HEIGHT = 0.76  # of the axes, under the diagonal's strip
_LEVELS = {1: "solid", 5: "dashed", 20: "dotted"}  # multiples of the usual loss
_MOST_SHOTS = 1000
_GRID = 101
_OPACITY = 0.85


def plot_hessian(result: Any, ax: Axes | None = None, *, stderr: bool = False) -> Axes:
    """The matrix as a map, or with `stderr` the standard error of each entry.

    Up to six controls, the entries are written in if they fit. With more, the diagonal is drawn
    above the map. Where it would leave the rest blank, the colours are clipped, and say so.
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
    grid = places if n > 1 else [-0.5, 0.5]  # the cells' middles, or one cell's edges
    colours, low = ("Greys", 0) if stderr else ("RdBu_r", -limit)
    mesh = ax.pcolormesh(grid, grid, matrix, cmap=colours, vmin=low, vmax=limit, rasterized=True)
    first, last = ax.dataLim.intervalx
    ax.set_yticks([tick for tick in ax.get_yticks() if first <= tick <= last])
    # A layout cannot make room for long names about a map that must stay square.
    aspect = "auto" if ax.get_xticklabels()[0].get_rotation() else "equal"
    ax.set(aspect=aspect, xlim=(first, last), ylim=(last, last - (last - first) / height))
    ax.spines["left"].set_bounds(first, last)
    ax.yaxis.label.set_y(height / 2)
    name = style.curvature_label(subject, "Error" if stderr else "Hessian")
    if sizes.max() > limit:
        name += "\nclipped on the diagonal"
    ends = ["neither", "max", "min", "both"][(matrix > limit).any() + 2 * (matrix < -limit).any()]
    bar = ax.inset_axes((1.04, 0, 0.045, height))
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10])  # Ones that went by its size would upset a layout.
    ax.figure.colorbar(mesh, cax=bar, label=name, extend=ends, ticks=ticks, format="{x:.3g}")
    if n <= MAX_WRITTEN:
        # A scaled entry's error leaves out that of the scales, so it is not the coupling's.
        _write_entries(ax, places, matrix, errors if found.scales is None else None, limit)
    else:
        _draw_diagonal(ax, places, matrix, errors)
    return style.finish(ax, subject.system, subject.doubt)


def plot_prediction(result: Any, ax: Axes | None = None) -> Axes:
    """Shots that the fit had not seen, against what it predicted for them."""
    subject = Subject.of(result)
    predicted, measured = subject.result.predicted, subject.result.measured
    if predicted is None or measured is None or not len(measured):
        raise NothingToShow("this result has no predictions: only a survey's fit makes them")
    ax, rms = style.axes(ax), np.sqrt(np.mean((measured - predicted) ** 2))
    text = f"{len(measured):,} unseen shots, off by {rms:.2g} RMS"
    style.dots(ax, predicted, measured, style.BLUE, text)
    ends = [predicted.min(), predicted.max()]
    ax.plot(ends, ends, color="black", lw=0.8, label="measured = predicted")
    ax.set_xlabel(style.signal_label(subject, "Predicted"))
    ax.set_ylabel(style.signal_label(subject, "Measured"))
    return style.finish(ax, subject.system, subject.doubt)


def _write_entries(
    ax: Axes, places: Array, matrix: Array, errors: Array | None, limit: float
) -> None:
    names = (ax.yaxis.get_tightbbox() or ax.bbox).width / ax.figure.dpi
    side = min(style.inches(ax) - [0.4, 0]) - names
    room = style.letters(side / len(matrix), 1)  # of one point each
    digits = 3 if room > 60 else 2
    texts = {}
    for cell, value in np.ndenumerate(matrix):
        texts[cell] = f"{value:#.{digits}g}".rstrip(".").replace("-", "−")
        if errors is not None:
            texts[cell] += f"\n± {errors[cell]:#.2g}".rstrip(".").replace("inf", "∞")
    longest = max(len(line) for text in texts.values() for line in text.splitlines())
    size = min(9, room / max(digits + 7, longest + 3))
    for (row, column), text in texts.items() if size > _SMALLEST else ():
        ink = "white" if abs(matrix[row, column]) > 0.6 * limit else "black"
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


def corner_plot(result: Any, figure: Figure | None = None) -> Figure:
    """Contours of the loss for each pair of controls, with the others at the optimum.

    Of a run or a `Focal` it also shows the survey's shots, coloured by their signal. It fills
    the `figure`, or a new one, and returns that. Held controls are left out.
    """
    subject = Subject.of(result)
    found = subject.result
    free = np.flatnonzero(~_controls.held(found)).tolist()
    if not has_errors(found):
        raise NothingToShow("contours need a fit, with its scale")
    if not 2 <= len(free) <= _controls.LISTABLE:
        raise NothingToShow(
            f"a corner plot takes 2 to {_controls.LISTABLE} controls, not {len(free)}"
        )
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=corner_size(found))
    if isinstance(figure, Figure) and not figure.get_layout_engine():
        figure.set_layout_engine("constrained")
    width, height = np.array(figure.bbox.size) / figure.dpi
    side = min(width - 1.5, height - 1.2) / (len(free) - 1)  # of a panel, in inches
    size = float(np.clip(3.5 + 4 * side, 5, min(10, 2.35 * width)))  # of its type, in points
    loss, relative = _controls.usual_loss(found)
    steps, values = _shots(subject)
    ranges = _ranges(found, steps, loss)
    ends = np.quantile(values, [0.02, 0.98]) if len(values) else (0, 1)
    shades = ScalarMappable(Normalize(*ends), "viridis")
    # A few shots, as of a coarse grid, have room for larger dots.
    area = np.clip(4000 / max(len(values), 1), 9, 45) * min(1, side / 2)
    look: dict[str, Any] = {"s": area, "lw": 0, "rasterized": True}
    grid, panels = figure.add_gridspec(len(free) - 1, len(free) - 1), []
    for (column, i), (row, j) in combinations(enumerate(free), 2):
        panels.append(ax := style.axes(figure.add_subplot(grid[row - 1, column])))
        if len(values):
            x, y = (found.optimum + steps)[:, [i, j]].T
            ax.scatter(x, y, c=shades.to_rgba(values, _OPACITY), **look)
        _contours(ax, found, [i, j], ranges, loss)
        _label(ax, found, [i, j], side, size)
    keys = [Line2D([], [], color=style.RED, marker="+", ls="", label="optimum")]
    for times, dashes in _LEVELS.items():
        cost = f"{times}% of the signal" if relative else f"{times * loss:g}"
        keys.append(Line2D([], [], color="black", lw=1, ls=dashes, label=f"loss of {cost}"))
    if len(values):
        bar = figure.colorbar(shades, ax=panels, shrink=0.6, aspect=30, alpha=_OPACITY)
        bar.set_label(style.signal_label(subject), size=size)
        bar.ax.tick_params(labelsize=size)
    title = [style.literal(subject.system)] * (not figure.get_suptitle()) + [subject.doubt]
    size = min(9, 2 * width)
    plain: dict[str, Any] = {"frameon": False, "fontsize": size, "title_fontsize": size + 1}
    plain["title"] = textwrap.fill(": ".join(filter(None, title)), style.letters(width - 1, size))
    figure.legend(handles=keys, loc="outside upper center", ncols=4 if width > 8 else 2, **plain)
    return figure


def corner_size(result: HessianResult) -> tuple[float, float]:
    side = float(np.clip(2.6 * ((~_controls.held(result)).sum() - 1), 3.8, 12))
    return side + 1.4, side + 0.6


def _shots(subject: Subject) -> tuple[Array, Array]:
    """The survey's, as steps from the optimum, and their signals."""
    found, shots = subject.result, subject.shots
    if shots is None:
        return np.empty((0, len(found.optimum))), np.empty(0)
    rows = np.flatnonzero(shots.about_top & np.isfinite(shots.values))
    if len(rows) > _MOST_SHOTS:  # A stride could fall in step with a grid.
        rows = np.random.default_rng(0).choice(rows, _MOST_SHOTS, replace=False)
    return shortest_arc(shots.points[rows] - found.optimum, found.period), shots.values[rows]


def _ranges(result: HessianResult, steps: Array, loss: float) -> Array:
    """Each control's lowest and highest step: as far as the shots go, or else the contours."""
    if len(steps):
        ends = np.quantile(steps, [0.002, 0.998], axis=0).T
        ends = np.column_stack([ends[:, 0].clip(max=0), ends[:, 1].clip(min=0)])
    else:
        sizes = np.maximum(np.abs(np.diag(result.matrix)), np.diag(np.asarray(result.stderr)))
        reach = 1.5 * np.sqrt(2 * max(_LEVELS) * loss / np.where(sizes > 0, sizes, 1))
        reach = np.minimum(reach, np.where(result.period > 0, result.period / 2, np.inf))
        ends = np.outer(reach, [-1, 1])
    widths = np.ptp(ends, axis=1)
    return ends + np.outer(np.where(widths > 0, 0.06 * widths, 1), [-1, 1])


def _contours(ax: Axes, result: HessianResult, pair: list[int], ranges: Array, loss: float) -> None:
    lines = (np.linspace(low, high, _GRID) for low, high in ranges[pair])
    steps = np.stack(np.meshgrid(*lines), axis=-1)
    matrix, stderr = (np.asarray(m)[np.ix_(pair, pair)] for m in (result.matrix, result.stderr))
    # Noise must not close the contours of a control that does nothing.
    known = _controls.curved(result)[pair].all() | (np.abs(matrix) > _controls.SIGMAS * stderr)
    heights = ((steps @ (matrix * known)) * steps).sum(axis=-1) / 2
    x, y = np.moveaxis(result.optimum[pair] + steps, -1, 0)
    levels, dashes = loss * np.array(list(_LEVELS)), list(_LEVELS.values())
    if np.isfinite(stderr).all():
        ax.contour(x, y, heights, levels, colors="black", linewidths=1, linestyles=dashes)
    ax.plot(*result.optimum[pair], "+", color=style.RED, ms=8, mew=1.5)
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def _label(ax: Axes, result: HessianResult, pair: list[int], side: float, size: float) -> None:
    small = side < 1.5
    for axis, control in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        name = textwrap.fill(style.control_name(result, control), style.letters(side, size) + 2)
        axis.set_label_text(name, size=size)
        axis.set_major_locator(MaxNLocator(3 if small else 5, steps=[1, 2, 5, 10], min_n_ticks=1))
        axis.set_major_formatter(lambda value, _: f"{value:z.9g}".replace("-", "−"))
    ax.tick_params(labelsize=max(size - 1, 5))
    ax.tick_params("x", labelrotation=90 * small)
    ax.label_outer()
