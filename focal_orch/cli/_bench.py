"""The bench that a command runs on: a user's file, a simulation, or a stored run's simulation."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

from focal_orch.cli._arguments import Flags, given

_SWITCH = {"action": "store_true", "default": None}
SIMULATION: Flags = {
    "n": (int, "how many controls (default: 80)"),
    "noise": (float, "detector noise (default: 0.01)"),
    "bench_seed": (int, "of the noise and the first setting (default: 0)"),
    "shots": (int, "laser shots in a reading (default: 1)"),
    "fluctuation": (float, "the laser's relative noise"),
    "phase_noise": (float, "noise on each control"),
    "drift": (float, "the signal's relative change in 1,000 shots"),
    "settle_time": (float, "seconds that the mask takes; with --burst, to load a table"),
    "rate": (float, "with --burst, the shots a second (default: at once)"),
    "bits": (int, "the mask's depth (default: 12)"),
    "dispersion": (float, "residual dispersion, in fs^2"),
    "spectrum": ({"metavar": "FILE"}, "a measured spectrum for the laser"),
    "rotated": (_SWITCH, "rotate the ellipse"),
    "shifted": (_SWITCH, "move the ellipse off the origin"),
}
FAULTS: Flags = {
    "detector_memory": (float, "the share of the last shot that the detector keeps"),
    "unsettled": (float, "the share of a move that is still to go at each shot"),
    "backlash": (float, "the travel that a control loses on turning round"),
    "step": (float, "the controls move in whole multiples of this"),
    "flicker": (float, "the source's relative 1/f noise"),
    "scatter": (float, "the source's skewed relative noise, from shot to shot"),
    "misfires": (float, "the share of shots that are dark"),
    "wander": (float, "how far the optimum strays in each control"),
}


def bench_for(args: argparse.Namespace, run: Any = None) -> tuple[Any, dict[str, Any]]:
    """The bench that the flags name, or else the run's simulated one, and its metadata."""
    from focal_orch._runs import final_result
    from focal_orch.devices import load_bench, simulated_bench

    model = given(args, [name for name in SIMULATION | FAULTS if name in args])
    if args.bench and model:
        raise ValueError(f"--{next(iter(model)).replace('_', '-')} is for a simulated bench only")
    if args.bench:
        return load_bench(args.bench), {"bench": str(Path(args.bench))}
    model |= given(args, ["burst"] * ("burst" in args))
    if name := getattr(args, "simulation", None):
        bench, md = simulated_bench(name, seed=model.pop("bench_seed", 0), **model), {"bench": name}
    else:
        bench, md = _rebuilt(run, model)
    if run is not None and args.command != "resume":  # Hardware would be where it was left.
        with contextlib.suppress(ValueError):  # The plan says what is wrong with such a run.
            bench.slm.set(final_result(run).setting).wait()
    return bench, md


def _rebuilt(run: Any, changes: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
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
    seed = changes.pop("bench_seed", None if model["seed"] == "None" else int(model["seed"]))
    recorded = {name: model[name] for name in (*SIMULATION, *FAULTS, "burst") if name in model}
    bench = simulated_bench(model["simulation"], seed=seed, **recorded | changes)
    rebuilt = bench.photodiode.read_configuration().get("photodiode_amplitudes")
    if rebuilt and "n" not in changes and not np.allclose(rebuilt["value"], model["amplitudes"]):
        raise ValueError(f"run {run.uid[:8]} had another laser; give its --spectrum FILE")
    return bench, {"bench": model["simulation"]}
