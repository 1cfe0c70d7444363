"""Each command's arguments. Nothing here loads NumPy, which keeps `focal --help` quick."""

import os
from argparse import ArgumentParser as Parser

from focal_orch.cli._arguments import (
    key_value,
    moment,
    new_file,
    numbers,
    seconds,
    sweep,
    text_file,
)
from focal_orch.cli._flags import AXES, FAULTS, LOCK, SEARCH, SIMULATION, add_flags

_REHEARSED = ("noise", "fluctuation", "phase_noise", "drift", "settle_time", "spectrum")
_WHERE = "default: $FOCAL_ADDRESS, then 127.0.0.1:5588"


def _run(parser: Parser) -> None:
    """Optimise a bench, and measure its Hessian."""
    add = parser.add_argument
    add("simulation", nargs="?", metavar="BENCH", help="simulated: shg, rubidium or ellipse")
    add("--bench", metavar="FILE", help="a Python file that builds your devices, in place of BENCH")
    _add_store(parser)
    _add_acquisition(parser)
    search = parser.add_argument_group(
        "the search", "Values by control have commas: 1,0.5,2, or by name: tilt=29,delay=0"
    )
    add_flags(search, SEARCH)
    add_flags(parser.add_argument_group("a simulation"), SIMULATION)
    add_flags(parser.add_argument_group("a simulation's faults"), FAULTS)
    search.add_argument(
        "--minimize", dest="maximize", action="store_false", default=None, help="as --no-maximize"
    )


def _resume(parser: Parser) -> None:
    """Go on with an interrupted search or lock, or extend a finished one."""
    _add_run(parser, latest="search or lock")
    add = parser.add_argument
    add("--evaluations", type=int, metavar="N", help="a new budget, the shots so far included")
    add("--duration", type=seconds, metavar="TIME", help="a lock's new time, that so far included")
    add("--bench", metavar="FILE", help="the run's bench file; a simulated bench is rebuilt")
    add("--spectrum", metavar="FILE", help="the measured spectrum, if the simulation had one")
    add("--force", action="store_true", help="go on despite a changed control or an open run")
    _add_acquisition(parser)


def _lock(parser: Parser) -> None:
    """Keep the controls on a stored run's optimum as it wanders."""
    _add_run(parser)
    help = "the run's bench file; a simulated bench is rebuilt"
    parser.add_argument("--bench", metavar="FILE", help=help)
    add_flags(parser.add_argument_group("the lock", "A TIME is seconds, or 90s, 30m or 8h."), LOCK)
    _add_acquisition(parser, parks="best, which is the last good centre")
    rehearsal = parser.add_argument_group("a simulation", "The defaults are the run's own.")
    add_flags(rehearsal, {name: SIMULATION[name] for name in _REHEARSED} | FAULTS)


def _runs(parser: Parser) -> None:
    """List the stored runs."""
    _add_store(parser)
    add = parser.add_argument
    when = "a local time, as 2026-03-01 or 2026-03-01T18:30, or an age, as 30m, 12h, 7d or 2w"
    add("--since", type=moment, metavar="TIME", help=f"started at or after {when}")
    add("--until", type=moment, metavar="TIME", help="started before this")
    add("--plan", metavar="NAME", help="of this plan, such as focal, survey or resume")
    _add_metadata(parser, "with this metadata; KEY may be dotted, as sample.name")
    _add_output(parser)


def _delete(parser: Parser) -> None:
    """Delete stored runs for good, after asking."""
    parser.add_argument("run", nargs="+", help="uid, uid prefix or scan id")
    _add_store(parser)
    parser.add_argument("-y", "--yes", action="store_true", help="do not ask, as in a script")


def _hessian(parser: Parser) -> None:
    """Work out a stored run's Hessian; several runs are pooled."""
    _add_run(parser, nargs="*")
    add = parser.add_argument
    add("--method", choices=["fit", "covariance"], help="default: the fit, if there is a survey")
    add("--generation", type=int, metavar="N", help="use only the shots up to this generation")
    add(
        "--regularization",
        choices=["relative", "tikhonov", "none"],
        default="relative",
        help="how the covariance is inverted (default: %(default)s)",
    )
    add("--epsilon", type=float, help="the strength of that regularization")
    _add_output(parser)


def _fit(parser: Parser) -> None:
    """Fit a Hessian to a saved scan: CSV, SPEC, NeXus, HDF5, a workbook, JSON or YAML."""
    add = parser.add_argument
    add("table", metavar="FILE", help="a file of shots, in the order taken")
    add("--signal", metavar="COLUMN", help="its name, or its number from 1; NeXus has a default")
    add("--scan", metavar="N", help="one scan, entry or sheet of several, by number or name")
    add("--controls", nargs="+", metavar="COLUMN", help="default: the columns that were scanned")
    add("--minimize", action="store_true", help="the best signal is the lowest")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if 1,234 is in doubt")
    add("--report", type=new_file, metavar="FILE", help="also write the report, as an HTML page")
    _add_output(parser)


def _watch(parser: Parser) -> None:
    """Follow a run from another terminal."""
    add = parser.add_argument
    add("address", nargs="?", help=f"HOST:PORT or PORT of the broadcast ({_WHERE})")
    add("--plot", action="store_true", help="show live plots in a window")
    add("-o", "--output", type=new_file, metavar="FILE", help="keep the plots in this image file")
    add("--once", action="store_true", help="exit when a run ends, with status 0 if it succeeded")
    add("--no-catch-up", action="store_true", help="the address is a plain Bluesky proxy")
    add("--keys", metavar="FOLDER", help="CURVE keys, if the broadcast has them")
    add("--new-keys", metavar="FOLDER", help="make keys for a broadcast and its watchers, and exit")


def _report(parser: Parser) -> None:
    """Write a stored run's verdict, plots and provenance as one HTML page."""
    _add_run(parser, latest="run of one of our plans")
    add = parser.add_argument
    add("-o", "--output", type=new_file, metavar="FILE", help="default: focal-UID.html")
    add("--spectrum", metavar="FILE", help="the laser's measured spectrum, to draw the pulse")


def _export(parser: Parser) -> None:
    """Write a stored run's result and evaluations as NetCDF/HDF5, MATLAB or CSV."""
    _add_run(parser, latest="run of one of our plans")
    add = parser.add_mutually_exclusive_group().add_argument
    add("-o", "--output", type=new_file, metavar="FILE", help="its ending picks the format")
    add("--format", choices=["nc", "h5", "mat", "csv"], help="write focal-UID.FORMAT (default: nc)")


def _compare(parser: Parser) -> None:
    """Say whether two runs differ beyond their error bars."""
    add = parser.add_argument
    add("earlier", help="a run's uid, uid prefix or scan id")
    add("later", nargs="?", help="another (default: the latest search or survey)")
    _add_store(parser)
    add("--modes", type=int, metavar="K", help="how many leading modes to list (default: up to 6)")
    add("--check", action="store_true", help="exit with status 3 if the runs differ")
    _add_output(parser)


def _study(parser: Parser) -> None:
    """Sweep the paper's parameters on model landscapes."""
    add = parser.add_argument
    add("file", help="holds a line of JSON for each trial; a study goes on from what is there")
    add("--seeds", type=int, default=3, metavar="N", help="trials of each combination (3)")
    _add_output(parser)
    add = parser.add_argument_group(
        "what to sweep, each as values with commas between"
    ).add_argument
    add("-n", type=sweep, required=True, metavar="LIST", help="the number of controls")
    for name, text in AXES.items():
        add("--" + name.replace("_", "-"), type=sweep, metavar="LIST", help=text)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--dask", metavar="ADDRESS", help="run on this Dask scheduler, as tcp://127.0.0.1:8786")


def _ioc(parser: Parser) -> None:
    """Serve a simulated bench as an EPICS IOC."""
    add = parser.add_argument
    add("bench", nargs="?", default="shg", choices=["shg", "rubidium"], help="default: shg")
    add("--prefix", default="FOCAL:", help="start of every PV's name (default: %(default)s)")
    add("--interface", default="127.0.0.1", help="IPv4 address to serve on (default: %(default)s)")
    add("--n", "-n", type=int, default=80, help="groups of pixels (default: %(default)s)")
    add("--noise", type=float, default=0.01, help="detector noise (default: %(default)s)")
    add("--seed", type=int, default=0, help="of the noise and the first mask (default: 0)")
    add("--bits", type=int, default=12, help="depth of mask and readback (default: %(default)s)")
    add("--settle-time", type=float, default=0.0, metavar="S", help="seconds a mask takes")
    add("--lag", type=float, default=0.0, metavar="S", help="seconds from trigger to value")
    add("--spectrum", metavar="FILE", help="a measured spectrum for the laser")


def _add_store(parser: Parser) -> None:
    parser.add_argument(
        "--store",
        default=os.environ.get("FOCAL_STORE") or "focal-runs",
        help="a folder or a Tiled server's URL (default: $FOCAL_STORE, then ./focal-runs)",
    )


def _add_run(parser: Parser, nargs: str = "?", latest: str = "search or survey") -> None:
    """A stored run's name, as `args.run`, and the store that holds it."""
    help = f"uid, uid prefix or scan id (default: the latest {latest})"
    parser.add_argument("run", nargs=nargs, help=help)
    _add_store(parser)


def _add_output(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="give JSON, for scripts")
    help = "write to this file; a name that ends in .json implies --json"
    parser.add_argument("-o", "--output", type=text_file, metavar="FILE", help=help)


def _add_metadata(parser: Parser, help: str) -> None:
    parser.add_argument(
        "--md", action="append", type=key_value, default=[], metavar="KEY=VALUE", help=help
    )


def _add_acquisition(parser: Parser, parks: str = "stay") -> None:
    _add_metadata(parser, "metadata to store with the run; give it once for each key")
    _add_output(parser)
    add = parser.add_argument_group("for focal watch").add_argument
    add("--broadcast", metavar="ADDRESS", help=f"HOST:PORT or PORT to publish on ({_WHERE})")
    add(
        "--no-broadcast", dest="broadcast", action="store_const", const="off", help="do not publish"
    )
    add("--keys", metavar="FOLDER", help="CURVE keys, which an address on a network needs")
    add = parser.add_argument_group("when things go wrong").add_argument
    add("--timeout", type=float, metavar="S", help="a slower move or trigger is a bad reading")
    add("--max-failures", type=int, metavar="N", help="bad readings in a row that stop a run (10)")
    add("--retake", type=int, metavar="N", help="shots taken again after a suspension (10)")
    add(
        "--on-abort",
        type=lambda text: text if text in ("stay", "start", "best") else numbers(text),
        metavar="WHERE",
        help=f"where the controls go: stay, start, best or a setting (default: {parks})",
    )


# By name: what adds its arguments, and the module whose function of that name does the work.
COMMANDS = {
    "run": (_run, "_run"),
    "resume": (_resume, "_run"),
    "lock": (_lock, "_run"),
    "runs": (_runs, "_runs"),
    "delete": (_delete, "_runs"),
    "hessian": (_hessian, "_stored"),
    "fit": (_fit, "_fit"),
    "watch": (_watch, "_watch"),
    "report": (_report, "_stored"),
    "export": (_export, "_stored"),
    "compare": (_compare, "_stored"),
    "study": (_study, "_study"),
    "ioc": (_ioc, "_ioc"),
}
