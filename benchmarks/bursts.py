"""Bursts beside single shots, on the simulated SHG bench with 80 controls and the store on.

    python benchmarks/bursts.py

Each run has a fresh process, one after another. `--against COMMIT` also times single shots beside
those of an earlier commit.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bluesky import RunEngine
from throughput import peak_gb

from focal_orch import open_store
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal

RATE, LOAD_SECONDS, TABLE, SHOTS = 1000, 0.1, 1000, 30_000
CLIMB = {"survey": 0, "population": 1000}


class Measured(NamedTuple):
    shots: int
    seconds: float  # from the first shot to the last
    tables: int
    longest_wait: float
    error: float
    trusted: bool
    peak_gb: float


def run(hardware: dict[str, Any], search: dict[str, Any], seed: int) -> Measured:
    bench, pages, results = simulated_bench("shg", n=80, seed=seed, **hardware), [], []

    def listen(name: str, doc: dict[str, Any]) -> None:
        if name == "event_page":
            pages.append(len(doc["seq_num"]))
        elif name == "event" and "matrix" in doc["data"]:
            results.append(doc["data"])

    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        plan = focal(bench.detectors, bench.controls, seed=seed, **search)
        (uid,) = RunEngine()(plan, [store, listen])
        times = store.catalog[uid]["primary"].read(["ts_objective"])["ts_objective"].values
    truth = bench.true_hessian(results[0]["optimum"])
    error = np.linalg.norm(results[0]["matrix"] - truth) / np.linalg.norm(truth)
    wait, trusted = np.diff(times).max(), results[0]["trusted"]
    return Measured(len(times), np.ptp(times), len(pages), wait, error, trusted, peak_gb())


def fresh(hardware: dict[str, Any], search: dict[str, Any], seed: int = 1) -> Measured:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = pool.submit(run, hardware, search, seed).result()
    if found.shots != search["evaluations"]:
        raise RuntimeError(f"{found.shots} of {search['evaluations']} shots were stored")
    return found


def recording() -> bool:
    single = fresh({}, {"evaluations": 6000, **CLIMB})
    bursts = fresh({"burst": TABLE}, {"evaluations": SHOTS, **CLIMB})
    slow, fast = (found.shots / found.seconds for found in (single, bursts))
    print(f"Instant hardware: {slow:,.0f} shots a second singly, and {fast:,.0f} in bursts,")
    print(f"which is {fast / slow:.1f} times as many (target: 10).\n", flush=True)
    return fast >= 10 * slow


def firing(seeds: int) -> bool:
    shaper, rows = {"burst": TABLE, "rate": RATE, "settle_time": LOAD_SECONDS}, []
    print("seed  tables  firing  longest wait    GB   error  without bursts")
    for seed in range(1, seeds + 1):
        found, single = (fresh(hardware, {"evaluations": SHOTS}, seed) for hardware in (shaper, {}))
        rows.append((SHOTS / RATE / found.seconds, found.peak_gb, found.error, single.error))
        print(
            f"{seed:4}{found.tables:8}{rows[-1][0]:8.1%}{found.longest_wait:12.2f} s"
            f"{found.peak_gb:6.2f}{found.error:8.1%}{single.error:16.1%}"
            + " untrusted"
            * (not found.trusted),
            flush=True,
        )
    shares, memory, errors, others = np.transpose(rows)
    excess = errors - others
    doubt = 2 * excess.std(ddof=1) / np.sqrt(seeds)
    print(f"It fires for {np.median(shares):.1%} of the time, and at least {shares.min():.1%}")
    print(f"(target: 65%), in at most {memory.max():.2f} GB (target: 1.5). The error is")
    print(f"{np.median(errors):.1%} in bursts and {np.median(others):.1%} without. The mean")
    print(f"difference is {excess.mean():+.2%} +/- {doubt:.2%} (target: 0 within that).\n")
    return bool(shares.min() >= 0.65 and memory.max() < 1.5 and excess.mean() <= doubt)


def against(commit: str, turns: int = 5) -> bool:
    """The two take turns, as the machine's own speed wanders."""
    root, rates = Path(__file__).resolve().parents[1], []
    archive = subprocess.check_output(["git", "archive", commit, "focal_orch"], cwd=root)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for source in [folder, root] * turns:
            command = [sys.executable, __file__, "--singly"]
            answer = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
            rates.append(float(answer))
    before, now = np.median(rates[::2]), np.median(rates[1::2])
    print(f"Singly: {now:.0f} shots a second, and {before:.0f} at {commit} (target: no fewer).")
    return bool(now >= before)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10, help="of the 1 kHz shaper; 0 for none")
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--singly", action="store_true", help="only print single shots a second")
    args = parser.parse_args()
    if args.singly:
        found = run({}, {"evaluations": 6000}, 1)
        print(found.shots / found.seconds)
        return 0
    met = [recording(), args.seeds < 2 or firing(args.seeds)]
    return 0 if all(met) and (not args.against or against(args.against)) else 1


if __name__ == "__main__":
    sys.exit(main())
