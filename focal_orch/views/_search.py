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
_FEW = 200  # shots, that are drawn one by one
_BAND: dict[str, Any] = {"color": style.SKY, "alpha": 0.4, "lw": 0, "zorder": 1.5}
_LONG_NAMES = {
    "survey": ("survey: off the top on purpose", "survey: off the top"),
    "warm": ("from the earlier run",),
    "home": ("homing in: off the top on purpose", "homing in"),
}


def plot_yield(run: Any, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The mean signal of each generation, with its spread, and the signal at the best setting.

    A short run has each shot instead. With a `label` it draws the mean alone, so that several
    runs can share the axes.
    """
    subject = Subject.of(run)
    columns, ax = subject.generations, style.axes(ax)
    used, mean, spread = (columns[name] for name in ("evaluations", "yield_mean", "yield_std"))
    if (probing := np.isin(columns["stage"], PROBES)).sum() < len(used):
        mean = np.where(probing, np.nan, mean)  # A probe tries wild widths, to find a sound one.
    if label is not None:
        colour = style.COLOURS[len(ax.lines) % len(style.COLOURS)]
        ax.plot(used, mean, color=colour, lw=1, label=style.literal(label))
    else:
        shots = subject.shots
        if shots and len(shots) <= _FEW:  # A mean of two or three shots is only a zigzag.
            style.dots(ax, np.arange(len(shots)) + 1, shots.values, style.SKY, "each shot")
        else:
            ax.plot(used, mean, color=style.BLUE, lw=1, label="mean of each batch")
            ax.fill_between(used, mean - spread, mean + spread, label="its spread", **_BAND)
        style.dots(ax, *subject.at_best, style.RED, "at the best setting so far")
        if shots:
            rows = np.flatnonzero(shots.stages == "check")
            style.dots(ax, rows + 1, shots.values[rows], style.GREEN, "checks, just off the top")
        _mark_stages(ax, columns)
    seen = mean[np.isfinite(mean)]
    if len(seen) and 0 < 1e3 * seen.min() < seen[0]:
        ax.set_yscale("log")  # a descent through decades
    ax.set_ylabel(style.signal_label(subject))
    ax.set_xlim(0, 1.02 * max(used[-1], ax.dataLim.x1))
    style.shots_axis(ax.xaxis)
    return style.finish(ax, subject.system if label is None else "")


def plot_steps(run: Any, ax: Axes | None = None) -> Axes:
    """The size of the steps through the run, and how far a climb's mean really moved.

    In a climb these are the paper's practical step, its two bounds, and its real step.
    """
    subject = Subject.of(run)
    columns = subject.generations
    if (probing := np.isin(columns["stage"], PROBES)).all():
        raise NothingToShow("the search has not chosen a step")
    ax, used = style.axes(ax), columns["evaluations"]
    names = "step_low", "practical_step", "step_high"
    low, typical, high = (np.where(probing, np.nan, columns[name]) for name in names)
    ax.plot(used, typical, color=style.BLUE, zorder=3, label="typical step")
    ax.fill_between(used, low, high, label="narrowest to widest direction", **_BAND)
    moved = columns["real_step"] > 0
    style.dots(ax, used[moved], columns["real_step"][moved], style.ORANGE, "the centre's move")
    ax.set(yscale="log", ylabel=style.control_label(subject, "Step"), xlim=(0, used[-1]))
    _mark_stages(ax, columns)
    style.plain_log_ticks(ax)
    style.shots_axis(ax.xaxis)
    return style.finish(ax, subject.system)


def plot_learning_rate(run: Any, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """log10 √cond(C) through the climb, with the straight line whose slope is the learning rate.

    Give each run a `label` to compare several on the same axes.
    """
    subject = Subject.of(run)
    used, learnt = subject.climb["evaluations"], np.log10(subject.climb["condition"]) / 2
    if len(used) < 2:
        raise NothingToShow("a learning rate needs two generations of the climb")
    ax, fit = style.axes(ax), np.polyfit(used, learnt, 1)
    colour = style.COLOURS[len(ax.lines) // 2 % len(style.COLOURS)]
    name = "slope" if label is None else style.literal(label) + ":"
    text = f"{name} {1000 * fit[0]:.2g} per 1,000 shots"
    ax.plot(used, learnt, color=colour, label=text)
    ends, text = used[[0, -1]], "its straight line"
    ax.plot(ends, np.polyval(fit, ends), "--", color=colour, lw=0.8, label=text)
    ax.set_ylabel("log₁₀ (widest / narrowest step)")
    style.shots_axis(ax.xaxis)
    return style.finish(ax, subject.system if label is None else "")


def plot_uncertainty(run: Any, ax: Axes | None = None) -> Axes:
    """The Hessian's relative error after each round of the survey, and in the run's result."""
    subject = Subject.of(run)
    used, errors = subject.generations["evaluations"], subject.generations["error"]
    known, final = np.isfinite(errors) & (errors > 0), subject.final
    if not known.any():
        raise NothingToShow("the survey has not estimated its error")
    ax, used, errors = style.axes(ax), used[known], errors[known]
    ax.step(used, 100 * errors, where="post", color=style.BLUE, label="quick estimate")
    name, shots, error = "now", used[-1], errors[-1]
    if final is not None and 0 < final.error < np.inf:
        name, shots, error = "final, from all shots", final.evaluations, final.error
    text = f"{name}: ±{error:.1%}" if error < 1 else f"{name}: ±100% or more"
    ax.plot(shots, 100 * error, "o", color=style.RED, label=text)
    ax.set(yscale="log", ylabel="Error of the Hessian (%)")
    low, high = ax.get_ylim()
    ax.set(xlim=(0, 1.03 * shots), ylim=(low / 1.5, high * 1.5))
    style.plain_log_ticks(ax)
    style.shots_axis(ax.xaxis)
    return style.finish(ax, subject.system)


def plot_spectrum_evolution(run: Any, ax: Axes | None = None) -> Axes:
    """The spectrum of the inverse covariance, at a dozen moments of the climb."""
    ax, modes, used, spectra = _evolution(subject := Subject.of(run), ax, _CURVES)
    shades = ScalarMappable(Normalize(0, used[-1]), colormaps["viridis_r"])
    for colour, values in zip(shades.to_rgba(used), spectra, strict=True):
        ax.plot(modes, values, color=colour, lw=1.2, marker="." * (len(modes) <= 20))
    style.plain_log_ticks(ax)
    style.shots_axis(ax.figure.colorbar(shades, ax.inset_axes((1.04, 0, 0.045, 1))).ax.yaxis)
    return style.finish(ax, subject.system)


def animate_spectrum(run: Any, ax: Axes | None = None) -> FuncAnimation:
    """That spectrum as an animation. Use its ``save("name.gif")``, or ``to_jshtml()``."""
    ax, modes, used, spectra = _evolution(subject := Subject.of(run), ax, _FRAMES)
    ax.plot(modes, spectra[-1], color=style.GREY, lw=1, label="at the end")
    (line,) = ax.plot(modes, spectra[0], "o", ms=4, color=style.BLUE, label="now")
    ax.set_ylim(spectra.min() / 2, 2)
    style.finish(ax, subject.system)
    clock = ax.text(0.98, 0.98, "", transform=ax.transAxes, ha="right", va="top")

    def draw(frame: int) -> list[Any]:
        line.set_ydata(spectra[frame])
        clock.set_text(f"{used[frame]:,} shots")
        return [line, clock]

    return FuncAnimation(ax.figure, draw, len(used), interval=100)  # type: ignore[arg-type]


def _evolution(subject: Subject, ax: Axes | None, count: int) -> tuple[Axes, Array, Array, Array]:
    """Labelled axes, the modes, and the shots and the spectrum at so many moments."""
    climb, ax = subject.climb, style.axes(ax)
    rows = np.unique(np.linspace(len(climb["evaluations"]) - 1, 0, count).astype(int))
    variances = climb["spectrum"][rows].reshape(len(rows), -1)[:, ::-1]
    ax.set(yscale="log", ylabel="The paper's eigenvalue / largest")
    style.modes_axis(ax, n := variances.shape[1])
    return ax, np.arange(1, n + 1), climb["evaluations"][rows], variances[:, :1] / variances


def _mark_stages(ax: Axes, columns: dict[str, Array]) -> None:
    left, total, shaded = 0, columns["evaluations"][-1], False
    ends = zip(columns["stage"], columns["evaluations"], strict=True)
    for stage, rows in groupby(ends, lambda row: row[0]):
        right = list(rows)[-1][1]
        if stage in PROBES:
            text, shaded = "trying step sizes" * (not shaded), True
            ax.axvspan(left, right, color=style.PALE, lw=0, zorder=0, label=text)
        else:
            if left:
                ax.axvline(left, color=style.PALE, lw=0.8, zorder=0)
            room = style.letters(style.inches(ax)[0] * (right - left) / total, 8.5)
            name = next((s for s in (*_LONG_NAMES.get(stage, ()), stage) if len(s) < room), "")
            place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "ha": "center"}
            middle = ((left + right) / 2, 1)
            ax.annotate(style.literal(name), middle, va="bottom", size="small", **place)
        left = right
