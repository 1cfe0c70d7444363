"""The flags that stand for keywords: of the plans, the simulated benches and a study."""

import argparse
from typing import Any

from focal_orch.cli._arguments import controls, limit, numbers, seconds, texts

Flags = dict[str, tuple[Any, str]]  # by keyword: a type, or all of argparse's options, and the help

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
    "log": (controls, "the controls to search by their logarithms"),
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
_TIME = {"type": seconds, "metavar": "TIME"}
LOCK: Flags = {
    "evaluations": (int, "end after this many shots"),
    "duration": (_TIME, "end after this time; with neither, it goes on until Ctrl-C"),
    "interval": (_TIME, "the least time from shot to shot"),
    "patience": (_TIME, "the time in the dark after which the peak counts as gone"),
    "modes": (int, "how many of the stiffest modes to follow"),
    "basis": SEARCH["basis"],
    "x0": (numbers, "the start (default: where the controls are, or the run's optimum if better)"),
    "bounds": (SEARCH["bounds"][0], "default: the run's"),
    **{name: SEARCH[name] for name in ("limits", "max_move", "approach")},
    "seed": (int, "of the dither (default: drawn, and recorded)"),
}
HANDLING = ("timeout", "max_failures", "retake", "on_abort")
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
AXES = {
    "rank": "how many controls matter; 'full' is all (default: full)",
    "c_cov": "the covariance's learning rate (default: the paper's table)",
    "alpha": "the power in the step-size rule (default: the paper's table)",
    "sigma0": "the forced step (default: 0.075)",
    "population": "points in a generation (default: 30, or fewer below n = 20)",
    "evaluations": "each trial's budget (default: 30000)",
    "condition": "the ellipse's condition number (default: 1e4)",
    "noise": "the noise on each control (default: 0.025)",
}


def add_flags(group: Any, flags: Flags) -> None:
    for name, (kind, help) in flags.items():
        spellings = [f"--{name.replace('_', '-')}", *["-n"] * (name == "n")]
        options = kind if isinstance(kind, dict) else {"type": kind, "metavar": "X"}
        group.add_argument(*spellings, help=help, **options)
