"""The survey and its fit, on landscapes whose Hessian is known."""

from itertools import count

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_hess

from focal_orch import Focal, learn_hessian
from focal_orch.fit import _report
from focal_orch.search._estimate import pool

TAU = 2 * np.pi
TRUE = np.array([[2.0, 0.6, 0], [0.6, 1, -0.2], [0, -0.2, 0.5]])


def q(x):
    return x @ TRUE @ x / 2


def learn(f, evaluations=2000, **options):
    options = {"bounds": (-4, 4), "seed": 0, "x0": [0.4, -0.3, 0.5]} | options
    return learn_hessian(f, evaluations=evaluations, **options)


def error(found, true=TRUE):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.fixture
def noise():
    rng = np.random.default_rng(1)
    return lambda level=0.01, size=None: level * rng.standard_normal(size)


def surveyed(f, evaluations=600, **options):
    search = Focal(np.zeros(3), evaluations=evaluations, survey=1, **{"bounds": (-4, 4)} | options)
    while len(points := search.ask()):
        search.tell([f(x) for x in points])
    return search


@pytest.mark.parametrize(
    "kind",
    [
        "gaussian",
        "background",
        "valley",
        "proportional",
        "inputs",
        "wild",
        "overload",
        "drift",
        "lost",
    ],
)
def test_the_fit_copes_with_the_signal(kind, noise):
    shots = count()
    f = {
        "gaussian": lambda x: np.exp(-q(x)) + noise(),
        "background": lambda x: -7 + 1 / (1 + q(x)) + noise(0.005),
        "valley": lambda x: q(x) + q(x) ** 2 + noise(),
        "proportional": lambda x: np.exp(-q(x)) * (1 + noise(0.015)),
        "inputs": lambda x: np.exp(-q(x + noise(0.02, 3))),
        "wild": lambda x: np.exp(-q(x)) + noise() + 50 * (next(shots) % 47 == 0),
        "overload": lambda x: np.exp(-q(x)) + noise() + 9.9e37 * (next(shots) % 97 == 0),
        "drift": lambda x: np.exp(-q(x)) * (1 + 0.2 * np.sin(next(shots) / 80)) + noise(),
        "lost": lambda x: np.nan if next(shots) % 20 == 0 else np.exp(-q(x)) + noise(),
    }[kind]
    result = learn(f, maximize=kind != "valley")
    assert result.trusted, result.warnings
    assert error(result.matrix) < 0.06
    assert result.error < (0.1 if kind == "drift" else 0.06)  # it owns up to the source's trend
    assert result.rank == 3
    assert q(result.optimum) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["exponential", "morse", "rosenbrock", "super-gaussian"])
def test_landscapes_that_leave_the_parabola_fast(kind, noise):
    curvatures = np.geomspace(2, 0.2, 8)
    f, x0, true = {
        "exponential": (lambda x: np.exp(x**2 @ curvatures / 2), np.ones(8), np.diag(curvatures)),
        "morse": (lambda x: np.expm1(-x) ** 2 @ curvatures / 2, np.ones(8), np.diag(curvatures)),
        "rosenbrock": (rosen, [-1.2, 1], rosen_hess(np.ones(2))),
        "super-gaussian": (lambda x: -np.exp(-q(x) - q(x) ** 2), np.full(3, 0.4), TRUE),
    }[kind]
    result = learn(lambda x: f(x) + noise(), 8000, x0=x0, maximize=False)
    assert result.trusted, result.warnings
    assert error(result.matrix, true) < 0.06


@pytest.mark.slow
def test_a_survey_mostly_finds_a_peak_far_narrower_than_its_first_step(noise):
    searches = [surveyed(lambda x: np.exp(-1e8 * q(x)) + noise(), 1500, seed=s) for s in range(4)]
    trusted = [result for search in searches if (result := search.result()).trusted]
    assert len(trusted) >= 2
    assert all(error(result.matrix / 1e8) < 0.06 for result in trusted)


def test_units_do_not_matter(noise):
    unit = np.array([1e-6, 1e3, 1])
    result = learn(
        lambda x: 1e-9 * (np.exp(-q(x / unit)) + noise()),
        x0=0.4 * unit,
        bounds=(-4 * unit, 4 * unit),
    )
    assert result.trusted
    assert result.rank == 3
    assert error(1e9 * result.matrix * np.outer(unit, unit)) < 0.05
    assert result.signal == pytest.approx(1e-9, abs=4 * result.signal_stderr)


@pytest.mark.slow
def test_an_optimum_on_the_seam_has_the_same_hessian():
    def at(best):
        rng = np.random.default_rng(0)

        def f(x):
            return np.exp(-q(np.sin(x - best))) + np.cos(x - best).sum() + rng.normal(0, 0.01)

        return learn(f, 1500, x0=np.full(3, best + 0.3), period=TAU, bounds=None).matrix

    seam, middle = at(0.0), at(np.pi)
    assert error(seam, TRUE + np.eye(3)) < 0.04
    assert error(seam, middle) < 0.02


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("noise", "no curvature"),
        ("constant", "no curvature"),
        ("saddle", "not an optimum"),
        ("ramp", "not an optimum"),
        ("wall", "on a bound of control 0"),
        ("clipped", "saturates"),
        ("plateau", "saturate"),
        ("cusp", "cusp"),
    ],
)
def test_the_verdict_names_the_cause(kind, cause, noise):
    f = {
        "noise": lambda x: noise(),
        "constant": lambda x: 1.0,
        "saddle": lambda x: x[0] ** 2 - x[1] ** 2 - x[2] ** 2 + noise(),
        "ramp": lambda x: x.sum() + noise(),
        "wall": lambda x: -q(x - [5, 0, 0]) + noise(),
        "clipped": lambda x: min(np.exp(-q(x)) + noise(), 0.9),
        "plateau": lambda x: min(np.exp(-q(x)), 0.7) + noise(),
        "cusp": lambda x: -np.sqrt(q(x)) + noise(),
    }[kind]
    result = learn(f, 1500, **({"bounds": None} if kind == "ramp" else {}))
    assert not result.trusted
    assert cause in " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_plateau_and_a_cusp_are_told_apart(seed):
    rng = np.random.default_rng(seed)
    plateau = learn(lambda x: min(np.exp(-q(x)), 0.7) + rng.normal(0, 0.01), 1500, seed=seed)
    cusp = learn(lambda x: -np.sqrt(q(x)) + rng.normal(0, 0.01), 1500, seed=seed)
    assert "comes to a point" not in " ".join(plateau.warnings)
    assert "saturate" in " ".join(plateau.warnings)
    assert "comes to a point" in " ".join(cusp.warnings)


@pytest.mark.parametrize("evaluations", [1, 30, 300])
def test_too_small_a_budget_is_said_and_does_not_raise(evaluations, noise):
    result = learn(lambda x: np.exp(-x @ x / 10) + noise(0.05), evaluations, x0=np.full(20, 0.2))
    assert not result.trusted
    assert "budget is too small" in " ".join(result.warnings)


def test_a_tolerance_stops_the_run_once_it_is_met(noise):
    result = learn(lambda x: np.exp(-q(x)) + noise(), 30_000, tolerance=0.04)
    assert result.trusted
    assert result.error <= 0.04
    assert error(result.matrix) < 0.08
    assert result.evaluations < 3000


def test_the_survey_keeps_to_the_users_limits(noise):
    shots = surveyed(lambda x: np.exp(-q(x)) + noise(0.002), max_step=0.2, seed=0)._search.shots
    survey = np.flatnonzero(shots.stages == "survey")
    references = np.flatnonzero(shots.stages == "reference")
    centres = shots.points[references[np.searchsorted(references, survey) - 1]]
    assert 0.15 < np.abs(shots.points[survey] - centres).max() <= 0.2 + 1e-12
    shots = surveyed(lambda x: np.exp(-q(x)) + noise(0.002), max_drop=0.1, seed=0)._search.shots
    assert 0.9 < np.quantile(shots.values, 0.02) < 0.97


def test_the_optimum_keeps_to_the_step_limit_too(noise):
    search = surveyed(lambda x: -q(x - 2) + noise(0.001), 300, max_step=0.02, seed=0)
    result = search.result()
    assert np.abs(result.optimum - search.generations[-1].mean).max() <= 0.02 + 1e-12
    assert "max_step" in result.warnings[-1]


def test_pooling_cuts_the_error_and_notices_a_change(noise):
    def run(seed, height=1.0):
        search = surveyed(lambda x: -height * q(x) + noise(0.3), seed=seed)
        return search._search.settings, search._search.shots

    runs = [run(seed) for seed in range(3)]
    pooled = pool(runs)
    assert pooled.trusted
    assert pooled.evaluations == 1800
    assert pooled.error < 0.75 * pool(runs[:1]).error
    assert "differ" in pool([runs[0], run(5, height=1.5)]).warnings[-1]
    assert "left out" in pool([runs[0], (runs[1][0], runs[1][1][:60])]).warnings[-1]


def test_a_survey_too_long_for_one_fit_is_fitted_in_parts(noise, monkeypatch):
    search = surveyed(lambda x: np.exp(-q(x)) + noise(), 2000, seed=0)
    whole = search.result()
    monkeypatch.setattr(_report, "most_shots", lambda n: 1000)
    parts = search.result()
    assert 0 < error(parts.matrix, whole.matrix) < 2 * parts.error


@pytest.mark.parametrize("evaluations", [1000, pytest.param(3500, marks=pytest.mark.slow)])
def test_a_low_rank_is_found_and_used(evaluations, noise):
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 3)))[0]
    result = learn(lambda x: np.exp(-q(x @ axes)) + noise(), evaluations, x0=np.zeros(40), survey=1)
    assert result.trusted, result.warnings
    assert result.structure == "low rank"
    assert result.rank == 3
    assert error(result.matrix, axes @ TRUE @ axes.T) < 0.06


@pytest.mark.slow
def test_a_large_fit_goes_on_until_its_link_has_settled():
    rng, curvatures = np.random.default_rng(5), np.geomspace(1, 0.1, 6)
    axes, centre = np.linalg.qr(rng.standard_normal((80, 6)))[0], rng.uniform(-0.5, 0.5, 80)
    start = rng.uniform(-1, 1, 80)
    search = Focal(start, evaluations=30_000, bounds=(-5, 5), seed=0)
    while search.evaluations < 15_000:
        drops = ((search.ask() - centre) @ axes) ** 2 @ curvatures / 2
        search.tell(np.exp(-drops) + rng.normal(0, 0.01, len(drops)))
    result = search.result()
    assert result.trusted, result.warnings
    assert error(result.matrix, (axes * curvatures) @ axes.T) < 0.03


@pytest.mark.slow
def test_error_bars_cover_the_truth_as_often_as_they_should(noise):
    true_values = np.linalg.eigvalsh(TRUE)[::-1]
    results = [learn(lambda x: 1 / (1 + q(x)) + noise(0.02), seed=seed) for seed in range(30)]
    entries = np.array([(r.matrix - TRUE) / r.stderr for r in results])
    values = np.array([(r.eigenvalues - true_values) / r.eigenvalue_stderr for r in results])
    assert all(result.trusted for result in results)
    for scores in (entries, values):
        assert (np.abs(scores) < 2).mean() > 0.9
        assert 0.5 < scores.std() < 1.2
