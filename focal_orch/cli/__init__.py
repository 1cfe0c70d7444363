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
from typing import Any, NoReturn

__all__ = ["main"]

# Each is a module `_NAME` with a one-line docstring, `add_arguments(parser)` and `run(args)`.
# They import NumPy and the like only inside `run`, which keeps `focal --help` quick.
_COMMANDS = (
    "run",
    "resume",
    "lock",
    "runs",
    "delete",
    "hessian",
    "fit",
    "watch",
    "report",
    "export",
    "compare",
    "study",
    "ioc",
)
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
            status = import_module(f"{__name__}._{args.command}").run(args)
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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="focal",
        description="Find the optimum of a noisy experiment, and the Hessian there.",
        epilog="Try `focal run shg`. Set FOCAL_DEBUG=1 to see the traceback of an error.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__name__}._{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
    return parser
