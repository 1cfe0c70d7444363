"""Write a stored run's verdict, plots and provenance as one HTML page."""

import argparse

from focal_orch.cli._arguments import add_run, new_file, open_runs
from focal_orch.cli._shell import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser, latest="run of one of our plans")
    add = parser.add_argument
    add("-o", "--output", type=new_file, metavar="FILE", help="default: focal-UID.html")
    add("--spectrum", metavar="FILE", help="the laser's measured spectrum, to draw the pulse")


def run(args: argparse.Namespace) -> None:
    if args.output and args.output.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"a report is an HTML page, so {args.output} must end in .html")
    spectrum = None
    if args.spectrum:
        from focal_orch.devices import read_spectrum

        spectrum = read_spectrum(args.spectrum)
    with open_runs(args.store, [args.run], any_kind=True) as (stored,):
        from focal_orch.views import write_report

        path = args.output or f"focal-{stored.start['uid'][:8]}.html"
        say(write_report(stored, path, spectrum=spectrum))
