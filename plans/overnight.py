"""Repeat the survey through a night, and track the optimum, the spectrum and the subspace."""

import csv
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from _lab import command_line, open_lab, positive, recovered, tagged, wait_until
from bluesky.utils import MsgGenerator

from focal_orch import HessianResult
from focal_orch.hessian import compare
from focal_orch.plans import focal, survey


def overnight(
    bench: Any, store: Any, surveys: int, minutes: float, shots: int, log: Path
) -> MsgGenerator[None]:
    """Search, then start a survey of `shots` every `minutes`, and compare each with the search.

    Each survey starts from the last one's optimum, and adds a row to the CSV file `log`.
    """
    log.touch()  # A bad path should fail now, not after the search.
    options = tagged(bench, "overnight")
    uid = yield from focal(bench.detectors, bench.controls, **options)
    first = yield from recovered(store, uid)
    options = {name: value for name, value in options.items() if name not in ("survey", "x0")}
    options |= {"evaluations": shots, "md": options["md"] | {"reference": uid}}
    began = time.monotonic()
    for number in range(1, surveys + 1):
        yield from wait_until(began + 60 * minutes * number)
        if options.get("seed") is not None:  # The same points would repeat the same errors.
            options["seed"] += 1
        uid = yield from survey(bench.detectors, bench.controls, **options)
        row = track(first, (yield from recovered(store, uid)))
        row = {"time": datetime.now().isoformat(timespec="seconds"), "uid": uid, **row}
        with log.open("a", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(row))
            if not file.tell():
                writer.writeheader()
            writer.writerow(row)
        print(
            f"Survey {number} of {surveys}, {uid[:8]}: signal {row['signal']:.4g}, "
            f"changed: {row['changed'] or 'nothing'}{'' if row['trusted'] else ' (NOT trusted)'}"
        )


def track(first: HessianResult, result: HessianResult) -> dict[str, Any]:
    """One row of the log. `focal compare` gives the other modes."""
    comparison = compare(first, result)
    return {
        "trusted": first.trusted and result.trusted,
        "changed": " ".join(comparison.changed),
        "signal": result.signal,
        "signal_stderr": result.signal_stderr,
        "loss_at_first_optimum": comparison.loss,
        "eigenvalue_1_change": comparison.eigenvalue_changes[0],
        "eigenvalue_1_change_stderr": comparison.change_stderr[0],
        "mode_1_angle": comparison.angles[0],
        "mode_1_angle_noise": comparison.angle_noise[0],
        **{f"p_{name}": p for name, p in comparison.p_values.items()},
    }


if __name__ == "__main__":
    parser = command_line(__doc__, bench="shg", evaluations=4000)
    parser.add_argument("--surveys", type=positive, default=3, help="how many")
    parser.add_argument("--minutes", type=float, default=0, help="from one's start to the next's")
    parser.add_argument("--shots", type=positive, default=2000, help="each survey's budget")
    parser.add_argument("--log", type=Path, default="overnight.csv", help="gets a row for each")
    args = parser.parse_args()
    with open_lab(args) as (RE, store, bench):
        RE(overnight(bench, store, args.surveys, args.minutes, args.shots, args.log))
