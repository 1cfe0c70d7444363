"""Delete stored runs for good, after asking."""

import argparse
import contextlib
import sys

from focal_orch.cli._arguments import add_store, run_name
from focal_orch.cli._runs import describe, listing
from focal_orch.cli._shell import say
from focal_orch.cli._terminal import waiting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", nargs="+", help="uid, uid prefix or scan id")
    add_store(parser)
    parser.add_argument("-y", "--yes", action="store_true", help="do not ask, as in a script")


def run(args: argparse.Namespace) -> None:
    from focal_orch.store import open_store
    from focal_orch.store._deletion import SERVERS_KEEP, deletable
    from focal_orch.store._folder import Folder
    from focal_orch.store._location import server_at

    if server_at(args.store):
        raise ValueError(SERVERS_KEEP)
    folder = Folder(args.store, create=False)
    starts = deletable(folder, args.run)
    if not args.yes:
        _confirm(listing([describe(start, folder.stop(start["uid"])) for start in starts]))
    with waiting("Deleting"), open_store(args.store, create=False) as store:
        store.delete(*(start["uid"] for start in starts))
    for start in starts:
        sent = any(folder.path.glob(f"sent/*/{start['uid']}"))
        say(f"Deleted run {run_name(start)}." + " The server's copy stays." * sent)


def _confirm(runs: str) -> None:
    print(runs, file=sys.stderr)
    if not (sys.stdin and sys.stdin.isatty()):
        raise ValueError("nothing is deleted, as there is no terminal to ask at; give --yes")
    print("Delete for good, with every shot? [y/N] ", end="", file=sys.stderr, flush=True)
    with contextlib.suppress(EOFError):
        if input().strip().lower() in ("y", "yes"):
            return
    raise ValueError("nothing is deleted")
