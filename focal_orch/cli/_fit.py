"""The command that fits a saved scan. It needs no store."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from focal_orch._shots import planned
from focal_orch._tables import WhichScanError, local_path, read_log
from focal_orch.cli._output import check_page, emit
from focal_orch.fit import fit_hessian
from focal_orch.hessian._dataset import to_mapping


def fit(args: argparse.Namespace) -> None:
    check_page(args.report)
    for path in filter(None, (args.output, args.report)):
        if path.exists() and path.samefile(local_path(args.table)):
            raise ValueError(f"writing {path} would overwrite the table")
    try:
        log = read_log(args.table, args.signal, args.controls, args.decimal, args.scan)
    except WhichScanError as error:
        print(error.listing, file=sys.stderr)
        raise
    except ValueError as error:
        keywords, flags = 'decimal="." or decimal=","', "--decimal . or --decimal ,"
        raise ValueError(str(error).replace(keywords, flags)) from error
    maximize = not (args.minimize or log.minimize)
    result = fit_hessian(log.points, log.values, maximize, names=log.names, units=log.units)
    notes = log.notes + ["To choose other controls, give --controls."] * (not args.controls)
    emit(args, "\n".join([str(result), "", *notes]), {"notes": log.notes} | to_mapping(result))
    if args.report:
        _write_report(result, log, args.report)


def _write_report(result: Any, log: Any, path: Path) -> None:
    from focal_orch.views import write_report
    from focal_orch.views._subject import Subject

    shots = planned(log.points, "survey")
    shots.values[:] = log.values
    placed = shots[np.isfinite(log.points).all(axis=1)]
    write_report(Subject(result, placed, log.signal_name, log.signal_unit), path)
