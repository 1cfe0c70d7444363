"""One run of the paper's algorithm on a noisy ellipse, and its scores."""

from typing import Any

import numpy as np

from focal_orch._keywords import MAX_CONTROLS, real_number, whole_number
from focal_orch.physics import Ellipse
from focal_orch.search import Focal
from focal_orch.search._resolve import resolve
from focal_orch.search._settings import Options

LANDSCAPE = ("n", "rank", "condition", "noise", "evaluations")
PARAMETERS = ("c_cov", "alpha", "sigma0", "population")
INPUTS = (*LANDSCAPE, *PARAMETERS, "seed")
SCORES = ("spectrum_error", "matrix_error", "loss")

Row = dict[str, Any]


def resolved(trial: Row) -> Row:
    """A trial checked, with the defaults filled in, so that its row says what was run."""
    n = whole_number("n", trial["n"], 2, MAX_CONTROLS)
    rank = n if trial["rank"] is None else whole_number("rank", trial["rank"], 2, n)
    seed = whole_number("seed", trial["seed"], 0)
    for name, least in ("condition", 1), ("noise", 0):
        real_number(name, np.nan if trial[name] is None else trial[name], least, 1e12, closed=True)
    settings = resolve(np.zeros(n), trial["evaluations"], _options(trial | {"rank": rank}))
    if settings.evaluations < settings.population:
        raise ValueError(f"evaluations must cover a population of {settings.population}")
    return {
        "n": n,
        "rank": rank,
        "condition": float(trial["condition"]),
        "noise": float(trial["noise"]),
        "evaluations": settings.evaluations,
        "c_cov": settings.c_cov,
        "alpha": settings.alpha,
        "sigma0": float(settings.sigma0[0]),
        "population": settings.population,
        "seed": seed,
    }


def run_trial(trial: Row) -> Row:
    """The trial with its scores. The full kernel has no favoured axes, so none are rotated."""
    n, rank = trial["n"], trial["rank"]
    rng = np.random.default_rng([trial["seed"], n, rank])
    ellipse = Ellipse(
        rank, condition=trial["condition"], noise=trial["noise"], seed=int(rng.integers(2**63))
    )
    search = Focal(rng.uniform(-1, 1, n), evaluations=trial["evaluations"], **_options(trial))
    while len(points := search.ask()):
        search.tell(ellipse(points[:, :rank]))
    result = search.result()
    truth = np.pad(ellipse.hessian(np.zeros(rank)), (0, n - rank))
    decades = np.log10(result.eigenvalues[:rank] / np.sort(np.diag(truth))[::-1][:rank])
    cosine = np.vdot(result.matrix, truth) / np.linalg.norm(result.matrix) / np.linalg.norm(truth)
    return trial | {
        "spectrum_error": float(decades.std()),
        "matrix_error": float(np.sqrt(max(1 - cosine**2, 0))),
        "loss": float(ellipse.signal(result.optimum[:rank])),
    }


def _options(trial: Row) -> Options:
    chosen: Any = {name: trial[name] for name in (*PARAMETERS, "rank", "seed")}
    return chosen | {"maximize": False, "survey": 0}
