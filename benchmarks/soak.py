"""Kill stored runs at random moments, resume them each time, and account for every shot.

    python benchmarks/soak.py

Most kills fall a random time after a random shot, about equally often in each stage of the search.
The rest fall while the store opens, repairs the last run, or reads it to resume. No one search has
every stage, so several take turns. The benches are simulated. With `--burst 200` they play tables.
"""

import argparse
import contextlib
import itertools
import logging
import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from bluesky import RunEngine
from event_model import unpack_event_page

from focal_orch import open_store, recover_hessian
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, resume

Shot = tuple[str, int, bytes, bytes]  # the run's uid, evaluation, setpoint and objective

# A bench, its controls, its noise and the budget.
# A sweep that is lost in the noise brings a second climb.
SEARCHES = [("ellipse", 4, 0.01, 600), ("shg", 21, 0.01, 1000), ("shg", 21, 10.0, 3000)]
# By stage, the mean number of shots to a kill. The fit comes after the last shot.
SHOTS_A_KILL = {"probe": 50, "scale": 15, "climb": 80, "sweep": 100, "climb again": 30}
SHOTS_A_KILL |= {"start": 6, "home": 60, "repeat": 60, "survey": 200, "final": 3, "fit": 1}
SETTLE_SECONDS = 0.005  # slow enough that the catalog is written while the run goes on
RATE, LONGER = (
    5000,
    5,
)  # in bursts: shots a second, and so many times the budget and shots to a kill
EARLY_SHARE = 0.15
PRELOAD = ["focal_orch.devices", "focal_orch.plans", "focal_orch.store._embedded", "zarr"]
PRELOAD += ["adbc_driver_sqlite.dbapi", "aiosqlite", "distributed", "ophyd_async.core"]
KILLED = [-9, -15]  # exit codes, on POSIX and on Windows


def shot(uid: str, evaluation: int, setpoint: Any, objective: float) -> Shot:
    return uid, int(evaluation), np.asarray(setpoint).tobytes(), np.float64(objective).tobytes()


def acquire(
    folder: str,
    name: str,
    n: int,
    noise: float,
    evaluations: int,
    burst: int | None,
    witness: Connection,
) -> None:
    """Start the run or go on with it, and tell the witness of each shot that is emitted."""
    runs = {}

    def report(kind: str, doc: dict[str, Any]) -> None:
        if kind == "descriptor" and doc["name"] == "primary":
            runs[doc["uid"]] = doc["run_start"]
        elif kind in ("event", "event_page") and doc["descriptor"] in runs:
            rows = [
                event["data"] for event in ([doc] if kind == "event" else unpack_event_page(doc))
            ]
            fields = ([row[key] for key in ("evaluation", "setpoint", "objective")] for row in rows)
            witness.send(([shot(runs[doc["descriptor"]], *f) for f in fields], rows[-1]["stage"]))

    with open_store(folder) as store:
        earlier = len(store.catalog)  # It seeds the noise, which must not repeat in each life.
        speed = {"settle_time": SETTLE_SECONDS, "burst": burst, "rate": burst and RATE}
        bench = simulated_bench(name, n=n, noise=noise, seed=earlier, **speed)
        if name == "ellipse" and not burst:  # With no limits, it must find its scales.
            bench.slm.limits = (-np.inf, np.inf)
        devices = [bench.photodiode], bench.slm
        if not earlier:
            plan = focal(*devices, evaluations=evaluations, maximize=bench.maximize, seed=1)
        elif "result" in store.catalog[-1]:
            return
        else:
            plan = resume(store.catalog[-1], *devices)
        logging.getLogger("focal_orch").addFilter(lambda line: "_seed" not in line.getMessage())
        RunEngine()(plan, [store, report])


@dataclass
class Chain:
    """One search, through all its lives."""

    folder: str
    name: str
    n: int
    noise: float
    evaluations: int
    burst: int | None
    emitted: list[Shot] = field(default_factory=list)
    stage: str = "start"  # of the last shot
    opening: float = 1.0  # seconds that the last life took to its first shot

    def live(self, rng: np.random.Generator | None) -> str | None:
        """Returns the stage in which it was killed, or None if it finished, as without `rng`."""
        # A fork server spares each life the imports.
        forks = "forkserver" in multiprocessing.get_all_start_methods()
        context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
        context.set_forkserver_preload(PRELOAD)
        inbox, witness = context.Pipe(duplex=False)
        job = self.folder, self.name, self.n, self.noise, self.evaluations, self.burst, witness
        process, before = context.Process(target=acquire, args=job), len(self.emitted)
        process.start()
        witness.close()
        with contextlib.suppress(EOFError, OSError):  # A kill may cut a message short.
            self._await_kill(inbox, rng)
            process.kill()
            while True:
                self._note(*inbox.recv())
        process.join()
        if process.exitcode == 0:
            return None
        if process.exitcode not in KILLED:
            raise RuntimeError(f"the acquisition failed by itself, with code {process.exitcode}")
        return self.stage if len(self.emitted) > before else "opening"

    def _await_kill(self, inbox: Connection, rng: np.random.Generator | None) -> None:
        began = time.monotonic()
        if rng and rng.random() < EARLY_SHARE:
            inbox.poll(rng.uniform(0, self.opening))
            return
        count = self._note(*inbox.recv())
        self.opening, longer = time.monotonic() - began, LONGER if self.burst else 1
        while not rng or rng.random() * SHOTS_A_KILL[self.stage] * longer > count:
            count = self._note(*inbox.recv())
        time.sleep(rng.uniform(0, 5 * SETTLE_SECONDS + 2 * (self.burst or 0) / RATE))

    def _note(self, emitted: list[Shot], label: str) -> int:
        self.emitted += emitted
        if emitted[-1][1] == self.evaluations:
            label = "fit"
        elif label == "climb" and self.stage in ("sweep", "climb again"):
            label = "climb again"
        self.stage = "survey" if label in ("reference", "check") else label
        return len(emitted)


def audit(chain: Chain) -> bool:
    stored: list[Shot] = []
    with open_store(chain.folder) as store:
        runs = list(store.catalog.values())
        for run in runs:
            if run.stop["num_events"].get("primary"):
                data = run["primary"].read()
                columns = (data[key].values for key in ("evaluation", "setpoint", "objective"))
                stored += [shot(run.start["uid"], *row) for row in zip(*columns, strict=True)]
        marked = all(run.stop.get("interrupted") for run in runs[:-1])
        finished = "result" in runs[-1]
        result = recover_hessian(runs[-1])
    numbers = [evaluation for _, evaluation, _, _ in stored]
    lost = len(set(chain.emitted) - set(stored))
    doubled = sum(count - 1 for count in Counter(numbers).values())
    print(
        f"{chain.name}, noise {chain.noise:g}: {len(runs)} runs, {len(chain.emitted):,} shots, "
        f"{len(stored):,} stored, {lost} lost, {doubled} doubled. Trusted: {result.trusted}.",
        flush=True,
    )
    return not lost and numbers == list(range(1, chain.evaluations + 1)) and finished and marked


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0, help="also picks the first search")
    parser.add_argument("--burst", type=int, help="the rows of a table")
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    kills, sound = Counter(dict.fromkeys(["opening", *SHOTS_A_KILL], 0)), True
    searches = itertools.islice(itertools.cycle(SEARCHES), args.seed % len(SEARCHES), None)
    while kills.total() < args.kills:
        with tempfile.TemporaryDirectory() as folder:
            name, n, noise, budget = next(searches)
            chain = Chain(
                folder, name, n, noise, budget * (LONGER if args.burst else 1), args.burst
            )
            while stage := chain.live(rng if kills.total() < args.kills else None):
                kills[stage] += 1
            sound &= audit(chain)
    print(f"{kills.total()} kills:", ", ".join(f"{stage} {n}" for stage, n in kills.items()))
    print("Every shot is accounted for." if sound else "FAILED")
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
