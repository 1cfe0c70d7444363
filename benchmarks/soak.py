"""Kill a stored run at random moments, resume it each time, and account for every shot.

    python benchmarks/soak.py

Most kills fall a random time after a random shot. The rest fall while the store opens, repairs
the last run, or reads it to resume. The bench is simulated.
"""

import argparse
import contextlib
import logging
import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from bluesky import RunEngine

from focal_orch import open_store, recover_hessian
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, resume

Shot = tuple[str, int, bytes, bytes]  # the run's uid, evaluation, setpoint and objective

SETTLE_SECONDS = 0.01  # slow enough that the catalog is written while the run goes on
EARLY_SHARE = 0.2
EARLY_SECONDS = 4.0
PRELOAD = ["focal_orch.devices", "focal_orch.plans", "focal_orch.store._embedded", "zarr"]
KILLED = [-9, -15]  # exit codes, on POSIX and on Windows


def shot(uid: str, evaluation: int, setpoint: Any, objective: float) -> Shot:
    return uid, int(evaluation), np.asarray(setpoint).tobytes(), np.float64(objective).tobytes()


def acquire(folder: str, n: int, evaluations: int, witness: Connection) -> None:
    """Start the run or go on with it, and tell the witness of each shot that is emitted."""
    runs = {}

    def report(name: str, doc: dict[str, Any]) -> None:
        if name == "descriptor" and doc["name"] == "primary":
            runs[doc["uid"]] = doc["run_start"]
        elif name == "event" and doc["descriptor"] in runs:
            fields = (doc["data"][key] for key in ("evaluation", "setpoint", "objective"))
            witness.send(shot(runs[doc["descriptor"]], *fields))

    with open_store(folder) as store:
        earlier = len(store.catalog)  # It seeds the noise, which must not repeat in each life.
        bench = simulated_bench("shg", n=n, noise=0.01, seed=earlier, settle_time=SETTLE_SECONDS)
        if earlier:
            plan = resume(store.catalog[-1], [bench.photodiode], bench.slm)
        else:
            plan = focal([bench.photodiode], bench.slm, evaluations=evaluations, seed=1)
        logging.getLogger("focal_orch").addFilter(lambda line: "_seed" not in line.getMessage())
        RunEngine()(plan, [store, report])


def live_and_die(job: tuple[str, int, int], shots: int | None, delay: float) -> list[Shot]:
    """Kill an acquisition `delay` seconds after it emits `shots`; with None, let it finish."""
    # A fork server spares each life the imports.
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
    context.set_forkserver_preload(PRELOAD)
    inbox, witness = context.Pipe(duplex=False)
    process = context.Process(target=acquire, args=(*job, witness))
    process.start()
    witness.close()
    emitted: list[Shot] = []
    with contextlib.suppress(EOFError):
        while len(emitted) != shots:
            emitted.append(inbox.recv())
        time.sleep(delay)
        process.kill()
        while True:
            emitted.append(inbox.recv())
    process.join()
    if process.exitcode not in ([0] if shots is None else KILLED):
        raise RuntimeError(f"the acquisition ended by itself, with code {process.exitcode}")
    return emitted


def audit(folder: str, emitted: list[Shot], evaluations: int) -> bool:
    stored: list[Shot] = []
    with open_store(folder) as store:
        runs = list(store.catalog.values())
        for run in runs:
            if run.stop["num_events"].get("primary"):
                data = run["primary"].read()
                columns = (data[key].values for key in ("evaluation", "setpoint", "objective"))
                stored += [shot(run.start["uid"], *row) for row in zip(*columns, strict=True)]
        marked = sum(bool(run.stop.get("interrupted")) for run in runs)
        finished = runs[-1].stop["exit_status"] == "success"
        result = recover_hessian(runs[-1])
    numbers = [evaluation for _, evaluation, _, _ in stored]
    lost = len(set(emitted) - set(stored))
    doubled = sum(count - 1 for count in Counter(numbers).values())
    print(
        f"{len(emitted):,} shots emitted, {len(stored):,} stored: {lost} lost, {doubled} doubled."
    )
    print(f"{len(runs)} runs in the chain, {marked} marked as interrupted.")
    print(f"The Hessian of the whole chain: rank {result.rank}, trusted: {result.trusted}.")
    whole = numbers == list(range(1, evaluations + 1))
    return not lost and whole and finished and marked == len(runs) - 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--n", type=int, default=6, help="controls")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    evaluations = 1000 + 160 * args.kills
    emitted: list[Shot] = []
    with tempfile.TemporaryDirectory() as folder:
        job = (folder, args.n, evaluations)
        for kill in range(args.kills):
            share = (evaluations - len(emitted)) // (args.kills - kill + 1)
            if rng.random() < EARLY_SHARE:
                emitted += live_and_die(job, 0, rng.uniform(0, EARLY_SECONDS))
            else:
                shots = int(rng.integers(1, max(share * 3 // 2, 2)))
                emitted += live_and_die(job, shots, rng.uniform(0, 10 * SETTLE_SECONDS))
            print(f"Kill {kill + 1} of {args.kills}, at shot {len(emitted):,}", flush=True)
        emitted += live_and_die(job, None, 0)
        return 0 if audit(folder, emitted, evaluations) else 1


if __name__ == "__main__":
    sys.exit(main())
