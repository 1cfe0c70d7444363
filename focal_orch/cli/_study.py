"""The command that sweeps the paper's parameters."""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

from focal_orch._extras import require
from focal_orch.cli._arguments import given
from focal_orch.cli._flags import AXES
from focal_orch.cli._output import emit, table
from focal_orch.study import run_study, summarise


def study(args: argparse.Namespace) -> None:
    if args.output and args.output.resolve() == Path(args.file).resolve():
        raise ValueError("-o would write the summary over the study's own file")
    options = given(args, [*AXES, "n", "seeds", "workers"])
    with contextlib.ExitStack() as stack:
        if args.dask:
            client = require("distributed", "dask").Client(args.dask, set_as_default=False)
            options["executor"] = stack.enter_context(client).get_executor(pure=False)
        try:
            summary = summarise(run_study(args.file, progress=_progress, **options))
        except KeyboardInterrupt:
            raise KeyboardInterrupt("Stopped. The same command goes on from here.") from None
    emit(args, _table(summary), summary)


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
