"""The faults of real apparatus give a right Hessian, or a verdict that names them."""

import re
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_hess

from focal_orch import Focal, learn_hessian
from focal_orch.search._estimate import estimate
from focal_orch.search._focal import search_of

TRUE = np.array([[3.0, 0.8, 0], [0.8, 1.5, -0.3], [0, -0.3, 1]])


def q(x):
    return x @ TRUE @ x / 2


def peak(x):
    return np.exp(-q(x))


def learn(f, evaluations=900, **options):
    options = {"x0": [0.3, -0.3, 0.4], "bounds": (-4, 4), "seed": 0} | options
    return learn_hessian(f, evaluations=evaluations, **options)


def assert_right(result, limit, true=TRUE):
    error = np.linalg.norm(result.matrix - true) / np.linalg.norm(true)
    assert result.trusted, result.warnings
    assert error < min(limit, max(2.5 * result.error, 0.01))


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def following(start, update, read):
    state = [start]

    def measure(x):
        state[0] = update(state[0], x)
        return read(state[0])

    return measure


@pytest.mark.parametrize(
    ("kind", "note"),
    [
        ("detector", r"detector keeps (19|20|21)% of the last reading"),
        ("settling", r"fell (14|15|16)% short"),
        ("backlash", r"Control 0 showed backlash, of 0\.(19|2|21)\b"),
    ],
)
def test_memory_is_fitted_and_named(kind, note, rng):
    play = np.array([0.1, 0, 0])
    f = {
        "detector": following(1.0, lambda y, x: 0.2 * y + 0.8 * peak(x), float),
        "settling": following(np.zeros(3), lambda at, x: 0.15 * at + 0.85 * x, peak),
        "backlash": following(np.zeros(3), lambda at, x: np.clip(at, x - play, x + play), peak),
    }[kind]
    result = learn(lambda x: f(x) + rng.normal(0, 0.005))
    assert_right(result, 0.04)
    (warning,) = result.warnings
    assert re.search(note, warning)


@pytest.mark.parametrize("short", [True, False])
def test_a_phase_may_settle_either_way_across_the_seam(short, rng):
    def update(at, x):
        return x + 0.12 * ((at - x + np.pi) % (2 * np.pi) - np.pi if short else at - x)

    f = following(np.zeros(3), update, lambda at: peak(np.sin(at)) + np.cos(at).sum())
    result = learn(lambda x: f(x) + rng.normal(0, 0.01), bounds=None, period=2 * np.pi)
    assert any("had not settled" in warning for warning in result.warnings)
    assert_right(result, 0.04, TRUE + np.eye(3))


def test_no_memory_is_found_where_there_is_none(rng):
    result = learn(lambda x: peak(x) + rng.normal(0, 0.005))
    assert_right(result, 0.03)
    assert not result.warnings


@pytest.mark.parametrize("penalty", [0.0, -1e20])
def test_a_reading_that_stands_for_a_failed_shot_is_left_out_and_named(penalty, rng):
    result = learn(lambda x: peak(x) + rng.normal(0, 0.005) if x[0] + x[1] < 0.4 else penalty)
    assert_right(result, 0.05)
    assert f"exactly {penalty:g}" in result.warnings[0]


def test_whole_number_controls_need_no_noise():
    result = learn(lambda x: peak(np.rint(x) / 12), x0=[6, -5, 4], bounds=(-60, 60))
    assert_right(result, 0.08, TRUE / 144)


@pytest.mark.parametrize(
    ("kind", "limit"),
    [("counts", 0.03), ("spot size", 0.1), ("compression", 0.1), ("halo", 0.06), ("scatter", 0.2)],
)
def test_other_noise_and_other_tops(kind, limit, rng):
    f, slope = {
        "counts": (lambda x: rng.binomial(1000, peak(x)) / 1000, 1),
        "spot size": (lambda x: -np.sqrt(1 + 2 * q(x)) * rng.normal(1, 0.01), 1),
        "compression": (lambda x: np.tanh(peak(x)) + rng.normal(0, 0.005), np.cosh(1) ** -2),
        "halo": (lambda x: peak(x) + peak(x / 4) + rng.normal(0, 0.01), 17 / 16),
        "scatter": (lambda x: peak(x) * rng.gamma(30, 1 / 30), 1),
    }[kind]
    assert_right(learn(f, 1500), limit, slope * TRUE)


@pytest.mark.slow
def test_readings_of_zero_or_one(rng):
    assert_right(learn(lambda x: float(rng.random() < 0.85 * peak(x)), 8000), 0.25, 0.85 * TRUE)


def test_an_optimum_that_wanders_is_followed(rng):
    shots = count()
    result = learn(lambda x: peak(x + 0.1 * np.sin(next(shots) / 90)) + rng.normal(0, 0.005), 1500)
    assert_right(result, 0.06)
    assert "optimum moved" in result.warnings[0]


@pytest.mark.slow
def test_a_curved_valley_is_followed_to_its_end(rng):
    options = {"x0": np.zeros(4), "maximize": False}
    result = learn(lambda x: rosen(x) + rng.normal(0, 0.1), 3000, **options)
    assert_right(result, 0.1, rosen_hess(np.ones(4)))


@pytest.mark.slow
def test_a_long_valley_whose_end_is_in_doubt_says_so_in_its_errors():
    true, errors = rosen_hess(np.ones(5)), []
    for seed in range(6):
        rng = np.random.default_rng([seed, 1])
        options = {"x0": np.zeros(5), "bounds": (-5, 5), "maximize": False, "seed": seed}
        result = learn(lambda x, rng=rng: rosen(x) + rng.normal(0, 0.1), 3000, **options)
        errors.append(np.linalg.norm(result.matrix - true) / np.linalg.norm(true))
        assert not result.trusted or errors[-1] < max(0.03, 2.5 * result.error)
    assert np.median(errors) < 0.1


def test_a_core_that_the_noise_hides_in_heavy_tails_is_seldom_trusted(rng):
    def core_and_halo(x):
        return np.mean(1 / (1 + np.array([0.1, 0.5, 3, 15]) * q(x))) * rng.normal(1, 0.15)

    # About one run in seven passes for a Gaussian, a limit that docs/method.md admits.
    assert sum(learn(core_and_halo, 600, bounds=(-10, 10)).trusted for _ in range(16)) <= 5


@pytest.mark.slow
def test_a_ring_of_optima_has_its_curvature_across_the_ring(rng):
    def ring(x):
        return np.exp(-2 * (np.hypot(x[0], x[1]) - 1) ** 2 - x[2] ** 2) + rng.normal(0, 0.005)

    results = [learn(ring, 1200, x0=[0.7, 0.3, 0.3]) for _ in range(4)]
    for result in results:
        outward = np.append(result.optimum[:2], 0) / np.linalg.norm(result.optimum[:2])
        true = 4 * np.outer(outward, outward) + np.diag([0, 0, 2])
        assert np.linalg.norm(result.matrix - true) < min(0.08, 2 * result.error) * np.sqrt(20)
    # A ring's floor can pass for a valley's, whose end is in doubt.
    assert sum(result.trusted for result in results) >= 3


def test_each_controls_scale_is_found_where_no_bounds_suggest_one():
    unit = np.array([1e-4, 1, 300])
    result = learn(lambda x: peak((x - 5) / unit), 600, x0=5 + 0.4 * unit, bounds=None)
    assert_right(replace(result, matrix=result.matrix * np.outer(unit, unit)), 0.005)


def test_controls_far_smaller_than_one_need_no_bounds(rng):
    unit = np.array([1e-12, 1e-7, 1e-9])
    result = learn(lambda x: peak(x / unit - 5) + rng.normal(0, 0.002), x0=5.3 * unit, bounds=None)
    assert_right(replace(result, matrix=result.matrix * np.outer(unit, unit)), 0.04)


def test_modes_with_equal_curvature_are_known_only_together(rng):
    def f(x):
        return np.exp(-(x**2) @ [2, 2, 0.5]) + rng.normal(0, 0.01)

    result = learn(f)
    assert list(result.mode_groups) == [0, 0, 1]
    assert result.eigenvector_error[2] < 0.05 < 0.3 < result.eigenvector_error[0]
    assert "modes 1 and 2 are too alike to tell apart" in str(result)


def test_check_shots_that_contradict_the_fit_withhold_trust(rng):
    search = Focal([0.3, -0.3, 0.4], evaluations=1200, bounds=(-4, 4), seed=0)
    while len(points := search.ask()):
        search.tell([peak(x) + rng.normal(0, 0.005) for x in points])
    settings, shots = search_of(search).settings, search_of(search).shots
    checks = shots.stages == "check"
    assert 0.02 < checks.mean() < 0.05
    assert search.result().trusted
    steeper = replace(shots, values=np.where(checks, 1 - 1.3 * (1 - shots.values), shots.values))
    result = estimate(settings, steeper)
    assert not result.trusted
    assert "higher than the fit says" in result.warnings[0]
