"""Follow a run from another terminal."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from focal_orch.cli._arguments import new_file

_WHERE = "default: $FOCAL_ADDRESS, then 127.0.0.1:5588"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("address", nargs="?", help=f"HOST:PORT or PORT of the broadcast ({_WHERE})")
    add("--plot", action="store_true", help="show live plots in a window")
    add("-o", "--output", type=new_file, metavar="FILE", help="keep the plots in this image file")
    add("--once", action="store_true", help="exit when a run ends, with status 0 if it succeeded")
    add("--no-catch-up", action="store_true", help="the address is a plain Bluesky proxy")
    add("--keys", metavar="FOLDER", help="CURVE keys, if the broadcast has them")
    add("--new-keys", metavar="FOLDER", help="make keys for a broadcast and its watchers, and exit")


def run(args: argparse.Namespace) -> int:
    from focal_orch.live import _network
    from focal_orch.live._follower import Follower
    from focal_orch.views._watch import follow

    if args.new_keys:
        _network.new_keys(args.new_keys)
        print(f"Made keys in {args.new_keys}. A watcher needs server.key and watcher.key_secret.")
        return 0
    address = args.address or os.environ.get("FOCAL_ADDRESS") or _network.ADDRESS
    watcher = Follower(address, keys=args.keys, catch_up=not args.no_catch_up)
    return follow(watcher, plot=args.plot, image=args.output, once=args.once)


def add_broadcast(parser: argparse.ArgumentParser) -> None:
    """The other end: flags for the commands that take shots."""
    add = parser.add_argument_group("for focal watch").add_argument
    add("--broadcast", metavar="ADDRESS", help=f"HOST:PORT or PORT to publish on ({_WHERE})")
    add(
        "--no-broadcast", dest="broadcast", action="store_const", const="off", help="do not publish"
    )
    add("--keys", metavar="FOLDER", help="CURVE keys, which an address on a network needs")


@contextlib.contextmanager
def showing(args: argparse.Namespace, engine: Any) -> Iterator[None]:
    """Show the engine's progress, and broadcast its documents."""
    from focal_orch.live import Broadcast, Progress, _network

    address = args.broadcast or os.environ.get("FOCAL_ADDRESS") or _network.ADDRESS
    with contextlib.ExitStack() as stack:
        engine.subscribe(Progress())
        try:
            if address != "off":
                engine.subscribe(stack.enter_context(Broadcast(address, keys=args.keys)))
        except OSError as error:
            if args.broadcast or args.keys:
                raise
            print(f"Going on unwatched: {error}. Try --broadcast PORT.", file=sys.stderr)
        yield
