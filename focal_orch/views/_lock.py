"""Plots of a lock, against the clock."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from focal_orch._runs._night import Outage, outages, read_track, thinned
from focal_orch._space import Array
from focal_orch.views import _style as style
from focal_orch.views._subject import NothingToShow, Subject

_POINTS = 1000  # of a curve, however long the night
_SHADED = 100  # outages, the longest first
_UNITS = 4  # that get a panel each
_DAY = 86_400


@dataclass(frozen=True)
class Night:
    """A lock's part of its start document, its track and its outages."""

    lock: dict[str, Any]
    track: dict[str, Array]
    outages: list[Outage]
    signal_label: str = "Signal"

    @staticmethod
    def of(subject: Subject, *more: str) -> "Night":
        if subject.kind != "lock":
            raise NothingToShow("this needs the run of a lock")
        track = read_track(runs := subject.chain, more)
        lock = runs[-1].entry["lock"]
        return Night(lock, track, outages(runs, track), style.signal_label(subject))

    @property
    def units(self) -> list[str]:
        """Those that most of the moves are in, in their own order."""
        counts = Counter(self.lock["units"])
        return [unit for unit in counts if unit in dict(counts.most_common(_UNITS))]


def plot_lock(
    run: Any, ax: Axes | None = None, *, show: str = "signal", unit: str | None = None
) -> Axes:
    """A lock against the local time, over its whole chain of runs, with its outages shaded.

    `show` is "signal", "loss" for what the dither and the drift cost, or "moved" for how far each
    control or mode has moved. Where their units differ, `unit` says which to draw.
    """
    if show not in ("signal", "loss", "moved"):
        raise ValueError(f'show must be "signal", "loss" or "moved", not {show!r}')
    night = Night.of(subject := Subject.of(run))
    if unit is not None and unit not in night.lock["units"]:
        raise ValueError(f"the lock's moves are in {night.units}, not in {unit!r}")
    ax = _panel(night, ax, show, night.units[0] if unit is None else unit)
    style.name_system(subject, ax)
    return ax


def draw_night(night: Night, figure: Figure) -> None:
    """All the plots, over one clock."""
    panels = [("signal", ""), *(("moved", unit) for unit in night.units), ("loss", "")]
    for ax, panel in zip(figure.subplots(len(panels), sharex=True), panels, strict=True):
        _panel(night, ax, *panel, beside=True).label_outer()
        ax.set_ylabel(ax.get_ylabel().replace(" (", "\n(", 1))
    figure.align_ylabels()


def _panel(night: Night, ax: Axes | None, show: str, unit: str, beside: bool = False) -> Axes:
    if not night.track:
        raise NothingToShow("the lock has no track yet")
    ax, rows = style.axes(ax), thinned(night.track, _POINTS)
    track = {name: column[rows] for name, column in night.track.items()}
    for name in "signal", "loss", "dither":  # The dark is shaded, and must not set the scale.
        track[name] = np.where(np.isin(track["state"], ["dark", "lost"]), np.nan, track[name])
    shaded = sorted(night.outages, key=lambda outage: outage.began - outage.ended)[:_SHADED]
    # No line may cross a time with no shots.
    halts = sorted((began + ended) / 2 for began, ended, cause in shaded if cause != "dark")
    cuts = np.searchsorted(track["time"], halts)
    days = np.insert(track["time"], cuts, halts) / _DAY

    def curve(values: Array, colour: str, label: str, **look: Any) -> None:
        look |= {"marker": "." * (len(rows) < 30), "color": colour, "label": label}
        ax.plot(days, np.insert(values.astype(float), cuts, np.nan), lw=1, **look)

    if show == "signal":
        curve(track["signal"], style.BLUE, "at the centre")
        if np.isfinite(then := float(night.lock["signal"] or np.nan)):
            ax.axhline(then, color=style.GREY, lw=0.8, ls="--", label="in the run before")
        ax.set_ylabel(night.signal_label)
    elif show == "loss":
        curve(100 * track["loss"], style.RED, "in all, estimated")
        curve(100 * track["dither"], style.BLUE, "to the dither")
        # Each run opens with a wide dither, which must not flatten the night.
        usual = 100 * np.quantile(np.nan_to_num(track["loss"]), 0.95, method="lower")
        ax.set(ylabel="Signal lost (%)", ylim=(0, min(ax.get_ylim()[1], 3 * usual or 100, 100)))
    else:
        moved = track["moved"].reshape(len(rows), -1)
        mine = [i for i, own in enumerate(night.lock["units"]) if own == unit]
        named = sorted(sorted(mine, key=lambda i: -np.abs(moved[:, i]).max())[: len(style.COLOURS)])
        for i, colour in zip(named, style.COLOURS, strict=False):
            curve(moved[:, i], colour, style.literal(night.lock["names"][i]))
        for count, i in enumerate(set(mine) - set(named)):
            curve(moved[:, i], "#BBBBBB", "the others" * (not count), zorder=1.5)
        ax.set_ylabel(f"Moved ({style.literal(unit) or 'control units'})")
    labels = {True: "dark", False: "no shots"} if show == "signal" or not beside else {}
    for began, ended, cause in shaded:
        colour = "#F6DFAE" if cause == "dark" else style.PALE
        label = labels.pop(cause == "dark", "")
        ax.axvspan(began / _DAY, ended / _DAY, color=colour, lw=0.5, zorder=0, label=label)
    _clock(ax, track["time"])
    style.legend(ax, **({"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}))
    return ax


def _clock(ax: Axes, times: Array) -> None:
    start = datetime.fromtimestamp(times[0], UTC).astimezone()
    locator = AutoDateLocator(start.tzinfo, minticks=3, maxticks=9)
    ax.xaxis.set_major_locator(locator)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    zeros = ["%Y", "%b", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]
    ax.xaxis.set_major_formatter(
        ConciseDateFormatter(locator, start.tzinfo, formats, None, zeros, show_offset=False)
    )
    ax.set_xlim(times[0] / _DAY, max(ax.dataLim.x1, (times[0] + 4) / _DAY))
    ax.set_xlabel(f"Time (UTC{start:%z}), from {start:%Y-%m-%d}")
