"""Short runs with few controls: they keep the peak, and never end worse."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen

from designs import miss, peak
from focal_orch import Focal, learn_hessian
from focal_orch._shots import SURVEY_STAGES
from focal_orch.search._focal import search_of
from seeds import SEED, always, usually

# Four coupled motors, in full widths at half maximum.
COUPLINGS = [[1, 0.4, 0, -0.3], [0.4, 1, 0.3, 0], [0, 0.3, 1, 0.2], [-0.3, 0, 0.2, 1]]
H = 8 * np.log(2) * np.array(COUPLINGS)
START = np.array([0.3, 0.25, 0.2, -0.2])  # 39% of the peak


def flux(x):
    return np.exp(-np.einsum("...i,ij,...j", x, H, x) / 2)


def run(f, x0, rng, noise=0.01, **options):
    """The result, and every setting in the order taken."""
    path = []

    def shot(x):
        path.append(x.copy())
        return f(x) + rng.normal(0, noise)

    return learn_hessian(shot, x0, **options), np.array(path)


def codes(result):
    return {finding.code for finding in result.findings}


@usually
def test_seventy_shots_give_four_motors_their_top_and_their_hessian(rng):
    result, path = run(flux, START, rng, evaluations=72, bounds=(-8, 8))
    always(len(path) == 72 and (path[:2] == START).all(), "the start is measured")
    assert result.trusted and flux(result.optimum) > 0.99
    assert miss(result.matrix, H) < min(0.12, 2.5 * result.error)
    assert np.mean(flux(path) < 0.2) < 0.12
    assert np.abs(np.diff(path, axis=0)).max(axis=1).mean() < 0.4


@pytest.mark.parametrize("options", [{}, {"sigma0": 0.25}, {"survey": 1}, {"c_cov": 0.05}])
@pytest.mark.parametrize("shots", [1, 5, 12, 60])
@usually
def test_a_touch_up_within_wide_limits_never_ends_worse(shots, options, rng):
    result, _ = run(flux, START / 3, rng, evaluations=shots, bounds=(-10, 10), **options)
    assert flux(result.optimum) > flux(START / 3) - 0.02


@usually
def test_many_controls_and_a_hopeless_budget_never_end_worse(rng):
    start, matrix = np.full(40, 0.1), np.eye(40)
    result, _ = run(lambda x: peak(x, matrix), start, rng, evaluations=150, bounds=(-30, 30))
    assert peak(result.optimum, matrix) > peak(start, matrix) - 0.02 and not result.trusted


@pytest.mark.slow
@usually
def test_two_dozen_controls_reach_the_top_in_a_short_run_with_honest_errors(rng):
    n = 24
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    matrix, start = (axes * np.geomspace(1, 6, n)) @ axes.T, axes.sum(axis=1) * 0.8 / np.sqrt(n)
    result, _ = run(lambda x: peak(x, matrix), start, rng, evaluations=300, bounds=(-5, 5))
    assert peak(result.optimum, matrix) > 0.98
    assert miss(result.matrix, matrix) < 1.2 * result.error


@usually
def test_a_last_setting_that_reads_worse_gives_way_to_the_best_measured(rng):
    search = Focal(START, evaluations=80, bounds=(-4, 4))
    hole = None
    while len(points := search.ask()):
        if hole is None and search_of(search).ask()[0].stage == "final":
            hole = points[0]
        search.tell([rng.normal(flux(x) * (not np.array_equal(x, hole)), 0.01) for x in points])
    result = search.result()
    always(not result.trusted and "worse_than_start" in codes(result), "it says so")
    assert not np.array_equal(result.optimum, hole) and flux(result.optimum) > 0.9
    assert result.signal == pytest.approx(flux(result.optimum), abs=0.04)


@pytest.mark.parametrize("readings", [(0.42, 0.2), (0.3, 0.2)], ids=["lucky", "poor rival"])
@usually
def test_an_untrusted_setting_that_reads_worse_in_all_gives_way_to_the_start(rng, readings):
    search, looks = Focal(START, evaluations=20, bounds=(-4, 4)), iter(readings)
    while len(points := search.ask()):
        final = search_of(search).ask()[0].stage == "final"
        search.tell(
            rng.normal([next(looks)] * len(points) if final else [*map(flux, points)], 0.01)
        )
    result = search.result()
    assert "worse_than_start" in codes(result) and result.optimum == pytest.approx(START)


@usually
def test_a_source_that_fades_does_not_pass_for_a_worse_setting(rng):
    power = iter(np.linspace(1, 0.85, 200))
    result, _ = run(
        lambda x: next(power) * flux(x), 0 * START, rng, evaluations=200, bounds=(-4, 4)
    )
    assert "worse_than_start" not in codes(result) and flux(result.optimum) > 0.99
    assert result.trusted and miss(result.matrix, 0.925 * H) < max(0.05, 2.5 * result.error)


@usually
def test_a_lagging_detector_does_not_pass_for_curvature_in_short_moves(rng):
    held = [flux(START)]

    def slow(x):
        held[0] = 0.25 * held[0] + 0.75 * flux(x)
        return held[0]

    result, _ = run(slow, START, rng, 0.005, evaluations=200, bounds=(-4, 4))
    assert "slow_detector" in codes(result) and miss(result.matrix, H) < 0.06


@usually
def test_a_start_in_the_dark_widens_step_by_step(rng):
    def spot(x):
        return np.exp(-np.square(x - [1.2, -0.9]).sum() / 0.18)

    result, path = run(spot, [0, 0], rng, evaluations=300, bounds=(-4, 4))
    always(np.abs(path[:8]).max() < 0.5, "the first steps are small")
    assert result.trusted and spot(result.optimum) > 0.99


@usually
def test_a_narrow_peak_that_one_shot_has_seen_is_kept(rng):
    def counts(x):
        return rng.poisson(800 + 3000 / (1 + ((x[0] + 0.7) / 0.04) ** 2))

    result = learn_hessian(counts, [0.5], evaluations=250, bounds=(-2, 2))
    assert result.optimum == pytest.approx([-0.7], abs=0.004)


@usually
def test_controls_with_no_bounds_find_their_scales(rng):
    widths = np.array([1e-3, 400, 3e5])
    top = widths * [0.5, -0.8, 0.6]

    def height(x):
        return np.exp(-np.square((x - top) / widths).sum() / 2)

    result, _ = run(height, [0, 0, 0], rng, evaluations=200)
    assert height(result.optimum) > 0.99
    assert miss(result.matrix * np.outer(widths, widths), np.eye(3)) < 0.12


@usually
def test_a_scale_that_a_fluke_gave_is_measured_again(rng):
    widths, flukes = np.array([1, 3e3]), iter([0.8, 0.8])

    def height(x):
        return np.exp(-np.square(x / widths - 0.8).sum() / 2)

    result, _ = run(
        lambda x: height(x) * (next(flukes, 1) if x[1] else 1), [0, 0], rng, 0.005, evaluations=90
    )
    assert height(result.optimum) > 0.99


@pytest.mark.slow
@usually
def test_a_long_run_follows_a_valley_before_it_surveys(rng):
    search = Focal(np.zeros(3), evaluations=3000, bounds=(-5, 5), maximize=False)
    while search_of(search).ask()[0].stage not in SURVEY_STAGES:
        search.tell([rng.normal(rosen(x), 0.003) for x in search.ask()])
    assert rosen(search.generations[-1].mean) < 0.2  # from 2
    assert np.median(search_of(search).shots.values[-50:]) < 10, "its shots do not run away"


@usually
def test_a_fit_of_a_handful_of_shots_blames_the_budget_alone(rng):
    few = {"evaluations": 16, "bounds": (-9, 9)}
    for _ in range(5):
        result, _ = run(lambda x: np.exp(-x @ x), [0.5, 0.4], rng, 0.02, **few)
        assert result.error < 0.25 or codes(result) - {"worse_than_start"} == {"too_few_shots"}


def test_a_closed_shutter_does_not_send_controls_with_no_bounds_far(rng):
    _, path = run(lambda x: 0, [0.0, 0.0], rng, 0, evaluations=300)
    assert np.abs(path).max() < 110
    result, path = run(lambda x: 0, [10.0, 0.0], rng, evaluations=300, log=[0], goal="optimum")
    assert 0.01 <= path[:, 0].min() < path[:, 0].max() <= 1e4 and "no_curvature" in codes(result)


@usually
def test_a_cone_is_not_measured_from_far_up_its_walls(rng):
    def size(x):
        return np.sqrt(1 + x @ x)

    result, path = run(size, [12, -9], rng, evaluations=40, bounds=(-50, 50), maximize=False)
    assert np.median(list(map(size, path[-20:]))) < 3
    assert not result.trusted or miss(result.matrix, np.eye(2)) < 2.5 * result.error


@usually
def test_a_peak_across_the_seam_of_a_period(rng):
    def fringe(x):
        return np.prod(np.cos((x - [0.1, 6.2]) / 2) ** 2)

    result, _ = run(fringe, [5.6, 0.7], rng, evaluations=60, period=2 * np.pi)
    assert fringe(result.optimum) > 0.99 and miss(result.matrix, np.eye(2) / 2) < 0.15


@usually
def test_an_overload_code_is_no_peak(rng):
    numbers = iter(range(100))
    result, _ = run(
        lambda x: 9.9e37 if next(numbers) in (4, 30) else flux(x),
        START,
        rng,
        evaluations=90,
        bounds=(-4, 4),
    )
    assert flux(result.optimum) > 0.98


@usually
def test_the_covariance_still_answers_with_no_climb(rng):
    search = Focal([0.3, 0.1], evaluations=200, bounds=(-2, 2))
    while len(points := search.ask()):
        search.tell(np.exp(-(points**2) @ [1, 16]) + rng.normal(0, 0.01, len(points)))
    rough = search.result("covariance")
    always(rough.method == "covariance" and not rough.trusted, "it is the paper's kind")
    assert abs(rough.eigenvectors[1, 0]) > 0.95 and rough.eigenvalues[0] > 4 * rough.eigenvalues[1]


def test_a_pool_of_workers_gets_the_same_result():
    options = {"evaluations": 70, "bounds": (-4, 4), "seed": SEED}
    with ThreadPoolExecutor(3) as pool:
        pooled = learn_hessian(flux, START, executor=pool, **options)
        with pytest.raises(ValueError, match="max_move needs the shots taken in order"):
            learn_hessian(flux, START, executor=pool, max_move=0.1, **options)
    np.testing.assert_array_equal(pooled.matrix, learn_hessian(flux, START, **options).matrix)


@usually
def test_the_optimum_alone_is_found_with_no_word_of_a_budget(rng, caplog):
    result, _ = run(flux, START, rng, evaluations=25, bounds=(-4, 4), goal="optimum")
    always(not caplog.text and "Try about" not in str(result), "there is no advice on the Hessian")
    assert codes(result) == {"optimum_only"} and not result.trusted
    assert flux(result.optimum) > 0.93


@pytest.mark.parametrize("sign", [1, -1])
@usually
def test_a_target_stops_the_run_on_a_setting_that_reaches_it(sign, rng):
    options = {"evaluations": 300, "bounds": (-4, 4), "maximize": sign > 0}
    result, path = run(lambda x: sign * flux(x), START, rng, target=sign * 0.85, **options)
    always("target_met" in codes(result) and sign * result.signal >= 0.85, "it says so")
    always(np.array_equal(result.optimum, path[-1]), "it ends where it checked")
    assert len(path) < 50 and flux(result.optimum) > 0.83


@usually
def test_a_target_out_of_reach_costs_few_shots_and_is_reported(rng):
    result, path = run(flux, START, rng, 0.02, evaluations=150, bounds=(-4, 4), target=1.06)
    assert len(path) == 150 and "target_missed" in codes(result) and result.trusted


@pytest.mark.parametrize("log", [["gain"], "gain", [1], {"gain": True}, [False, True, False]])
@usually
def test_a_gain_is_searched_by_its_logarithm_and_reported_in_its_own_unit(log, rng):
    def height(x):
        return np.exp(-(x[0] ** 2) / 2 - np.log(x[1] / 0.02) ** 2 / 2)

    bounds = {"x": (-4, 4), "gain": (1e-4, 1e3), "held": (2, 2)}
    start = {"x": 0.5, "gain": 0.07, "held": 2}
    result, path = run(height, start, rng, 0.005, evaluations=90, bounds=bounds, log=log)
    always(path[:, 1].min() >= 1e-4 and path[0, 1] == 0.07, "the settings are the real ones")
    assert result.trusted and result.optimum[1] == pytest.approx(0.02, rel=0.05)
    assert np.diag(result.matrix) == pytest.approx([1, 0.02**-2, 0], rel=0.15)
    assert abs(result.optimum[1] - 0.02) < 4 * result.optimum_stderr[1] < 0.004


@pytest.mark.parametrize("shots", [3, 9, 40, 150])
@usually
def test_a_function_is_called_in_steps_within_the_budget(shots, rng):
    options = {"evaluations": shots, "bounds": (-4, 4), "max_move": [0.1, 0.2, 0.2, 0.3]}
    result, path = run(flux, START, rng, **options)
    moves = np.abs(np.diff([START, *path], axis=0))
    always(len(path) <= shots and (moves <= options["max_move"]).all(), "no move is too long")
    assert flux(result.optimum) > (0.98 if shots == 150 else flux(START) - 0.02)


@usually
def test_a_function_with_backlash_is_approached_from_one_side(rng):
    load = START.copy()

    def loose(x):
        load[0] = np.clip(load[0], x[0] - 0.1, x[0] + 0.1)
        return flux(np.r_[load[0], x[1:]])

    result, path = run(
        loose, START, rng, evaluations=200, bounds=(-4, 4), approach=[-0.25, 0, 0, 0]
    )
    always(len(path) <= 200 and np.abs(path).max() <= 4, "it keeps to the budget and the bounds")
    assert result.optimum == pytest.approx([-0.1, 0, 0, 0], abs=0.03)
    assert miss(result.matrix, H) < 0.12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "best"}, "goal must be one of hessian, optimum"),
        ({"target": np.nan}, "target must be a number"),
        ({"target": 1, "survey": 0}, "cannot go with survey=0"),
        ({"max_move": 0}, "max_move must be positive"),
        ({"max_move": {"c": 1}}, "not a control"),
        ({"approach": {"a": 3}}, "less than half the range of a"),
        ({"approach": np.nan}, "approach must be a distance"),
        ({"approach": {"a": -1.5}}, "too near its bound"),
        ({"approach": 0.5, "allowed": lambda x: x[0] > 0.8}, "run-up of approach"),
        ({"log": ["b"]}, "start above 0, which b lacks"),
        ({"log": [2]}, "places from 0 to 1"),
        ({"log": ["a"], "period": 6}, "both log and a period"),
    ],
)
def test_bad_keywords_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        Focal({"a": 1, "b": 0}, evaluations=50, bounds=(-2, 2), **options)
