"""Sweep the paper's parameters on model landscapes."""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

from focal_orch._extras import require
from focal_orch.cli._arguments import add_output, emit, given, numbers, table

_AXES = {
    "rank": "how many controls matter; 'full' is all (default: full)",
    "c_cov": "the covariance's learning rate (default: the paper's table)",
    "alpha": "the power in the step-size rule (default: the paper's table)",
    "sigma0": "the forced step (default: 0.075)",
    "population": "points in a generation (default: 30, or fewer below n = 20)",
    "evaluations": "each trial's budget (default: 30000)",
    "condition": "the ellipse's condition number (default: 1e4)",
    "noise": "the noise on each control (default: 0.025)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="holds a line of JSON for each trial; a study goes on from what is there")
    add("--seeds", type=int, default=3, metavar="N", help="trials of each combination (3)")
    add_output(parser)
    add = parser.add_argument_group(
        "what to sweep, each as values with commas between"
    ).add_argument
    add("-n", type=_values, required=True, metavar="LIST", help="the number of controls")
    for name, text in _AXES.items():
        add("--" + name.replace("_", "-"), type=_values, metavar="LIST", help=text)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--dask", metavar="ADDRESS", help="run on this Dask scheduler, as tcp://127.0.0.1:8786")


def run(args: argparse.Namespace) -> None:
    from focal_orch.study import run_study, summarise

    if args.output and args.output.resolve() == Path(args.file).resolve():
        raise ValueError("-o would write the summary over the study's own file")
    options = given(args, [*_AXES, "n", "seeds", "workers"])
    with contextlib.ExitStack() as stack:
        if args.dask:
            client = require("distributed", "dask").Client(args.dask, set_as_default=False)
            options["executor"] = stack.enter_context(client).get_executor(pure=False)
        try:
            summary = summarise(run_study(args.file, progress=_progress, **options))
        except KeyboardInterrupt:
            raise KeyboardInterrupt("Stopped. The same command goes on from here.") from None
    emit(args, _table(summary), summary)


def _values(text: str) -> list[Any]:
    return [None if part in ("full", "default") else numbers(part) for part in text.split(",")]


def _progress(done: int, total: int) -> None:
    if sys.stderr.isatty():
        print(
            f"\r{done} of {total} trials", end="\n" * (done == total), file=sys.stderr, flush=True
        )
    elif done * 10 // total != (done - 1) * 10 // total:
        print(f"{done} of {total} trials", file=sys.stderr, flush=True)


def _table(summary: list[dict[str, Any]]) -> str:
    varied = [n for n in ("evaluations", "condition", "noise") if len({r[n] for r in summary}) > 1]
    names = ["n", "rank", *varied, "c_cov", "alpha", "sigma0", "population"]
    rows = [[*names, "spectrum error (range)", "matrix error", "loss"]]
    for row in summary:
        spectrum = "{spectrum_error:.2f} ({spectrum_low:.2f} to {spectrum_high:.2f})".format(**row)
        scores = [spectrum, f"{row['matrix_error']:.0%}", f"{row['loss']:.2g}"]
        rows.append([*(f"{row[name]:g}" for name in names), *scores])
    note = f"Medians of {summary[0]['seeds']} seeds. The spectrum's error is in decades RMS."
    return "\n".join([table(rows, str.rjust), "", note])
