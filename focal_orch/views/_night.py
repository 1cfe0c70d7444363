"""A lock: whether it held, what that cost and what interrupted it, in words and plots."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from focal_orch._runs._night import Outage, outages, read_track, thinned
from focal_orch._space import Array
from focal_orch.hessian._controls import LISTABLE
from focal_orch.hessian._display import Table, setting_table
from focal_orch.live._status import clock
from focal_orch.views import _style as style
from focal_orch.views._account import Account, Picture
from focal_orch.views._provenance import when
from focal_orch.views._subject import NothingToShow, Subject

_POINTS = 1000  # of a curve, however long the night
_SHADED = 100  # outages, the longest first
_UNITS = 4  # that get a panel each
_DAY = 86_400
_LISTED = 30  # outages
_VERDICTS = {
    "lost": "Lost the peak",
    "misfit": "The Hessian no longer fitted",
    "fail": "Failed",
    "killed": "Held until its process died",
    "abort": "Held until it was stopped by the user",
    "success": "Held",
    "running": "Holding",
}
_CAUSES = {
    "dark": "No signal: the source was dark, or the peak had gone",
    "suspended": "Suspended",
    "paused": "Paused, or a device hung",
    "killed": "Killed, and resumed",
    "stopped": "Stopped, and resumed",
    "failed": "Failed, and resumed",
}
_CAPTION = (
    "The signal is a running mean at the centre of the dither, so it also follows the source. "
    "The moves are what the lock did to keep up. The dither grows when the drift or the noise does."
)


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
    return style.finish(ax, subject.system)


def draw_night(night: Night, figure: Figure) -> None:
    """All the plots, over one clock."""
    panels = [("signal", ""), *(("moved", unit) for unit in night.units), ("loss", "")]
    for ax, panel in zip(figure.subplots(len(panels), sharex=True), panels, strict=True):
        _panel(night, ax, *panel).label_outer()
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
        ax.set_ylabel(ax.get_ylabel().replace(" (", "\n(", 1))
    figure.align_ylabels()


def _panel(night: Night, ax: Axes | None, show: str, unit: str) -> Axes:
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
    labels = {True: "dark", False: "no shots"}
    for began, ended, cause in shaded:
        colour = "#F6DFAE" if cause == "dark" else style.PALE
        label = labels.pop(cause == "dark", "")
        ax.axvspan(began / _DAY, ended / _DAY, color=colour, lw=0.5, zorder=0, label=label)
    _clock(ax, track["time"])
    return ax


def _clock(ax: Axes, times: Array) -> None:
    start = datetime.fromtimestamp(times[0], UTC).astimezone()
    locator = AutoDateLocator(start.tzinfo, minticks=2, maxticks=max(5, int(style.inches(ax)[0])))
    ax.xaxis.set_major_locator(locator)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    zeros = ["%Y", "%b", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]
    ax.xaxis.set_major_formatter(
        ConciseDateFormatter(locator, start.tzinfo, formats, None, zeros, show_offset=False)
    )
    ax.set_xlim(times[0] / _DAY, max(ax.dataLim.x1, (times[0] + 4) / _DAY))
    ax.set_xlabel(f"Time (UTC{start:%z}), from {start:%Y-%m-%d}")


def night_account(subject: Subject, settings: bool = False) -> Account:
    """With `settings`, its track has the real controls however many they are."""
    runs = subject.chain
    real = runs[-1].settings.real
    few = len(real.x0) <= LISTABLE
    night = Night.of(subject, *["setting"] * (settings or few))
    track, lock, stop = night.track, night.lock, runs[-1].stop or {}
    state = str(track["state"][-1]) if track else ""
    ending = "killed" if stop.get("interrupted") else stop.get("exit_status", "running")
    if state in ("lost", "misfit") and track["run"][-1] == len(runs) - 1:
        ending = state
    account = Account(_VERDICTS[ending], runs=runs, values={"ending": ending})
    if ending in ("lost", "misfit", "fail"):
        account.notes += filter(None, [stop.get("reason")])
    elif not track:
        account.verdict = "No track"
    elif state == "dark":
        account.verdict = "Ended in the dark" if stop else "Waiting in the dark"
    else:
        account.good = ending != "killed"
    if not track:
        return account
    held, outages = track["state"] == "held", night.outages
    # Rows come at an uneven pace, so each counts for the shots behind it.
    weights = np.diff(track["evaluations"], prepend=0).clip(0) * held
    means = {name: _mean(track[name], weights) for name in ("signal", "loss", "dither")}
    shots = int(track["evaluations"][-1])
    if counts := stop.get("num_events"):  # There may be shots after the last row.
        kept = counts.get("primary", 0) - counts.get("discarded", 0)
        shots = max(shots, runs[-1].entry["earlier"] + kept)
    seconds = float(stop.get("time", track["time"][-1]) - runs[0].start["time"])
    account.values |= {"evaluations": shots, "seconds": seconds, "outages": len(outages), **means}
    account.headlines = {"Lasted": clock(seconds), "Shots": f"{shots:,}"}
    if np.isfinite(means["signal"]):
        then = lock["signal"]  # A short run knows it only roughly.
        before = f"; the run before had about {float(f'{then:.2g}'):g}" if then else ""
        account.headlines["Mean signal"] = f"{means['signal']:#.4g}{before}"
    if np.isfinite(means["loss"]):
        text = "about {loss:.2%} along the lock's own directions, with {dither:.2%} of dither"
        account.headlines["Mean loss"] = text.format(**means)
    account.headlines["Outages"] = (
        f"{len(outages):,}, for {clock(_covered(outages))} in all" if outages else "none"
    )
    size = 10.5, 0.8 + 1.9 * (2 + len(night.units))
    account.pictures.append(Picture(_CAPTION, partial(draw_night, night), size))
    moved = track["moved"].reshape(len(held), -1)
    furthest = moved[np.abs(moved).argmax(axis=0), np.arange(moved.shape[1])]
    moves = {"name": lock["names"], "unit": lock["units"], "last": moved[-1], "furthest": furthest}
    rows = [(n, f"{a:+.3g}", f"{b:+.3g}", u) for n, u, a, b in zip(*moves.values(), strict=True)]
    heading = "", "at the end", "furthest", "unit"
    account.tables.append(Table("How far the centre moved", rows, heading, [1, 2]))
    if few:
        caption, centre = "The centre, as last recorded", track["setting"][-1]
        account.tables.append(setting_table(caption, centre, real.names, real.units))
    if outages:
        account.tables.append(_outages(outages))
    account.columns = {
        "track": track | {"moved": moved},
        "moves": {name: np.array(column) for name, column in moves.items()},
        "outages": {
            name: np.array([outage[i] for outage in outages], kind)
            for i, (name, kind) in enumerate(zip(Outage._fields, (float, float, str), strict=True))
        },
    }
    return account


def _mean(values: Array, weights: Array) -> float:
    rows = np.isfinite(values) & (weights > 0)
    return float(np.average(values[rows], weights=weights[rows])) if rows.any() else np.nan


def _covered(outages: list[Outage]) -> float:
    """In seconds. A suspension may lie within a dark spell."""
    began, ended = np.array([outage[:2] for outage in outages]).T
    reached = np.maximum.accumulate(np.append(began[0], ended[:-1]))
    return float((ended - np.maximum(began, reached)).clip(0).sum())


def _outages(outages: list[Outage]) -> Table:
    longest = sorted(sorted(outages, key=lambda outage: outage.began - outage.ended)[:_LISTED])
    rows = [
        (when(began).rpartition(" ")[0], clock(ended - began), _CAUSES[cause])
        for began, ended, cause in longest
    ]
    caption = "Outages" + f": the longest {_LISTED} of {len(outages):,}" * (len(outages) > _LISTED)
    return Table(caption, rows, ("began", "lasted", "why"), [1])
