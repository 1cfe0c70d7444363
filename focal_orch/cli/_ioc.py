"""Serve a simulated bench as an EPICS IOC."""

import argparse
import ipaddress
import logging
from contextlib import suppress

from focal_orch._extras import require


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(args: argparse.Namespace) -> None:
    try:
        ipaddress.IPv4Address(args.interface)
    except ValueError:
        raise ValueError(f"--interface must be an IPv4 address, not {args.interface!r}") from None
    caproto = require("caproto", "epics")
    from focal_orch.devices import simulated_bench
    from focal_orch.devices._ioc import Ioc

    bench = simulated_bench(
        args.bench, args.n, args.noise, args.seed, bits=args.bits, spectrum=args.spectrum
    )
    ioc = Ioc(bench, args.prefix, args.bits, args.settle_time, args.lag)
    # Without a CA repeater on the machine every beacon is refused, which harms nothing.
    logging.getLogger("caproto.ctx").addFilter(lambda record: "beacon" not in record.getMessage())
    banner = f"Serving simulated {args.bench} on {args.interface}. Ctrl-C stops it."
    try:
        with suppress(KeyboardInterrupt):
            ioc.serve(args.interface, lambda: print(banner, *ioc.pvs, sep="\n  ", flush=True))
    except caproto.CaprotoRuntimeError as error:
        raise OSError(f"cannot serve on {args.interface}: {error.__cause__ or error}") from error
