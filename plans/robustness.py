"""Find the optimum, say how steady the controls must be, and check that along the modes."""

from typing import Any

from _lab import command_line, open_lab, recovered, shot_options, tagged
from bluesky.utils import MsgGenerator

from focal_orch.hessian import expected_loss, tolerances
from focal_orch.plans import focal, scan_modes


def robustness(bench: Any, store: Any, noise: float, share: float) -> MsgGenerator[None]:
    """`noise` is the controls' RMS error, and `share` the part of the signal that may be lost."""
    options = tagged(bench, "robustness")
    uid = yield from focal(bench.detectors, bench.controls, **options)
    result = yield from recovered(store, uid)
    print(result, end="\n\n")
    loss, stderr = expected_loss(result, noise)
    print(f"Noise of {noise:g} RMS on each control costs {loss:.3g} +/- {stderr:.2g} of signal.")
    print(tolerances(result, share * abs(result.signal)), end="\n\n")
    yield from scan_modes(
        store.catalog[uid], bench.detectors, bench.controls, **shot_options(options)
    )


if __name__ == "__main__":
    parser = command_line(__doc__, bench="shg", evaluations=4000)
    parser.add_argument("--noise", type=float, default=0.05, help="RMS, in control units")
    parser.add_argument("--share", type=float, default=0.01, help="of the signal, that may be lost")
    args = parser.parse_args()
    if not (0 < args.share < 1 and args.noise >= 0):
        parser.error("--share lies between 0 and 1, so 0.05 is 5%, and --noise is not negative")
    with open_lab(args) as (RE, store, bench):
        RE(robustness(bench, store, args.noise, args.share))
