"""The accounts of `reoptimise`, `scan_modes` and `characterise`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from focal_orch._runs._kinds import ScriptRun
from focal_orch._space import Array
from focal_orch.hessian._controls import LISTABLE
from focal_orch.hessian._display import Table, measured, setting_table
from focal_orch.plans._characterise import _in_words
from focal_orch.views import _style as style
from focal_orch.views._account import Account, plotted
from focal_orch.views._subject import Subject


def script_account(subject: Subject) -> Account:
    run = subject.run
    assert isinstance(run, ScriptRun)
    stream = "characterisation" if subject.kind == "characterise" else "findings"
    found = {name: column[-1] for name, column in run.read(stream).items()}
    account = Account("Not finished")
    account.values = {name: value.item() for name, value in found.items() if not np.ndim(value)}
    if not found:
        account.notes.append("The plan has not reached its end. Below is what its shots show.")
    tell = {"reoptimise": _reoptimise, "scan_modes": _scans, "characterise": _characterise}
    if shots := run.shots():
        tell[subject.kind](subject, run, found, account)
    else:
        account.verdict, account.notes = "No result", ["The run has no good shots."]
    account.headlines["Shots that count"] = f"{len(shots.get('objective', ())):,}"
    if uid := run.start["plan_args"].get("run"):
        account.headlines["Hessian"] = f"of run {str(uid)[:8]}"
    return account


def _reoptimise(subject: Subject, run: ScriptRun, found: dict[str, Any], account: Account) -> None:
    shots = run.shots("stage", "sweep")
    sweep, values = (shots[name][shots["stage"] == "reference"] for name in ("sweep", "objective"))
    sweeps = np.unique(sweep)
    means = np.array([values[sweep == number].mean() for number in sweeps])
    texts = [measured(mean, found.get("signal_stderr", np.nan)) for mean in means]
    account.columns["sweeps"] = {"sweep": sweeps, "signal": means}

    def signal(ax: Axes) -> None:
        ax.plot(sweep, values, ".", color=style.GREY, label="shots at the centre")
        ax.plot(sweeps, means, "o-", color=style.BLUE, label="their mean")
        ax.set(xlabel="Sweeps done", ylabel=style.signal_label(subject))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        style.finish(ax)

    caption = "The signal by sweep. If it is still improving at the end, more sweeps will help."
    account.pictures.append(plotted(caption, signal))
    if not found:
        return
    account.good = "signal_stderr" in found and abs(means[-1]) > 4 * found["signal_stderr"]
    account.verdict = "Finished" if account.good else "Finished, with no signal above the noise"
    account.headlines |= {"Signal before": texts[0], "Signal after": texts[-1]}
    modes, optimum = np.arange(len(found["amplitudes"])) + 1, found["optimum"]
    rows = [(f"mode {k}", f"{move:+.3g}") for k, move in enumerate(found["amplitudes"], 1)]
    account.tables.append(Table("The move along each mode, in control units", rows, right=[1]))
    names = run.entry["controls"] if len(run.entry["controls"]) == len(optimum) else []
    account.columns["modes"] = {"mode": modes, "amplitude": found["amplitudes"]}
    controls = np.array(names or range(len(optimum)))
    account.columns["controls"] = {"control": controls, "optimum": optimum}
    if len(optimum) <= LISTABLE:
        units = list(map(run.unit, names))
        account.tables.append(setting_table("The new optimum", optimum, names, units))


def _scans(subject: Subject, run: ScriptRun, found: dict[str, Any], account: Account) -> None:
    shots = run.shots("mode", "amplitude", "predicted")

    def scan(mode: int, ax: Axes) -> None:
        mine = shots["mode"] == mode
        x, seen, expected = (shots[name][mine] for name in ("amplitude", "objective", "predicted"))
        ax.plot(x, seen, ".", color=style.BLUE, label="measured")
        ax.plot(np.sort(x), expected[x.argsort()], color=style.RED, label="the Hessian's parabola")
        ax.set(xlabel=f"Step along mode {mode} (control units)", ylabel=style.signal_label(subject))
        style.finish(ax)

    for mode in list(dict.fromkeys(shots["mode"].tolist()))[:LISTABLE]:
        caption = f"Mode {mode}. Near the middle, the dots should bend as the line does."
        account.pictures.append(plotted(caption, scan, mode))
    if not found:
        return
    agrees: Array = found["agrees"].astype(bool)
    account.good, account.columns["modes"] = bool(agrees.all()), found | {"agrees": agrees}
    account.verdict = f"The scans {'agree with' if account.good else 'differ from'} the Hessian"
    account.notes.append(
        f"Along {agrees.sum()} of {len(agrees)} modes, the curvature is within three standard "
        "errors of the eigenvalue."
    )
    pairs = [map(measured, found[n], found[f"{n}_stderr"]) for n in ("eigenvalue", "curvature")]
    rows = zip(map(str, found["mode"]), *pairs, np.where(agrees, "agrees", "differs"), strict=True)
    heading = "mode", "eigenvalue", "measured curvature", ""
    account.tables.append(Table("Each mode's curvature", list(rows), heading, [1, 2]))


def _characterise(
    subject: Subject, run: ScriptRun, found: dict[str, Any], account: Account
) -> None:
    shots = run.shots("stage")

    def readings(ax: Axes) -> None:
        for stage, text in ("noise", "at rest"), ("away", "after a step"), ("back", "back again"):
            mine = shots["stage"] == stage
            ax.plot(shots["evaluation"][mine], shots["objective"][mine], ".", label=text)
        ax.set_ylabel(style.signal_label(subject))
        style.shots_axis(ax.xaxis)
        style.finish(ax)

    caption = "The readings. Those that are back again should at once match those at rest."
    account.pictures.append(plotted(caption, readings))
    if found:
        account.good = bool(found["settle_time"] == 0)
        account.verdict = "Finished" if account.good else "Check the settling"
        account.notes += _in_words(found, run.start["plan_args"]["evaluations"]).splitlines()
