"""The bench that a command runs on: a user's file, a simulation, or a stored run's simulation."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from focal_orch import devices
from focal_orch._runs import StoredRun, final_result
from focal_orch.cli._arguments import given
from focal_orch.cli._flags import FAULTS, SIMULATION
from focal_orch.devices import simulated_bench


def bench_for(args: argparse.Namespace, run: Any) -> tuple[Any, dict[str, Any]]:
    """The bench that the flags name, or else the run's simulated one, and its metadata."""
    model = given(args, [name for name in SIMULATION | FAULTS if name in args])
    if args.bench and model:
        raise ValueError(f"--{next(iter(model)).replace('_', '-')} is for a simulated bench only")
    if args.bench:
        return devices.load_bench(args.bench), {"bench": str(Path(args.bench))}
    model |= given(args, ["burst"] * ("burst" in args))
    if name := getattr(args, "simulation", None):
        bench, md = simulated_bench(name, seed=model.pop("bench_seed", 0), **model), {"bench": name}
    else:
        bench, md = _rebuilt(run, model)
    if run is not None and args.command != "resume":  # Hardware would be where it was left.
        with contextlib.suppress(ValueError):  # The plan says what is wrong with such a run.
            bench.slm.set(final_result(run).setting).wait()
    return bench, md


def _rebuilt(run: StoredRun, changes: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The run's simulated bench, from the settings that its devices recorded."""
    settings: Any = next(
        (link.configuration for link in run.chain()[::-1] if link.configuration), {}
    )
    model = {
        field.removeprefix(f"{device}_"): value
        for device in ("slm", "photodiode")
        for field, value in settings.get(device, {}).items()
    }
    # Stored text is never run as a file: anyone who can write to the store could choose it.
    if "simulation" not in model or str(run.start.get("bench")).lower().endswith(".py"):
        raise ValueError(
            f"give --bench FILE with the devices of run {run.uid[:8]}"
            + (f"; it was started on {run.start['bench']!r}" if "bench" in run.start else "")
            + ("" if settings else ". It took no shots, so you can as well start again")
        )
    seed = changes.pop("bench_seed", None if model["seed"] == "None" else int(model["seed"]))
    recorded = {name: model[name] for name in (*SIMULATION, *FAULTS, "burst") if name in model}
    bench = simulated_bench(model["simulation"], seed=seed, **recorded | changes)
    rebuilt = bench.photodiode.read_configuration().get("photodiode_amplitudes")
    if rebuilt and "n" not in changes and not np.allclose(rebuilt["value"], model["amplitudes"]):
        raise ValueError(f"run {run.uid[:8]} had another laser; give its --spectrum FILE")
    return bench, {"bench": model["simulation"]}
