"""The command that serves a simulated bench as an EPICS IOC."""

import argparse
import ipaddress
import logging
from contextlib import suppress

from focal_orch._extras import require


def ioc(args: argparse.Namespace) -> None:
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
