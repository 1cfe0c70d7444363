"""The corner plot: each pair of controls about the optimum."""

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

_LEVELS = {1: "solid", 5: "dashed", 20: "dotted"}  # multiples of the usual loss
_MOST_SHOTS = 1000
_GRID = 101
_OPACITY = 0.85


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

        figure = pyplot.figure(layout="constrained")
        figure.set_size_inches(corner_size(found))
    loss, relative = _controls.usual_loss(found)
    steps, values = _shots(subject)
    ranges = _ranges(found, steps, loss)
    ends = np.quantile(values, [0.02, 0.98]) if len(values) else (0, 1)
    shades = ScalarMappable(Normalize(*ends), "viridis")
    # A few shots, as of a coarse grid, have room for larger dots.
    area = np.clip(4000 / max(len(values), 1), 9, 45) * (1 if len(free) < 6 else 0.45)
    look: dict[str, Any] = {"s": area, "lw": 0, "rasterized": True}
    grid, panels = figure.add_gridspec(len(free) - 1, len(free) - 1), []
    for (column, i), (row, j) in combinations(enumerate(free), 2):
        panels.append(ax := style.axes(figure.add_subplot(grid[row - 1, column])))
        if len(values):
            x, y = (found.optimum + steps)[:, [i, j]].T
            ax.scatter(x, y, c=shades.to_rgba(values, _OPACITY), **look)
        _contours(ax, found, [i, j], ranges, loss)
        _label(ax, found, i if row == len(free) - 1 else None, j if column == 0 else None)
    keys = [Line2D([], [], color=style.RED, marker="+", ls="", label="optimum")]
    for times, dashes in _LEVELS.items():
        cost = f"{times}% of the signal" if relative else f"{times * loss:g}"
        keys.append(Line2D([], [], color="black", lw=1, ls=dashes, label=f"loss of {cost}"))
    if len(values):
        keys.append(Line2D([], [], color=style.GREEN, marker=".", ls="", label="a shot"))
        name = style.signal_label(subject)
        figure.colorbar(shades, ax=panels, label=name, shrink=0.6, aspect=30, alpha=_OPACITY)
    plain: dict[str, Any] = {"frameon": False, "fontsize": "small"}
    title = None if figure.get_suptitle() else style.literal(subject.system)
    figure.legend(handles=keys, loc="outside upper center", ncols=3, title=title, **plain)
    style.flag_verdict(subject, panels[0])
    return figure


def corner_size(result: HessianResult) -> tuple[float, float]:
    side = float(np.clip(2.6 * ((~_controls.held(result)).sum() - 1), 4.2, 12))
    return side + 1.6, side + 0.7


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


def _label(ax: Axes, result: HessianResult, below: int | None, left: int | None) -> None:
    small = len(result.optimum) > 6
    for axis, control in (ax.xaxis, below), (ax.yaxis, left):
        axis.set_major_locator(MaxNLocator(3 if small else 5, steps=[1, 2, 5, 10]))
        if control is None:
            axis.set_major_formatter("")
        else:
            name = style.control_name(result, control, "\n" if small else " ")
            axis.set_label_text(name, size="small" if small else None)
            axis.set_major_formatter(lambda value, _: f"{value:z.9g}".replace("-", "−"))
    ax.tick_params(labelsize="x-small" if small else "small")
