"""The `focal` command."""

import argparse
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from focal_orch.cli._commands import COMMANDS
from focal_orch.cli._terminal import loading

__all__ = ["main"]

_MISTAKES = (ValueError, TypeError, LookupError, OSError, RuntimeError, ImportError, MemoryError)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)
        # argparse would take -1e-3 and -1,-2 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print("focal-orch", import_module("importlib.metadata").version("focal-orch"))
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a `focal` command, and return its exit status."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):  # A console that lacks Greek must not lose a result.
            stream.reconfigure(errors="backslashreplace")
    debug = bool(os.environ.get("FOCAL_DEBUG"))
    if not debug:  # These log a traceback for each fault, which we report ourselves.
        for name in "bluesky", "ophyd", "asyncio":
            logging.getLogger(name).addHandler(logging.NullHandler())
    try:
        with warnings.catch_warnings():
            if not debug:  # A plan is checked before it is run, and a user needs no line of ours.
                once = cache(lambda text: print(text, file=sys.stderr))
                warnings.showwarning = lambda message, *_, **__: once(str(message))
            status = getattr(_load(args), args.command)(args)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:  # as in `focal runs | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt as stop:
        print(f"focal {args.command}: {str(stop) or 'interrupted'}", file=sys.stderr)
        return getattr(stop, "status", 130)
    except _MISTAKES as error:
        if debug:
            raise
        text = " ".join([str(error) or type(error).__name__, *getattr(error, "__notes__", ())])
        print(f"focal {args.command}: {' '.join(text.split())}", file=sys.stderr)
        return 1


def _load(args: argparse.Namespace) -> Any:
    """The module that does a command's work."""
    _, home = COMMANDS[args.command]
    if home != "_run":
        return import_module(f"{__name__}.{home}")
    from focal_orch.store._folder import require_writable
    from focal_orch.store._location import server_at

    # Before anything slow is loaded, and before a bench's file can touch the hardware.
    server = server_at(args.store)
    require_writable(server.default_folder if server else Path(args.store).expanduser().resolve())
    with loading("Loading Bluesky"):
        return import_module(f"{__name__}.{home}")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="focal",
        description="Find the optimum of a noisy experiment, and the Hessian there.",
        epilog="Try `focal run shg`. Set FOCAL_DEBUG=1 to see the traceback of an error.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (add_arguments, _) in COMMANDS.items():
        summary = add_arguments.__doc__
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return parser
