"""The paper's algorithm, and ordinary CMA-ES beside it."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from designs import normals
from focal_orch import Focal, learn_hessian
from focal_orch.hessian import pca_hessian, statistical_hessian
from focal_orch.physics import SHG, Ellipse
from seeds import SEED, always, fresh, usually

TAU = 2 * np.pi
PAPER = {"survey": 0, "sigma0": 0.075, "c_cov": 0.04, "alpha": 0.1, "population": 30, "parents": 15}


def run(search, f):
    points = []
    while len(batch := search.ask()):
        points.extend(batch)
        search.tell([f(x) for x in batch])
    return np.array(points)


def decades_off(found, true):
    return np.std(np.log10(found / np.sort(true)[::-1]))


@pytest.mark.slow
@usually
def test_focal_finds_the_spectrum_of_the_papers_ellipse_and_csa_does_not(rng):
    start = rng.uniform(-1, 1, 80)
    true = np.linalg.eigvalsh(Ellipse(80).hessian(start))
    focal, csa = (
        learn_hessian(Ellipse(80, seed=fresh()), start, maximize=False, climb=climb, **PAPER)
        for climb in ("focal", "csa")
    )
    assert decades_off(focal.eigenvalues, true) < 0.4
    assert decades_off(csa.eigenvalues, true) > 0.8
    assert focal.learning_rate > csa.learning_rate > 0


@pytest.mark.slow
@usually
def test_focal_compresses_a_pulse_from_random_phases(rng):
    shg, start = SHG(30, noise=0.01, seed=fresh()), rng.uniform(0, TAU, 30)
    options = PAPER | {"sigma0": 0.1 * TAU, "evaluations": 10_000}
    assert shg.signal(learn_hessian(shg, start, period=TAU, **options).optimum) > 0.95


def test_one_generation_follows_the_equations():
    search = Focal([0, 0, 0], evaluations=6, seed=SEED, **PAPER | {"population": 6, "parents": 2})
    points = search.ask()
    search.tell(points[:, 0])
    steps = points[np.argsort(-points[:, 0])[:2]] / 0.075
    weights = np.log([3, 1.5]) / np.log(4.5)
    mu = 1 / (weights @ weights)
    path = np.sqrt(4 / 7 * (2 - 4 / 7) * mu) * weights @ steps
    news = np.outer(path, path) / mu + (1 - 1 / mu) * (steps.T * weights) @ steps
    covariance = 0.96 * np.eye(3) + 0.04 * news
    (record,) = search.generations
    sigma = 0.075 / np.linalg.eigvalsh(covariance)[0] ** 0.1
    assert record.mean == pytest.approx(0.075 * weights @ steps)
    assert record.sigma == pytest.approx(sigma)
    assert record.practical_step == pytest.approx(sigma * np.sqrt(np.trace(covariance) / mu))
    assert record.step_low < record.practical_step < record.step_high
    assert record.real_step == pytest.approx(np.linalg.norm(record.mean))
    assert search.result(regularization="none").matrix == pytest.approx(np.linalg.inv(covariance))


@usually
def test_csa_converges_about_as_fast_as_pycma():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cma = pytest.importorskip("cma")
    weights = np.geomspace(1, 100, 8)

    def ours(seed):
        options = {"survey": 0, "sigma0": 0.5, "climb": "csa", "population": 10, "seed": seed}
        search = Focal(np.ones(8), evaluations=20_000, maximize=False, **options)
        while (values := search.ask() ** 2 @ weights).min() > 1e-9:
            search.tell(values)
        return search.evaluations

    def theirs(seed):
        normal = np.random.default_rng(seed).standard_normal
        options = {"CMA_active": False, "popsize": 10, "verbose": -9, "seed": np.nan}
        search = cma.CMAEvolutionStrategy(
            np.ones(8), 0.5, options | {"randn": lambda *n: normal(n)}
        )
        while (values := np.array(points := search.ask()) ** 2 @ weights).min() > 1e-9:
            search.tell(points, values.tolist())
        return search.countevals

    ratio = np.mean([ours(fresh()) for _ in range(2)]) / np.mean(
        [theirs(fresh()) for _ in range(2)]
    )
    assert 0.8 < ratio < 1.25


@pytest.mark.parametrize(("noise", "earliest", "latest"), [(0, 1, 80), (100, 100, 100)])
@usually
def test_csa_hands_over_when_its_step_is_small_or_its_budget_is_spent(noise, earliest, latest, rng):
    options = {"survey": 0, "sigma0": 0.3, "alpha": 0.2, "population": 10}
    search = Focal([1, 1, 1], evaluations=2000, maximize=False, climb="csa-then-focal", **options)
    run(search, lambda x: x @ x + noise * rng.standard_normal())
    forced = [np.isclose(g.sigma, 0.3 / g.spectrum[-1] ** 0.2) for g in search.generations]
    switch = forced.index(True) + 1
    assert earliest <= switch <= latest
    assert all(forced[switch:])


@usually
def test_the_kernels_keep_their_forms():
    weights = np.array([100.0, 10, 1])
    options = {"evaluations": 2000, "maximize": False, "survey": 0}
    sep, iso = (
        learn_hessian(lambda x: x**2 @ weights, np.ones(3), kernel=kernel, **options).matrix
        for kernel in ("sep", "iso")
    )
    assert np.count_nonzero(sep) == 3
    assert sep[0, 0] > 2 * sep[1, 1] > 4 * sep[2, 2]
    assert iso == pytest.approx(np.eye(3))


@pytest.mark.slow
@settings(max_examples=25)
@given(
    n=st.integers(1, 5),
    low=st.floats(-1e3, 1e3),
    width=st.floats(1e-3, 1e3),
    share=st.floats(0, 1),
    kernel=st.sampled_from(["full", "sep", "iso"]),
    survey=st.sampled_from([0, None, 1]),
    evaluations=st.integers(1, 150),
)
def test_bounds_and_budget_hold(n, low, width, share, kernel, survey, evaluations):
    options = {"bounds": (low, low + width), "kernel": kernel, "survey": survey, "seed": SEED}
    start = np.full(n, low + share * width)
    search = Focal(start, evaluations=evaluations, sigma0=width, **options)
    points = run(search, np.sum)
    assert len(points) == evaluations
    assert low <= points.min() <= points.max() <= low + width
    assert np.isfinite(search.result().matrix).all()


def test_the_seam_changes_nothing_for_wrapped_phases():
    def climb(best):
        def f(x):
            return np.cos(x - best) @ [1, 2, 3]

        options = {"period": TAU, "survey": 0, "seed": SEED}
        return learn_hessian(f, np.full(3, best + 0.3), evaluations=400, **options)

    assert climb(0.0).matrix == pytest.approx(climb(np.pi).matrix, rel=1e-6)


@usually
def test_rejection_stays_in_one_period_and_unbounded_phases_warn():
    options = {"evaluations": 300, "period": TAU, "survey": 0}
    points = run(Focal([0.1, 0.1], periodic="reject", **options), lambda x: np.cos(x).sum())
    always(0 <= points.min() <= points.max() < TAU, "the points stay in one period")
    assert points.max() < np.pi
    with pytest.warns(UserWarning, match="not physical"):
        search = Focal([0.1, 0.1], periodic="unbounded", **options)
    assert run(search, lambda x: np.cos(x).sum()).min() < 0


@usually
def test_the_printed_filter_warns_where_it_folds_and_the_default_keeps_the_order():
    search = Focal([1, 1], evaluations=3000, maximize=False, survey=0)
    run(search, lambda x: 100 * x[0] ** 2 + x[1] ** 2)
    variances = search.generations[-1].spectrum
    printed, default = search.result(regularization="tikhonov"), search.result()
    assert printed.eigenvalues == pytest.approx(variances / (variances**2 + 1e-7))
    assert printed.matrix[0, 0] < printed.matrix[1, 1]
    assert "Tikhonov" in printed.warnings[1]
    assert default.matrix[0, 0] > 10 * default.matrix[1, 1]
    assert not default.trusted
    assert default.stderr is None
    assert "no scale" in default.warnings[0]


@usually
def test_the_cross_checks_agree_with_the_truth():
    true = np.array([[4.0, 1], [1, 1]])
    points = normals(4096, 2) @ np.linalg.cholesky(np.linalg.inv(true) / 25).T
    assert pca_hessian(points % TAU, period=TAU) / 25 == pytest.approx(true, rel=0.01)
    found = statistical_hessian(
        lambda x: -x @ true @ x / 2, [0, 0], step=1, evaluations=60_000, seed=fresh()
    )
    assert found == pytest.approx(true, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 2])
def test_a_long_climb_stays_finite_and_reports_its_repairs(rank, rng):
    search = Focal(np.ones(20), evaluations=30_000, maximize=False, survey=0, c_cov=0.5)
    while len(points := search.ask()):
        search.tell((points[:, :rank] ** 2).sum(axis=1) + 0.01 * rng.standard_normal(len(points)))
    result = search.result()
    assert np.isfinite(result.matrix).all()
    assert np.isfinite([g.practical_step for g in search.generations]).all()
    assert any("repaired" in warning for warning in result.warnings)


def test_a_stage_with_several_turns_of_travel_stays_near_its_start():
    options = {"period": 360, "bounds": (-1000, 1000), "survey": 0, "seed": SEED}
    points = run(Focal([20.0], evaluations=100, **options), lambda x: np.cos(np.radians(x[0])))
    assert np.abs(points - 20).max() <= 180
