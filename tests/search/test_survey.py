"""Whole searches: whether they put their shots where the fit needs them."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_hess

from designs import TRUE, assert_right, form, peak
from focal_orch import Focal, learn_hessian
from focal_orch.physics import Ellipse
from focal_orch.search._focal import search_of
from seeds import always, fresh, usually

TAU = 2 * np.pi


def learn(f, evaluations=900, **options):
    options = {"x0": [0.3, -0.3, 0.4], "bounds": (-4, 4)} | options
    return learn_hessian(f, evaluations=evaluations, **options)


def surveyed(f, evaluations=400, **options):
    search = Focal(np.zeros(3), evaluations=evaluations, survey=1, bounds=(-4, 4), **options)
    while len(points := search.ask()):
        search.tell([f(x) for x in points])
    return search


def following(start, update, read):
    state = [start]

    def measure(x):
        state[0] = update(state[0], x)
        return read(state[0])

    return measure


@usually
def test_a_peak_is_climbed_measured_and_checked(rng):
    search = Focal([0.3, -0.3, 0.4], evaluations=900, bounds=(-4, 4))
    while len(points := search.ask()):
        search.tell(peak(points) + rng.normal(0, 0.005, len(points)))
    assert_right(result := search.result(), 0.04)
    assert not result.warnings
    assert form(result.optimum) < 0.001
    assert 0.015 < np.mean(search_of(search).shots.stages == "check") < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["memory", "moving", "bad shots", "counts", "scatter", "whole"])
@usually
def test_a_search_is_not_led_astray_by_a_fault(kind, rng):
    def noisy(x):
        return peak(x) + rng.normal(0, 0.005)

    def spoilt(x):
        return {3: np.nan, 20: 50, 41: 9.9e37}.get(next(shots) % 47, noisy(x) * (x.sum() < 0.8))

    shots, play = count(), np.array([0.1, 0, 0])
    f, limit = {
        "memory": (following(0, lambda at, x: np.clip(at, x - play, x + play), noisy), 0.05),
        "moving": (lambda x: noisy(x + 0.1 * np.sin(next(shots) / 90)), 0.06),
        "bad shots": (spoilt, 0.06),
        "counts": (lambda x: rng.binomial(1000, peak(x)) / 1000, 0.05),
        "scatter": (lambda x: peak(x) * rng.gamma(100, 1 / 100), 0.2),
        "whole": (lambda x: peak(np.rint(x) / 12), 0.08),
    }[kind]
    unit = 12 if kind == "whole" else 1
    result = learn(f, 1200, x0=unit * np.array([0.3, -0.3, 0.4]), bounds=(-4 * unit, 4 * unit))
    assert_right(result, limit, TRUE / unit**2)


@pytest.mark.slow
@usually
def test_a_top_on_the_seam_is_measured_though_the_phases_lag(rng):
    def update(at, x):
        return x + 0.12 * ((at - x + np.pi) % TAU - np.pi)

    f = following(np.zeros(3), update, lambda at: peak(np.sin(at)) + np.cos(at).sum())
    result = learn(lambda x: f(x) + rng.normal(0, 0.01), bounds=None, period=TAU)
    assert any("had not settled" in warning for warning in result.warnings)
    assert_right(result, 0.04, TRUE + np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rosenbrock", "super-gaussian"])
@usually
def test_landscapes_that_leave_the_parabola_fast(kind, rng):
    f, x0, true = {
        "rosenbrock": (rosen, [-1.2, 1], rosen_hess(np.ones(2))),
        "super-gaussian": (lambda x: -np.exp(-form(x) - form(x) ** 2), np.full(3, 0.4), TRUE),
    }[kind]
    result = learn(lambda x: f(x) + rng.normal(0, 0.002), 2000, x0=x0, maximize=False)
    assert_right(result, 0.06, true)


@pytest.mark.slow
@usually
def test_a_curved_valley_is_followed_to_its_end(rng):
    result = learn(lambda x: rosen(x) + rng.normal(0, 0.02), 3000, x0=np.zeros(4), maximize=False)
    assert_right(result, 0.1, rosen_hess(np.ones(4)))


@pytest.mark.parametrize(
    ("unit", "noise", "limit"), [([1e-4, 1, 300], 0, 0.005), ([1e-12, 1e-7, 1e-9], 0.002, 0.04)]
)
@usually
def test_each_controls_scale_is_found_where_no_bounds_suggest_one(unit, noise, limit, rng):
    def f(x):
        return peak((x - top) / unit) + rng.normal(0, noise)

    top = 5 * np.array(unit) if noise else 5
    result = learn(f, 600, x0=top + 0.5 * np.array(unit), bounds=None)
    assert_right(replace(result, matrix=result.matrix * np.outer(unit, unit)), limit)


@pytest.mark.slow
@usually
def test_a_survey_finds_a_peak_far_narrower_than_its_first_step(rng):
    search = surveyed(lambda x: peak(1e3 * x) + rng.normal(0, 0.005), 1500)
    assert_right(search.result(), 0.06, 1e6 * TRUE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("noise", "no curvature"),
        ("saddle", "not an optimum"),
        ("ramp", "not an optimum"),
        ("wall", "on a bound of control 0"),
        ("plateau", "it is flat"),
        ("cusp", "comes to a point"),
    ],
)
@usually
def test_a_search_that_has_no_top_to_find_says_why(kind, cause, rng):
    f = {
        "noise": lambda x: 0,
        "saddle": lambda x: x**2 @ [1, -1, -1],
        "ramp": np.sum,
        "wall": lambda x: -form(x - [5, 0, 0]),
        "plateau": lambda x: min(peak(x), 0.7),
        "cusp": lambda x: -np.sqrt(form(x)),
    }[kind]
    bounds = None if kind == "ramp" else (-4, 4)
    result = learn(lambda x: f(x) + rng.normal(0, 0.01), 1200, bounds=bounds)
    assert not result.trusted
    assert cause in " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("evaluations", [1, 30, 300])
@usually
def test_too_small_a_budget_is_said_and_does_not_raise(evaluations, rng):
    start = np.full(20, 0.2)
    result = learn(lambda x: np.exp(-x @ x / 10) + rng.normal(0, 0.05), evaluations, x0=start)
    always(not result.trusted, "so few shots are not trusted")
    assert "budget is too small" in " ".join(result.warnings)


@usually
def test_a_tolerance_stops_the_run_once_it_is_met(rng):
    result = surveyed(lambda x: peak(x) + rng.normal(0, 0.01), 5000, tolerance=0.04).result()
    assert_right(result, 0.08)
    assert result.error <= 0.04
    assert result.evaluations < 2000


def test_the_survey_keeps_to_the_step_limit(rng):
    shots = search_of(surveyed(lambda x: peak(x) + rng.normal(0, 0.002), max_step=0.2)).shots
    survey = np.flatnonzero(shots.stages == "survey")
    references = np.flatnonzero(shots.stages == "reference")
    centres = shots.points[references[np.searchsorted(references, survey) - 1]]
    assert 0.15 < np.abs(shots.points[survey] - centres).max() <= 0.2 + 1e-12


@usually
def test_the_survey_keeps_to_the_limit_on_the_drop(rng):
    search = surveyed(lambda x: peak(x) + rng.normal(0, 0.002), 600, max_drop=0.1)
    assert 0.9 < np.quantile(search_of(search).shots.values, 0.03) < 0.97


@pytest.mark.slow
@usually
def test_the_optimum_keeps_to_the_step_limit_too(rng):
    search = surveyed(lambda x: -form(x - 2) + rng.normal(0, 0.001), 300, max_step=0.02)
    result = search.result()
    step = np.abs(result.optimum - search.generations[-1].mean).max()
    always(step <= 0.02 + 1e-12, "the optimum is within max_step")
    assert "max_step" in result.warnings[-1]


@pytest.mark.slow
@usually
def test_a_low_rank_is_found_and_used(rng):
    axes = np.linalg.qr(rng.standard_normal((40, 3)))[0]
    result = learn(lambda x: peak(x @ axes) + rng.normal(0, 0.01), 1500, x0=np.zeros(40), survey=1)
    assert_right(result, 0.06, axes @ TRUE @ axes.T)
    assert (result.structure, result.rank) == ("low rank", 3)


@pytest.mark.slow
@usually
def test_a_large_fit_goes_on_until_its_link_has_settled(rng):
    curvatures = np.geomspace(1, 0.1, 6)
    axes, centre = np.linalg.qr(rng.standard_normal((80, 6)))[0], rng.uniform(-0.5, 0.5, 80)
    search = Focal(rng.uniform(-1, 1, 80), evaluations=30_000, bounds=(-5, 5), seed=fresh())
    while search.evaluations < 15_000:
        drops = ((search.ask() - centre) @ axes) ** 2 @ curvatures / 2
        search.tell(np.exp(-drops) + rng.normal(0, 0.01, len(drops)))
    assert_right(search.result(), 0.03, (axes * curvatures) @ axes.T)


@pytest.mark.slow
@usually
def test_a_long_survey_is_planned_again_until_its_softest_modes_show(rng):
    ellipse = Ellipse(80, rotated=True, seed=fresh())
    result = learn(ellipse, 30_000, x0=rng.uniform(-1, 1, 80), bounds=(-5, 5), maximize=False)
    true = np.linalg.eigvalsh(ellipse.hessian(result.optimum))
    assert result.rank == 80
    np.testing.assert_allclose(np.sort(result.eigenvalues), true, rtol=0.4)
