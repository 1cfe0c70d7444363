"""The colours, labels and axes that all plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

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


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(fontsize="small", edgecolor=PALE, framealpha=0.8, fancybox=False, **options)


def name_system(subject: Subject, ax: Axes) -> None:
    """A plot travels alone, so it says what it is of, unless its user has given a title."""
    titles = (ax.get_title(side) for side in ("left", "center", "right"))
    if not any(titles) and not ax.figure.get_suptitle():
        ax.set_title(literal(subject.system), size="medium", pad=15)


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
    ticks: Sequence[float] = MaxNLocator(8, steps=[1, 2, 5, 10], integer=True).tick_values(1, n)
    ax.set_xticks([1, *(tick for tick in ticks if 1 < tick <= n)])


def mode_groups(result: HessianResult, count: int) -> list[Array]:
    """The sets of modes above the noise, from 0, that are known only as the space that they span.

    Only those that begin among the first `count` are listed.
    """
    groups = np.empty(0) if result.mode_groups is None else result.mode_groups
    sets = [
        np.flatnonzero(groups == group) for group in np.unique(groups[: min(count, result.rank)])
    ]
    return [modes for modes in sets if len(modes) > 1]


def controls_axis(subject: Subject, axis: Axis) -> Array:
    """Label an axis by wavelength, name or number, and return where each control lies on it."""
    result, names = subject.result, subject.result.names
    nm = result.wavelengths
    if nm is not None and 0 < len(nm) - 1 == abs(np.sign(np.diff(nm)).sum()):  # in strict order
        axis.set_label_text("Wavelength (nm)")
        return nm
    places = np.arange(len(result.optimum))
    axis.set_label_text("Control")
    if names and len(names) <= _MAX_NAMES:
        mixed, gap = _controls.units_differ(result), "\n" if len(names) <= 4 else " "
        texts = [
            control_name(result, i, gap) if mixed else literal(names[i]) for i in places.tolist()
        ]
        crowded = axis.axis_name == "x" and sum(map(len, names)) > 30  # type: ignore[attr-defined]
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axis.set_ticks(places, texts, **slant)  # type: ignore[arg-type]
    else:
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return places


def flag_verdict(subject: Subject, ax: Axes) -> None:
    """A plot travels without its result, so it must carry the doubt itself."""
    if not subject.result.trusted:
        text = "not trusted" if subject.result.method == "fit" else "not trusted: no survey"
        corner: dict[str, Any] = {"xycoords": "axes fraction", "ha": "right", "va": "bottom"}
        ax.annotate(text, (1, 1), color=RED, size="small", **corner)
