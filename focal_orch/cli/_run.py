"""The commands that take shots: run, resume and lock."""

import argparse
import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from focal_orch import plans
from focal_orch._runs import StoredRun
from focal_orch._runs._objective import is_function
from focal_orch.cli._acquire import acquire, run_engine
from focal_orch.cli._arguments import given
from focal_orch.cli._bench import bench_for
from focal_orch.cli._flags import HANDLING, LOCK, SEARCH
from focal_orch.cli._options import default_budget, options_of
from focal_orch.cli._stored import find_uid
from focal_orch.cli._terminal import loading
from focal_orch.plans._resume import no_looser, safety_of_today
from focal_orch.store import Store, open_store
from focal_orch.store._folder import _MARKER

# A bench's start and budget are a search's, and would mislead a lock.
_SEARCH_ONLY = SEARCH.keys() - LOCK.keys() - {"objective"} | {"x0", "evaluations"}


def run(args: argparse.Namespace) -> int:
    if args.bench is None and (args.simulation or "").lower().endswith(".py"):
        args.simulation, args.bench = None, args.simulation
    if (args.simulation and args.bench) or not (args.simulation or args.bench or args.prior):
        raise ValueError("name one bench: shg, rubidium, ellipse, or --bench FILE")
    with contextlib.ExitStack() as stack:
        store = prior = None
        if args.prior:
            store, named = stack.enter_context(_stored(args.store, args.prior, "search"))
            prior = named.latest()
        with run_engine() as engine:
            bench, md = bench_for(args, prior)
            own = no_looser(bench.options, prior) if prior else bench.options
            options = options_of(args, SEARCH, own, md)
            if prior:
                options["prior"] = prior
            elif args.simulation == "shg" and args.basis:
                options.setdefault("x0", 0.0)  # No few shapes can undo its random first mask.
            if "evaluations" not in options:
                options["evaluations"] = default_budget(engine, bench, options)
            # A mistake should show at once, and leave no empty store behind.
            engine(_checks_of(plans.focal(bench.detectors, bench.controls, **options)))
        if store is None:
            _announce_new_store(args.store)
            with loading("Opening the store"):
                store = stack.enter_context(open_store(args.store))
        return acquire(args, engine, store, plans.focal(bench.detectors, bench.controls, **options))


def resume(args: argparse.Namespace) -> int:
    with _stored(args.store, args.run, "search", "lock") as (store, named):
        last = named.resumable(bool(args.force))
        with run_engine() as engine:
            bench, _ = bench_for(args, last)
        options = given(args, ["evaluations", "duration", "force", *HANDLING])
        if callable(objective := bench.options.get("objective")):
            options["objective"] = objective if is_function(last.entry) else None
        options = safety_of_today(bench.options, last) | options
        node = store.catalog[last.uid]
        plan = plans.resume(node, bench.detectors, bench.controls, md=dict(args.md), **options)
        return acquire(args, engine, store, plan)


def lock(args: argparse.Namespace) -> int:
    with _stored(args.store, args.run, "search") as (store, named):
        prior = named.latest()
        with run_engine() as engine:
            bench, md = bench_for(args, prior)
        own = {name: value for name, value in bench.options.items() if name not in _SEARCH_ONLY}
        options = options_of(args, LOCK, no_looser(own, prior), md)
        plan = plans.lock(prior, bench.detectors, bench.controls, **options)
        return acquire(args, engine, store, plan)


@contextlib.contextmanager
def _stored(location: str, name: str | None, *kinds: str) -> Iterator[tuple[Store, StoredRun]]:
    """An open store, and its run of this name, or else its latest of these kinds."""
    uid = find_uid(location, name, kinds)
    with loading("Opening the store"):
        store = open_store(location, create=False)
    with store:
        yield store, StoredRun(store.catalog[uid])


def _announce_new_store(location: str) -> None:
    """Among other things, it may be a slip, such as the parent of the store that was meant."""
    folder = Path(location).expanduser()
    if folder.is_dir() and not (folder / _MARKER).exists() and any(folder.iterdir()):
        inside = sorted(marker.parent for marker in folder.glob(f"*/{_MARKER}"))
        hint = "".join(f" For the store inside it, give --store {path}" for path in inside[:1])
        notice = f"Making a new store in {folder.resolve()}, which holds other things.{hint}"
        print(notice, file=sys.stderr)


def _checks_of(plan: Any) -> Any:
    """A plan up to the point where it would stage its devices."""
    answer, logger = None, logging.getLogger("focal_orch")
    logger.disabled = True  # The run itself will give the same warnings.
    try:
        while (msg := plan.send(answer)).command != "stage":
            answer = yield msg
    finally:
        logger.disabled = False
    plan.close()
