"""Optimise a bench, and measure its Hessian."""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

from focal_orch.cli._acquire import HANDLING, acquire, add_acquisition, report, run_engine
from focal_orch.cli._arguments import add_store, given, limit, numbers, texts
from focal_orch.cli._terminal import waiting


def _listed(text: str) -> list[str] | list[int]:
    words = [word.strip() for word in text.split(",")]
    return list(map(int, words)) if all(word.isdecimal() for word in words) else words


_SWITCH = {"action": "store_true", "default": None}
# By keyword: a type, or all of argparse's options, and the help.
_SEARCH: dict[str, tuple[Any, str]] = {
    "evaluations": (int, "the budget in shots (default: 240 for 4 controls, and 6000 for 80)"),
    "objective": (str, "the field to optimise (default: the hinted one)"),
    "maximize": ({"action": argparse.BooleanOptionalAction}, "default: as the bench says"),
    "names": (texts, "of the controls (default: the devices')"),
    "units": (texts, "of the controls (default: as they declare)"),
    "x0": (numbers, "the start (default: where the controls are)"),
    "bounds": ({"type": numbers, "nargs": 2, "metavar": ("LOW", "HIGH")}, "default: the limits"),
    "limits": (
        {"type": limit, "action": "append", "metavar": "FIELD=LOW,HIGH"},
        "the range that a reading must keep to, such as loss=,5; give it once for each field",
    ),
    "goal": ({"choices": ["hessian", "optimum"]}, "what the shots are for (default: hessian)"),
    "target": (float, "stop once the signal is this good"),
    "max_move": (numbers, "the most that a control may change in one move"),
    "approach": (numbers, "every move ends by travelling this far, in this direction"),
    "log": (_listed, "the controls to search by their logarithms"),
    "period": (numbers, "of the controls; 0 for none (default: as they declare)"),
    "seed": (int, "of the search (default: drawn, and recorded)"),
    "survey": (float, "the survey's share of the budget; 0 is the paper's method, 1 has no climb"),
    "tolerance": (float, "stop once the Hessian's relative error is this small"),
    "max_step": (numbers, "the survey's furthest step in each control"),
    "max_drop": (float, "the share of the signal that the survey may lose"),
    "retries": (int, "how often a point is asked again after a bad reading (default: 2)"),
    "kernel": ({"choices": ["full", "sep", "iso"]}, "the covariance's form (default: full)"),
    "climb": ({"choices": ["focal", "csa", "csa-then-focal"]}, "the step-size rule"),
    "periodic": ({"choices": ["wrap", "reject", "unbounded"]}, "at the end of a period"),
    "sigma0": (numbers, "the forced step size, in control units"),
    "c_cov": (float, "the covariance's learning rate"),
    "alpha": (float, "the power of the smallest eigenvalue in the step size"),
    "population": (int, "shots in a generation"),
    "parents": (int, "how many of them are selected"),
    "rank": (int, "the expected rank, which sets the defaults of --c-cov and --alpha"),
}
_SIMULATION: dict[str, tuple[Any, str]] = {
    "n": (int, "how many controls (default: 80)"),
    "noise": (float, "detector noise (default: 0.01)"),
    "bench_seed": (int, "of the noise and the first setting (default: 0)"),
    "shots": (int, "laser shots in a reading (default: 1)"),
    "fluctuation": (float, "the laser's relative noise"),
    "phase_noise": (float, "noise on each control"),
    "drift": (float, "the signal's relative change in 1,000 shots"),
    "settle_time": (float, "seconds that the mask takes"),
    "bits": (int, "the mask's depth (default: 12)"),
    "dispersion": (float, "residual dispersion, in fs^2"),
    "spectrum": ({"metavar": "FILE"}, "a measured spectrum for the laser"),
    "rotated": (_SWITCH, "rotate the ellipse"),
    "shifted": (_SWITCH, "move the ellipse off the origin"),
}
FAULTS: dict[str, tuple[Any, str]] = {
    "detector_memory": (float, "the share of the last shot that the detector keeps"),
    "unsettled": (float, "the share of a move that is still to go at each shot"),
    "backlash": (float, "the travel that a control loses on turning round"),
    "step": (float, "the controls move in whole multiples of this"),
    "flicker": (float, "the source's relative 1/f noise"),
    "scatter": (float, "the source's skewed relative noise, from shot to shot"),
    "misfires": (float, "the share of shots that are dark"),
    "wander": (float, "how far the optimum strays in each control"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("simulation", nargs="?", metavar="BENCH", help="simulated: shg, rubidium or ellipse")
    add("--bench", metavar="FILE", help="a Python file that builds your devices, in place of BENCH")
    add_store(parser)
    add_acquisition(parser)
    search = parser.add_argument_group(
        "the search", "Values by control have commas: 1,0.5,2, or by name: tilt=29,delay=0"
    )
    for group, flags in (
        (search, _SEARCH),
        (parser.add_argument_group("a simulation"), _SIMULATION),
        (parser.add_argument_group("a simulation's faults"), FAULTS),
    ):
        for name, (kind, help) in flags.items():
            spellings = [f"--{name.replace('_', '-')}", *["-n"] * (name == "n")]
            options = kind if isinstance(kind, dict) else {"type": kind, "metavar": "X"}
            group.add_argument(*spellings, help=help, **options)
    search.add_argument(
        "--minimize", dest="maximize", action="store_false", default=None, help="as --no-maximize"
    )


def run(args: argparse.Namespace) -> None:
    if args.bench is None and (args.simulation or "").lower().endswith(".py"):
        args.simulation, args.bench = None, args.simulation
    if (args.simulation is None) == (args.bench is None):
        raise ValueError("name one bench: shg, rubidium, ellipse, or --bench FILE")
    model = given(args, _SIMULATION | FAULTS)
    if args.bench and model:
        raise ValueError(f"--{next(iter(model)).replace('_', '-')} is for a simulated bench only")
    with waiting("Loading Bluesky"):
        from focal_orch.devices import load_bench, simulated_bench
        from focal_orch.plans import focal
        from focal_orch.store import open_store

    with run_engine() as engine:
        if args.bench:
            bench, md = load_bench(args.bench), {"bench": str(Path(args.bench))}
        else:
            bench = simulated_bench(args.simulation, seed=model.pop("bench_seed", 0), **model)
            md = {"bench": args.simulation}
        options = {**bench.options, **given(args, [*_SEARCH, *HANDLING])}
        if "evaluations" not in options:
            options["evaluations"] = _default_budget(engine, bench, options)
        if args.bounds:
            options["bounds"] = tuple(args.bounds)  # A list could be a pair for each control.
        if args.limits:
            options["limits"] = {**(bench.options.get("limits") or {}), **dict(args.limits)}
        options["md"] = md | bench.options.get("md", {}) | dict(args.md)
        # A mistake should show at once, and leave no empty store behind.
        engine(_checks_of(focal(bench.detectors, bench.controls, **options)))
    _announce_new_store(args.store)
    with waiting("Opening the store"):
        store = open_store(args.store)
    engine.subscribe(lambda _, start: print(_opening(args, start), file=sys.stderr), "start")
    with store:
        report(
            args, acquire(args, engine, store, focal(bench.detectors, bench.controls, **options))
        )


def _opening(args: argparse.Namespace, start: dict[str, Any]) -> str:
    from focal_orch._runs import entry_of

    settings = entry_of(start)["settings"]
    bench = args.bench or f"Simulated {args.simulation.replace('shg', 'SHG')}"
    n, most = (
        len(settings["x0"]),
        "up to " * any(settings[k] is not None for k in ("tolerance", "target")),
    )
    return f"{bench}: {n:,} control{'s' * (n != 1)}, {most}{settings['evaluations']:,} shots."


def _default_budget(engine: Any, bench: Any, options: dict[str, Any]) -> int:
    import numpy as np

    from focal_orch.hessian._budget import usual_budget
    from focal_orch.plans._rig import Rig
    from focal_orch.plans._run import inspect

    engine(inspect(rig := Rig(bench.detectors, bench.controls, options.get("objective"))))
    x0 = options.get("x0")
    n = rig.size or (len(x0) if isinstance(x0, dict) else np.size(np.array(x0)))
    return usual_budget(n, phases=not rig.scalar and rig.period is not None)


def _announce_new_store(location: str) -> None:
    """Among other things, it may be a slip, such as the parent of the store that was meant."""
    from focal_orch.store._folder import _MARKER

    folder = Path(location).expanduser()
    if folder.is_dir() and not (folder / _MARKER).exists() and any(folder.iterdir()):
        inside = sorted(marker.parent for marker in folder.glob(f"*/{_MARKER}"))
        hint = "".join(f" For the store inside it, give --store {path}" for path in inside[:1])
        notice = f"Making a new store in {folder.resolve()}, which holds other things.{hint}"
        print(notice, file=sys.stderr)


def _checks_of(plan: Any) -> Any:
    """A plan up to the point where it would stage its devices."""
    answer, logger = None, logging.getLogger("focal_orch")
    logger.disabled = True  # The run itself will give the same warnings.
    try:
        while (msg := plan.send(answer)).command != "stage":
            answer = yield msg
    finally:
        logger.disabled = False
    plan.close()
