"""Optimise a bench, and measure its Hessian."""

import argparse
import contextlib
import logging
import sys
from pathlib import Path
from typing import Any

from focal_orch.cli._acquire import (
    acquire,
    add_acquisition,
    options_of,
    refuse_read_only,
    report,
    run_engine,
)
from focal_orch.cli._arguments import Flags, add_flags, add_store, find_uid, limit, numbers, texts
from focal_orch.cli._bench import FAULTS, SIMULATION, bench_for
from focal_orch.cli._terminal import waiting


def _listed(text: str) -> list[str] | list[int]:
    words = [word.strip() for word in text.split(",")]
    return list(map(int, words)) if all(word.isdecimal() for word in words) else words


_WARM = 20, 10  # shots to find a known optimum again: in all, and for each control
SEARCH: Flags = {
    "evaluations": (
        int,
        "the budget in shots (default: 240 for 4 controls or shapes, and 6000 for 80)",
    ),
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
    "basis": (
        {"metavar": "SHAPES"},
        "move in a few shapes: dispersion, dispersion:4, smooth:8, modes:5 (of the earlier run), "
        "or a table's file with a row for each control and a column for each shape",
    ),
    "prior": ({"metavar": "RUN"}, "start from this stored run's optimum, widths and modes"),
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
    "burst": (
        int,
        "the most shots in a table, for hardware that plays one; a simulation then does",
    ),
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("simulation", nargs="?", metavar="BENCH", help="simulated: shg, rubidium or ellipse")
    add("--bench", metavar="FILE", help="a Python file that builds your devices, in place of BENCH")
    add_store(parser)
    add_acquisition(parser)
    search = parser.add_argument_group(
        "the search", "Values by control have commas: 1,0.5,2, or by name: tilt=29,delay=0"
    )
    add_flags(search, SEARCH)
    add_flags(parser.add_argument_group("a simulation"), SIMULATION)
    add_flags(parser.add_argument_group("a simulation's faults"), FAULTS)
    search.add_argument(
        "--minimize", dest="maximize", action="store_false", default=None, help="as --no-maximize"
    )


def run(args: argparse.Namespace) -> None:
    if args.bench is None and (args.simulation or "").lower().endswith(".py"):
        args.simulation, args.bench = None, args.simulation
    if (args.simulation and args.bench) or not (args.simulation or args.bench or args.prior):
        raise ValueError("name one bench: shg, rubidium, ellipse, or --bench FILE")
    refuse_read_only(args.store)
    with contextlib.ExitStack() as stack:
        with waiting("Loading Bluesky"):
            from focal_orch._runs import StoredRun
            from focal_orch.plans import focal
            from focal_orch.plans._resume import no_looser
            from focal_orch.store import open_store

            store = prior = None
            if args.prior:
                uid = find_uid(args.store, args.prior)
                store = stack.enter_context(open_store(args.store, create=False))
                prior = StoredRun(store.catalog[uid]).latest()
        with run_engine() as engine:
            bench, md = bench_for(args, prior)
            options = options_of(
                args, SEARCH, no_looser(bench.options, prior) if prior else bench.options, md
            )
            options |= {} if prior is None else {"prior": prior}
            if args.simulation == "shg" and args.basis and prior is None:
                options.setdefault("x0", 0.0)  # No few shapes can undo its random first mask.
            if "evaluations" not in options:
                options["evaluations"] = _default_budget(engine, bench, options)
            # A mistake should show at once, and leave no empty store behind.
            engine(_checks_of(focal(bench.detectors, bench.controls, **options)))
        if store is None:
            _announce_new_store(args.store)
            with waiting("Opening the store"):
                store = stack.enter_context(open_store(args.store))
        engine.subscribe(lambda _, start: print(_opening(args, start), file=sys.stderr), "start")
        plan = focal(bench.detectors, bench.controls, **options)
        report(args, acquire(args, engine, store, plan))


def _opening(args: argparse.Namespace, start: dict[str, Any]) -> str:
    from focal_orch._runs import entry_of
    from focal_orch.hessian._display import plain

    settings = entry_of(start)["settings"]
    bench = args.bench or f"Simulated {str(start['bench']).replace('shg', 'SHG')}"
    basis, prior = settings["basis"], (settings["prior"] or {}).get("uid")
    n = len((basis["controls"] if basis else settings)["x0"])
    what = f"{n:,} control{'s' * (n != 1)}"
    if basis:
        shapes = settings["names"]
        what += f" in {len(shapes)} shape{'s' * (len(shapes) != 1)}"
        what += f" ({plain(', '.join(shapes))})" * (len(shapes) <= 4)
    most = "up to " * any(settings[k] is not None for k in ("tolerance", "target"))
    since = f", starting from run {prior[:8]}" if prior else ""
    return f"{bench}: {what}, {most}{settings['evaluations']:,} shots{since}."


def _default_budget(engine: Any, bench: Any, options: dict[str, Any]) -> int:
    import numpy as np

    from focal_orch._keywords import Controls
    from focal_orch.hessian._budget import usual_budget
    from focal_orch.plans._rig import Rig
    from focal_orch.plans._run import inspect
    from focal_orch.search._aids import read_aids

    rig = Rig(bench.detectors, bench.controls, options.get("objective"))
    given = {name: options.get(name) for name in ("basis", "prior", "maximize", "allowed")}
    engine(inspect(rig, given))
    x0 = options.get("x0")
    n = rig.size or (len(x0) if isinstance(x0, dict) else np.size(np.array(x0)))
    aids, _ = read_aids(given, Controls(n, rig.names), rig.travel(n), rig.nm)
    n = len(aids.basis.names) if aids.basis else n
    if aids.prior is not None and options.get("goal") == "optimum":
        return _WARM[0] + _WARM[1] * n
    return usual_budget(n, phases=not (aids.basis or rig.scalar) and rig.period is not None)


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
