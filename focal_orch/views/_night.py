"""The account of a lock: whether it held, what that cost, and what interrupted it."""

from functools import partial

import numpy as np

from focal_orch._runs import StoredRun
from focal_orch._runs._night import Outage
from focal_orch._space import Array
from focal_orch.hessian._controls import LISTABLE
from focal_orch.hessian._display import Table
from focal_orch.live._status import clock
from focal_orch.views._account import Account, setting_table
from focal_orch.views._lock import Night, draw_night
from focal_orch.views._provenance import when
from focal_orch.views._subject import Subject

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


def night_account(subject: Subject, settings: bool = False) -> Account:
    """With `settings`, its track has the real controls however many they are."""
    runs = subject.chain
    real = runs[-1].settings.real
    few = len(real.x0) <= LISTABLE
    night = Night.of(subject, *["setting"] * (settings or few))
    track, lock, stop = night.track, night.lock, runs[-1].stop or {}
    state = str(track["state"][-1]) if track else ""
    ending = _ending(runs[-1], state if track and track["run"][-1] == len(runs) - 1 else "")
    account = Account(runs, _VERDICTS[ending], values={"ending": ending})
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
        before = f"; the run before had {lock['signal']:#.4g}" if lock["signal"] else ""
        account.headlines["Mean signal"] = f"{means['signal']:#.4g}{before}"
    if np.isfinite(means["loss"]):
        text = "about {loss:.2%} along the lock's own directions, with {dither:.2%} of dither"
        account.headlines["Mean loss"] = text.format(**means)
    account.headlines["Outages"] = (
        f"{len(outages):,}, for {clock(_covered(outages))} in all" if outages else "none"
    )
    size = 10.5, 0.8 + 1.9 * (2 + len(night.units))
    account.pictures.append((_CAPTION, partial(draw_night, night), size))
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


def _ending(run: StoredRun, state: str) -> str:
    if state in ("lost", "misfit"):
        return state
    if run.stop is None:
        return "running"
    return "killed" if run.stop.get("interrupted") else str(run.stop["exit_status"])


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
