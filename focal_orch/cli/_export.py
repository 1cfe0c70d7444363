"""Write a stored run's result and evaluations as NetCDF/HDF5, MATLAB or CSV."""

import argparse
from pathlib import Path

from focal_orch.cli._arguments import add_run, new_file, open_runs
from focal_orch.cli._shell import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser, latest="run of one of our plans")
    add = parser.add_mutually_exclusive_group().add_argument
    add("-o", "--output", type=new_file, metavar="FILE", help="its ending picks the format")
    add("--format", choices=["nc", "h5", "mat", "csv"], help="write focal-UID.FORMAT (default: nc)")


def run(args: argparse.Namespace) -> None:
    from focal_orch.views._export import export, writer

    if args.output:
        writer(args.output)  # A wrong ending should show before the store takes its time to open.
    with open_runs(args.store, [args.run], any_kind=True) as (stored,):
        path = args.output or Path(f"focal-{stored.start['uid'][:8]}.{args.format or 'nc'}")
        say("\n".join(map(str, export(stored, path))))
