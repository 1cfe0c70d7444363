"""The plot of a Hessian's eigenvectors."""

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
from focal_orch.views._subject import Subject

_MAX_BARS = 12
_MEANINGS = {
    style.BLUE: "direction known",
    style.PINK: "mixed with its neighbours",
    style.GREY: "within the noise",
}


def plot_eigenvectors(
    result: Any,
    ax: Axes | None = None,
    *,
    count: int = 5,
    resonances: Mapping[str, float] | None = None,
) -> Axes:
    """The `count` stiffest eigenvectors, one above another, against wavelength if it is known.

    Each has the angle by which it may be off. Those so alike that they may be mixed have a
    brace, and another colour.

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
    if spacing > 0.5:  # A round one lets like results share a scale.
        spacing = np.ceil(2 * spacing) / 2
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
    unknown = {style.BLUE: "direction's error unknown"} if found.eigenvector_error is None else {}
    for colour, text in (_MEANINGS | unknown).items():
        if colour in colours:
            ax.plot([], [], color=colour, label=text)
    if resonances:
        _mark(ax, resonances)
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.1 * (high - low), high)  # room for the legend
    style.legend(
        ax, loc="lower center", ncols=4, columnspacing=1, handlelength=1, borderaxespad=0.1
    )
    style.flag_verdict(subject, ax)
    style.name_system(subject, ax)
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
        text = f"{listed(modes + 1)}\nmay be\nmixed"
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
    ax.plot([], [], color=style.ORANGE, label="resonance")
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
