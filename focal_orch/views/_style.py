"""The colours, labels and axes that all plots share, and how they fit a journal's column."""

import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from matplotlib.transforms import offset_copy

from focal_orch._space import Array
from focal_orch.hessian import HessianResult, _controls
from focal_orch.hessian._display import printable
from focal_orch.views._subject import Subject

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = BLUE, RED, GREEN, PINK, ORANGE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
GREY, PALE = "#777777", "#E4E4E4"
_MAX_NAMES = 20
_NARROW = 3.0  # inches of axes, as in one column of a journal
_NARROW_TYPE = 8.0  # points, at most
_KEYS: dict[str, Any] = {"frameon": False, "columnspacing": 1, "handlelength": 1.4, "borderpad": 0}


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """A user's text, which Matplotlib must not read as a formula or hide from a legend."""
    plain = printable(text)
    return " " * plain.startswith("_") + plain.replace("$", r"\$")


def inches(ax: Axes) -> Array:
    """About the width and height that the axes will have, once a layout has spread them."""
    box, figure = ax.get_position(original=True), ax.figure
    return np.minimum(1.2 * np.array(box.size), 0.8) * figure.bbox.size / figure.dpi


def letters(length: float, size: float) -> int:
    """About how many fit in so many inches, in type of so many points."""
    return max(1, int(72 * length / (0.55 * size)))


def finish(ax: Axes, title: str = "", doubt: str = "") -> Axes:
    """A plot travels alone, so it says what it is of, and carries any doubt about its result."""
    if doubt:
        corner: dict[str, Any] = {"xycoords": "axes fraction", "ha": "right", "va": "bottom"}
        ax.annotate(doubt, (1, 1), color=RED, size="small", **corner)
    titles = (ax.get_title(side) for side in ("left", "center", "right"))
    if title and not any(titles) and not ax.figure.get_suptitle():
        ax.set_title(literal(title), size="medium", pad=15)
    width, height = inches(ax)
    largest = _NARROW_TYPE if width < _NARROW else np.inf
    for text in ax.findobj(Text):  # Later ticks copy the first one.
        text.set_fontsize(min(float(text.get_fontsize()), largest))
    _wrap(ax.title, width)
    _wrap(ax.xaxis.label, width)
    height -= _legend_below(ax, min(float(ax.xaxis.label.get_fontsize()) / 1.15, 8))
    for part in ax, *ax.child_axes:
        _wrap(part.yaxis.label, height)
    if (figure := ax.get_figure(root=True)) and not figure.get_layout_engine():
        with warnings.catch_warnings(action="ignore"):  # Axes that were placed by hand stay there.
            TightLayoutEngine().execute(figure)
    return ax


def _legend_below(ax: Axes, size: float) -> float:
    """There it can cover no data. It has as many columns as fit; returns its height in inches."""
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return 0
    width, dpi = inches(ax)[0], ax.figure.dpi
    labels = [textwrap.fill(label, letters(width, size)) for label in labels]
    ticks = ax.xaxis.get_tightbbox() or ax.bbox
    below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=(ticks.y0 - ax.bbox.y0) / dpi)
    place: dict[str, Any] = {"bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    for columns in range(min(len(labels), 4), 0, -1):
        legend = ax.legend(
            handles, labels, loc="upper center", ncols=columns, fontsize=size, **place, **_KEYS
        )
        if (box := legend.get_window_extent()).width < 1.05 * width * dpi:
            break
    return box.height / dpi


def _wrap(text: Text, length: float) -> None:
    count = letters(length, float(text.get_fontsize()))
    text.set_text("\n".join(textwrap.fill(line, count) for line in text.get_text().splitlines()))


def signal_label(subject: Subject, name: str = "") -> str:
    name = name or literal(subject.signal_name)
    return f"{name} ({literal(subject.signal_unit) or 'detector units'})"


def control_label(subject: Subject, name: str) -> str:
    return f"{name} ({literal(subject.control_unit) or 'control units'})"


def control_name(result: HessianResult, control: int, gap: str = " ") -> str:
    """With its unit, in which a scaled control is counted."""
    unit = "scaled" if result.scales is not None else literal(_controls.units_of(result)[control])
    return literal(_controls.named(result).label(control)) + f"{gap}({unit})" * bool(unit)


def curvature_label(subject: Subject, name: str) -> str:
    result = subject.result
    if result.scales is not None:
        return f"{name}, in scaled controls"
    if result.method != "fit":
        return f"{name} (arbitrary units)"
    units = _controls.moving_units(result)
    unit = "mixed units" if len(units) > 1 else literal(units.pop()) or "control unit"
    return f"{name} ({literal(subject.signal_unit) or 'signal'} / {unit}²)"


def shots_axis(axis: Axis) -> None:
    axis.set_label_text("Shots")
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def plain_log_ticks(ax: Axes) -> None:
    low, high = ax.get_ylim()
    if high < 300 * low:
        subs = (1, 2, 5) if high > 5 * low else range(1, 10)
        ax.yaxis.set_major_locator(LogLocator(subs=list(subs)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())


def modes_axis(ax: Axes, n: int) -> None:
    ax.set(xlabel="Mode, stiffest first", xlim=(0.5 - n / 100, n + 0.5 + n / 100))
    ticks = MaxNLocator(8, steps=[1, 2, 5, 10], integer=True).tick_values(1, n)
    ax.set_xticks([1, *(tick for tick in ticks if 1 < tick <= n)])


def dots(ax: Axes, x: Array, y: Array, colour: str, label: str) -> None:
    """The more they are, the smaller."""
    if np.isfinite(y).any():
        size = 3 if len(y) > 200 else 6 if len(y) > 20 else 10
        ax.plot(x, y, ".", ms=size, mew=0, color=colour, label=label, rasterized=len(y) > 1000)


def controls_axis(subject: Subject, axis: Axis) -> Array:
    """Label an axis by wavelength, name or number, and return where each control lies on it."""
    result, names = subject.result, subject.result.names
    nm = result.wavelengths
    if nm is not None and 0 < len(nm) - 1 == abs(np.sign(np.diff(nm)).sum()):  # in strict order
        axis.set_label_text("Wavelength (nm)")
        return nm
    places = np.arange(len(result.optimum))
    if names and len(names) <= _MAX_NAMES:
        mixed, gap = _controls.units_differ(result), "\n" if len(names) <= 4 else " "
        texts = [
            control_name(result, i, gap) if mixed else literal(names[i]) for i in places.tolist()
        ]
        longest = max(len(line) for text in texts for line in text.splitlines() or [""])
        room = letters(0.65 * inches(axis.axes).min(), 9)
        crowded = axis is axis.axes.xaxis and len(texts) * longest > room
        axis.set_ticks(places, texts, rotation=90 * crowded)
    else:
        axis.set_label_text("Control")
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return places
