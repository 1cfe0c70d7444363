"""Plots of how a search went."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from focal_orch._space import Array
from focal_orch.live._status import PROBES
from focal_orch.views import _style as style
from focal_orch.views._subject import NothingToShow, Subject

_CURVES, _FRAMES = 12, 100


def plot_yield(run: Any, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The mean signal of each generation, with its spread, the stages and the reference shots.

    With a `label` it draws the mean alone, so that several runs can share the axes.
    """
    subject = Subject.of(run)
    columns, ax = subject.generations, style.axes(ax)
    used, mean, spread = (columns[name] for name in ("evaluations", "yield_mean", "yield_std"))
    if (probing := np.isin(columns["stage"], PROBES)).sum() < len(used):
        mean = np.where(probing, np.nan, mean)  # A probe tries wild widths, to find a sound one.
    if label is not None:
        index = len(ax.lines)
        colour = style.COLOURS[index % len(style.COLOURS)]
        ax.plot(used, mean, color=colour, lw=1, label=style.literal(label))
    else:
        ax.plot(used, mean, color=style.BLUE, lw=1, label="mean of a generation")
        band: dict[str, Any] = {"color": style.SKY, "alpha": 0.4, "lw": 0, "zorder": 1.5}
        ax.fill_between(used, mean - spread, mean + spread, label="± standard deviation", **band)
        _mark_references(ax, subject)
        _mark_stages(ax, columns)
    seen = mean[np.isfinite(mean)]
    if len(seen) and 0 < 1e3 * seen.min() < seen[0]:
        ax.set_yscale("log")  # a descent through decades
    ax.set_ylabel(style.signal_label(subject))
    ax.set_xlim(0, max(used[-1], ax.dataLim.x1))
    style.evaluations_axis(ax.xaxis)
    style.legend(ax)
    return ax


def plot_steps(run: Any, ax: Axes | None = None) -> Axes:
    """The climb's practical step between its two bounds, and how far the mean really moved."""
    subject = Subject.of(run)
    climb, ax = subject.climb, style.axes(ax)
    used, low, high = climb["evaluations"], climb["step_low"], climb["step_high"]
    ax.fill_between(used, low, high, fc=style.PALE, ec=style.GREY, lw=0.6, label="bounds")
    size = 3 if len(used) > 200 else 6
    ax.plot(used, climb["real_step"], ".", ms=size, mew=0, color=style.ORANGE, label="real step")
    ax.plot(used, climb["practical_step"], color=style.BLUE, label="practical step")
    ax.set(yscale="log", ylabel=style.control_label(subject, "Step"))
    style.plain_log_ticks(ax)
    style.evaluations_axis(ax.xaxis)
    style.legend(ax)
    return ax


def plot_learning_rate(run: Any, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """log10 √cond(C) through the climb, with the straight line whose slope is the learning rate.

    Give each run a `label` to compare several on the same axes.
    """
    climb = Subject.of(run).climb
    used, learnt = climb["evaluations"], np.log10(climb["condition"]) / 2
    if len(used) < 2:
        raise NothingToShow("a learning rate needs two generations of the climb")
    ax, fit = style.axes(ax), np.polyfit(used, learnt, 1)
    colour = style.COLOURS[len(ax.lines) // 2 % len(style.COLOURS)]
    name = "slope" if label is None else style.literal(label) + ":"
    text = f"{name} {1000 * fit[0]:.2g} per 1,000 evaluations"
    ax.plot(used, learnt, color=colour, label=text)
    ax.plot(used[[0, -1]], np.polyval(fit, used[[0, -1]]), "--", color=colour, lw=0.8)
    ax.set_ylabel("log₁₀ √cond(C)")
    style.evaluations_axis(ax.xaxis)
    style.legend(ax)
    return ax


def plot_uncertainty(run: Any, ax: Axes | None = None) -> Axes:
    """The Hessian's relative uncertainty, as the survey saw it after each round."""
    columns = Subject.of(run).generations
    known = np.isfinite(columns["error"]) & (columns["error"] > 0)
    if not known.any():
        raise NothingToShow("the survey has not estimated its uncertainty")
    ax, percent = style.axes(ax), 100 * columns["error"][known]
    ax.step(columns["evaluations"][known], percent, where="post", color=style.BLUE)
    ax.set(yscale="log", ylabel="Hessian's uncertainty (%)")
    style.plain_log_ticks(ax)
    style.evaluations_axis(ax.xaxis)
    return ax


def plot_spectrum_evolution(run: Any, ax: Axes | None = None) -> Axes:
    """The spectrum of the inverse covariance, at a dozen moments of the climb."""
    used, spectra = _spectra(run, _CURVES)
    ax, n = _evolution_axes(ax, spectra), spectra.shape[1]
    shades = ScalarMappable(Normalize(0, used[-1]), colormaps["viridis_r"])
    for colour, values in zip(shades.to_rgba(used), spectra, strict=True):
        ax.plot(np.arange(1, n + 1), values, color=colour, lw=1.2, marker="." * (n <= 20))
    style.plain_log_ticks(ax)
    style.evaluations_axis(ax.figure.colorbar(shades, ax=ax).ax.yaxis)
    return ax


def animate_spectrum(run: Any, ax: Axes | None = None) -> FuncAnimation:
    """That spectrum as an animation. Use its ``save("name.gif")``, or ``to_jshtml()``."""
    used, spectra = _spectra(run, _FRAMES)
    ax, n = _evolution_axes(ax, spectra), spectra.shape[1]
    ax.plot(np.arange(1, n + 1), spectra[-1], color=style.GREY, lw=1, label="at the end")
    (line,) = ax.plot(np.arange(1, n + 1), spectra[0], "o", ms=4, color=style.BLUE, label="now")
    ax.set_ylim(spectra.min() / 2, 2)
    style.legend(ax, loc="lower left")

    def draw(frame: int) -> list[Any]:
        line.set_ydata(spectra[frame])
        return [line, ax.set_title(f"{used[frame]:,} evaluations")]

    return FuncAnimation(ax.figure, draw, len(used), interval=100)  # type: ignore[arg-type]


def _spectra(run: Any, count: int) -> tuple[Array, Array]:
    climb = Subject.of(run).climb
    rows = np.unique(np.linspace(len(climb["evaluations"]) - 1, 0, count).astype(int))
    variances = climb["spectrum"][rows].reshape(len(rows), -1)[:, ::-1]
    return climb["evaluations"][rows], variances[:, :1] / variances


def _evolution_axes(ax: Axes | None, spectra: Array) -> Axes:
    ax = style.axes(ax)
    ax.set(yscale="log", ylabel="Eigenvalue of C⁻¹ / largest")
    style.modes_axis(ax, spectra.shape[1])
    return ax


def _mark_references(ax: Axes, subject: Subject) -> None:
    """The shots at the survey's centre show any drift, and those close to it check the fit."""
    if (shots := subject.shots) is None:
        return
    for stage, colour in ("reference", style.RED), ("check", style.GREEN):
        rows = np.flatnonzero((shots.stages == stage) & np.isfinite(shots.values))
        if len(rows):
            look: dict[str, Any] = {"ms": 3 if len(rows) > 100 else 5, "mew": 0, "color": colour}
            ax.plot(rows + 1, shots.values[rows], ".", label=f"{stage} shots", **look)


def _mark_stages(ax: Axes, columns: dict[str, Array]) -> None:
    left, total = 0, columns["evaluations"][-1]
    ends = zip(columns["stage"], columns["evaluations"], strict=True)
    for stage, rows in groupby(ends, lambda row: row[0]):
        right = list(rows)[-1][1]
        if stage in PROBES:
            named = "probe" in ax.get_legend_handles_labels()[1]
            ax.axvspan(left, right, color=style.PALE, lw=0, zorder=0, label="probe" * (not named))
        elif left:
            ax.axvline(left, color=style.PALE, lw=0.8, zorder=0)
        if stage not in PROBES and right - left > 0.015 * len(stage) * total:
            place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "ha": "center"}
            middle = ((left + right) / 2, 1)
            ax.annotate(style.literal(stage), middle, va="bottom", size="small", **place)
        left = right
