"""The command that follows a run from another terminal."""

import argparse

from focal_orch.live import Watcher, _network
from focal_orch.views._watch import follow


def watch(args: argparse.Namespace) -> int:
    if args.new_keys:
        _network.new_keys(args.new_keys)
        print(f"Made keys in {args.new_keys}. A watcher needs server.key and watcher.key_secret.")
        return 0
    address = args.address or _network.default_address()
    watcher = Watcher(address, keys=args.keys, catch_up=not args.no_catch_up)
    return follow(watcher, plot=args.plot, image=args.output, once=args.once)
