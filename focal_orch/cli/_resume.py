"""Go on with an interrupted run, or extend a finished one."""

import argparse
from typing import Any

from focal_orch.cli._acquire import HANDLING, acquire, add_acquisition, report, run_engine
from focal_orch.cli._arguments import add_run, find_uid, given
from focal_orch.cli._run import FAULTS
from focal_orch.cli._terminal import waiting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    add = parser.add_argument
    add("--evaluations", type=int, metavar="N", help="a new budget, the shots so far included")
    add("--bench", metavar="FILE", help="the run's bench file; a simulated bench is rebuilt")
    add("--spectrum", metavar="FILE", help="the measured spectrum, if the simulation had one")
    add("--force", action="store_true", help="go on despite a changed control or an open run")
    add_acquisition(parser)


def run(args: argparse.Namespace) -> None:
    uid = find_uid(args.store, args.run)  # before the slow imports
    with waiting("Loading Bluesky, and opening the store"):
        from focal_orch._runs import StoredRun
        from focal_orch.devices import load_bench
        from focal_orch.plans._resume import resume, safety_of_today
        from focal_orch.store import open_store

        store = open_store(args.store, create=False)
    with store:
        last = StoredRun(store.catalog[uid]).resumable(bool(args.force))
        with run_engine() as engine:
            bench = load_bench(args.bench) if args.bench else _simulation(last, args.spectrum)
        options = given(args, ["evaluations", "force", *HANDLING])
        if callable(objective := bench.options.get("objective")):
            options["objective"] = objective if last.entry["objective"].endswith("()") else None
        options = safety_of_today(bench.options, last) | options
        node = store.catalog[last.uid]
        plan = resume(node, bench.detectors, bench.controls, md=dict(args.md), **options)
        report(args, acquire(args, engine, store, plan))


def _simulation(run: Any, spectrum: str | None) -> Any:
    """The run's simulated bench, from the settings that its devices recorded."""
    import numpy as np

    from focal_orch.devices import simulated_bench

    devices: Any = next(
        (link.configuration for link in run.chain()[::-1] if link.configuration), {}
    )
    model = {
        field.removeprefix(f"{device}_"): value
        for device in ("slm", "photodiode")
        for field, value in devices.get(device, {}).items()
    }
    # Stored text is never run as a file: anyone who can write to the store could choose it.
    if "simulation" not in model or str(run.start.get("bench")).lower().endswith(".py"):
        raise ValueError(
            f"give --bench FILE with the devices of run {run.uid[:8]}"
            + (f"; it was started on {run.start['bench']!r}" if "bench" in run.start else "")
            + ("" if devices else ". It took no shots, so you can as well start again")
        )
    names = (
        "n noise shots fluctuation phase_noise drift settle_time bits dispersion rotated shifted"
    )
    bench = simulated_bench(
        model["simulation"],
        seed=None if model["seed"] == "None" else int(model["seed"]),
        spectrum=spectrum,
        **{name: model[name] for name in (*names.split(), *FAULTS) if name in model},
    )
    rebuilt = bench.photodiode.read_configuration().get("photodiode_amplitudes")
    if rebuilt and not np.allclose(rebuilt["value"], model["amplitudes"]):
        raise ValueError(f"run {run.uid[:8]} had another laser; give its --spectrum FILE")
    return bench
