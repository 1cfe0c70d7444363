"""The whole fit and its verdict, on fixed shots of landscapes whose Hessian is known."""

import numpy as np
import pytest
from scipy import stats

from designs import TRUE, Design, assert_right, form, miss, peak, scattered
from focal_orch.fit import _report
from focal_orch.search._estimate import pool

DESIGN = Design(800)
X, TIME, Z = DESIGN.points, DESIGN.time, DESIGN.noise
Q, PEAK, NOISE, CHANCE = form(X), peak(X), 0.005 * Z, stats.norm.cdf(Z)
TAU = 2 * np.pi

# The readings, and the factor on the Hessian.
SIGNALS = {
    "gaussian": (PEAK + NOISE, 1),
    "background": (-7 + 1 / (1 + Q) + NOISE, 1),
    "steepening": (-Q - Q**2 + NOISE, 1),
    "spot size": (-np.sqrt(1 + 2 * Q) * (1 + NOISE), 1),
    "compression": (np.tanh(PEAK) + NOISE / 2, np.cosh(1) ** -2),
    "halo": (PEAK + peak(X / 4) + NOISE, 17 / 16),
    "proportional": (PEAK * (1 + 0.015 * Z), 1),
    "inputs": (peak(X + 0.02 * DESIGN.jitter), 1),
    "counts": (stats.binom.ppf(CHANCE, 1000, PEAK) / 1000, 1),
    "wild": (PEAK + NOISE + 50 * (TIME % 47 == 3), 1),
    "overload": (PEAK + NOISE + 9.9e37 * (TIME % 97 == 3), 1),
    "lost": (np.where(TIME % 20 == 3, np.nan, PEAK + NOISE), 1),
}


@pytest.mark.parametrize("kind", SIGNALS)
def test_the_fit_copes_with_the_signal(kind):
    values, factor = SIGNALS[kind]
    result = DESIGN.fit(values)
    assert_right(result, 0.03, factor * TRUE)
    assert result.error < 0.06
    assert result.rank == 3
    assert form(result.optimum) < 1e-4


def test_a_minimum_is_fitted_like_a_maximum():
    up, down = DESIGN.fit(PEAK + NOISE), DESIGN.fit(-PEAK - NOISE, maximize=False)
    np.testing.assert_allclose(down.matrix, up.matrix)
    assert down.signal == pytest.approx(-up.signal)


def test_noise_as_large_as_a_fifth_of_the_signal_and_skewed():
    design = Design(1500, width=0.6)
    values = peak(design.points) * stats.gamma.ppf(stats.norm.cdf(design.noise), 30) / 30
    assert_right(design.fit(values), 0.1)


def test_the_error_covers_a_tip_that_noise_hides_on_a_wide_cone():
    design = Design(400, width=1.5)
    sizes = np.sqrt(1 + 2 * form(design.points)) * (1 + 0.1 * design.noise)
    result = design.fit(sizes, maximize=False, bounds=(-20, 20))
    assert result.trusted and 0.1 < miss(result.matrix) < result.error


def test_readings_of_zero_or_one():
    design = Design(6000, width=0.6)
    values = stats.norm.cdf(design.noise) < 0.85 * peak(design.points)
    assert_right(design.fit(values), 0.2, 0.85 * TRUE)


@pytest.mark.parametrize("penalty", [0.0, -1e20])
def test_a_reading_that_stands_for_a_failed_shot_is_left_out_and_named(penalty):
    result = DESIGN.fit(np.where(X[:, 0] + X[:, 1] < 0.4, PEAK + NOISE, penalty))
    assert_right(result, 0.03)
    assert f"exactly {penalty:g}" in result.warnings[0]


def test_whole_number_controls_need_no_noise():
    design = Design(width=3)
    assert_right(design.fit(peak(np.rint(design.points) / 8), bounds=(-60, 60)), 0.005, TRUE / 64)


def test_units_do_not_matter():
    unit = np.array([1e-6, 1e3, 1])
    plain = DESIGN.fit(PEAK + NOISE)
    scaled = Design(800, width=0.4 * unit).fit(1e-9 * (PEAK + NOISE), bounds=(-4 * unit, 4 * unit))
    assert scaled.trusted and scaled.rank == 3
    assert miss(1e9 * scaled.matrix * np.outer(unit, unit), plain.matrix) < 1e-6
    assert 1e9 * scaled.signal == pytest.approx(plain.signal)


def test_few_phases_that_act_through_one_sum_may_spread_far_along_the_others():
    chirp = np.array([1, -2, 1])
    design = Design(400, width=0.7)
    design.points -= np.outer(design.points @ chirp, chirp) / 12
    values = np.cos(design.points @ chirp) + 0.02 * design.noise
    result = design.fit(values, period=TAU, bounds=None)
    assert_right(result, 0.03, np.outer(chirp, chirp))
    assert result.rank == 1


def test_an_optimum_on_the_seam_has_the_same_hessian():
    values = peak(np.sin(X)) + np.cos(X).sum(axis=1) + NOISE
    seam, middle = (
        Design(800, centre=best).fit(values, period=TAU, bounds=None) for best in (0, np.pi)
    )
    assert_right(seam, 0.02, TRUE + np.eye(3))
    assert miss(seam.matrix, middle.matrix) < 0.005


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        pytest.param(NOISE, "no curvature", id="noise"),
        pytest.param(1 + 0 * Q, "no curvature", id="constant"),
        pytest.param(X**2 @ [1, -1, -1] + NOISE, "as on a saddle", id="saddle"),
        pytest.param(X.sum(axis=1) + NOISE, "still improves beyond", id="ramp"),
        pytest.param(np.minimum(PEAK + NOISE, 0.9), "saturates", id="clipped"),
        pytest.param(np.minimum(PEAK, 0.7) + NOISE, "saturate", id="plateau"),
        pytest.param(-np.sqrt(Q) + NOISE, "comes to a point", id="cusp"),
    ],
)
def test_the_verdict_names_the_cause(values, cause):
    result = DESIGN.fit(values)
    assert not result.trusted
    assert cause in " ".join(result.warnings)


def test_the_verdict_names_a_control_that_presses_on_its_bound():
    design = Design()
    design.points[:, 0] = -np.abs(design.points[:, 0])
    values = -form(design.points - [1, 0, 0]) + 0.005 * design.noise
    result = design.fit(values, bounds=([-4, -4, -4], [0, 4, 4]))
    assert not result.trusted
    assert "on a bound of control 0," in result.warnings[0]


def test_check_shots_that_contradict_the_fit_withhold_trust():
    result = DESIGN.fit(np.where(DESIGN.stages == "check", 1 - 1.3 * (1 - PEAK), PEAK) + NOISE)
    assert not result.trusted
    assert "higher than the fit says" in result.warnings[0]


def test_a_core_that_the_noise_hides_in_heavy_tails_is_not_trusted():
    design = Design(width=1.2)
    halos = 1 / (1 + np.outer(form(design.points), [0.1, 0.5, 3, 15]))
    result = design.fit(halos.mean(axis=1) * (1 + 0.15 * design.noise), bounds=(-10, 10))
    assert not result.trusted
    assert "not quadratic" in result.warnings[0]


def test_modes_with_equal_curvature_are_known_only_together():
    result = DESIGN.fit(peak(X, np.diag([4, 4, 1])) + NOISE)
    assert list(result.mode_groups) == [0, 0, 1]
    assert result.eigenvector_error[2] < 0.05 < 0.3 < result.eigenvector_error[0]
    assert "modes 1 and 2 are too alike to tell apart" in str(result)


def test_a_top_whose_place_is_in_doubt_passes_that_on_to_the_matrix():
    design = Design(n=2)
    x, y = design.points.T
    # Along the soft y, the curvature across the ridge changes by 2.4 a unit.
    result = design.fit(-2 * x**2 * (1 + 0.6 * y) - 0.01 * y**2 + 0.01 * design.noise)
    assert result.optimum_stderr[1] > 0.2
    assert result.stderr[0, 0] == pytest.approx(2.4 * result.optimum_stderr[1], rel=0.15)


def test_pooling_cuts_the_error_and_notices_a_change():
    def run(variant, height=1.0):
        design = Design(width=1, variant=variant)
        return design.run(-height * form(design.points) + 0.3 * design.noise)

    runs = [run(variant) for variant in range(3)]
    pooled = pool(runs)
    assert_right(pooled, 0.05)
    assert pooled.evaluations == 1800
    assert pooled.error < 0.75 * pool(runs[:1]).error
    assert "differ" in pool([runs[0], run(3, height=1.5)]).warnings[-1]
    assert "left out" in pool([runs[0], (runs[1][0], runs[1][1][:20])]).warnings[-1]


@pytest.mark.parametrize("order", [1, -1])
def test_a_fault_of_any_pooled_run_withholds_trust(order):
    walled = Design(variant=1)
    walled.points[:, 0] = -np.abs(walled.points[:, 0])
    values = -form(walled.points - [0.3, 0, 0]) + 0.005 * walled.noise
    runs = [walled.run(values, bounds=([-4, -4, -4], [0, 4, 4])), DESIGN.run(NOISE - Q)]
    (fault,) = (finding for finding in pool(runs[::order]).findings if finding.fault)
    assert fault.code == "on_bound" and fault.text.startswith(f"Run {1 if order > 0 else 2} of 2")


def test_pooled_runs_hold_a_narrow_control_as_each_does_alone():
    def run(variant):
        design = Design(width=np.array([0.4, 3e-4, 0.4]), variant=variant)
        values = peak(design.points) + 0.01 * design.noise
        return design.run(values, bounds=[(-4, 4), (-1e-3, 1e-3), (-4, 4)])

    pooled = pool(runs := [run(0), run(1)])
    assert_right(pooled, 0.03, TRUE * np.outer([1, 0, 1], [1, 0, 1]))
    assert pooled.error < min(pool([one]).error for one in runs)
    assert [finding.code for finding in pooled.findings] == ["narrow_range"]


@pytest.mark.parametrize(
    ("options", "top"),
    [
        ({"bounds": [(0, 1), (-4, 4), (-4, 4)]}, 1),
        ({"bounds": [(0, 100), (None, None), (-4, 4)], "period": [None, TAU, None]}, 100),
    ],
)
def test_an_amplitude_at_its_limit_is_held_and_the_others_are_trusted(options, top):
    design = Design(width=np.array([0.1 * top, 0.4, 0.4]), centre=[top, 0, 0])
    design.points[:, 0] = top - np.abs(design.points[:, 0] - top)
    free = np.array([0, 1, 1])
    values = (design.points[:, 0] / top) ** 2 * peak(design.points * free) + 0.003 * design.noise
    result = design.fit(values, **options)
    assert_right(result, 0.03, TRUE * np.outer(free, free))
    assert result.optimum[0] == top and result.signal == pytest.approx(1, abs=0.005)
    assert [finding.code for finding in result.findings] == ["at_limit"]


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_the_result_scales_with_a_signal_of_any_size(size):
    usual, result = (DESIGN.fit(k * (PEAK + NOISE)) for k in (1, size))
    assert result.trusted and result.rank == 3
    assert miss(result.matrix / size, usual.matrix) < 1e-3
    for one in result, result.scaled():
        assert one.error == pytest.approx(usual.error, rel=0.4)


def test_a_survey_too_long_for_one_fit_is_fitted_in_parts(monkeypatch):
    whole = DESIGN.fit(PEAK + NOISE)
    monkeypatch.setattr(_report, "most_shots", lambda n: 400)
    parts = DESIGN.fit(PEAK + NOISE)
    assert 0 < miss(parts.matrix, whole.matrix) < 2 * parts.error


@pytest.mark.slow
def test_error_bars_cover_the_truth_as_often_as_they_should():
    design, true_values = Design(400), np.linalg.eigvalsh(TRUE)[::-1]
    signal = 1 / (1 + form(design.points))
    results = [design.fit(signal + 0.01 * scattered(400, variant)) for variant in range(30)]
    entries = np.array([(r.matrix - TRUE) / r.stderr for r in results])
    values = np.array([(r.eigenvalues - true_values) / r.eigenvalue_stderr for r in results])
    assert all(result.trusted for result in results)
    for scores in (entries, values):
        assert (np.abs(scores) < 2).mean() > 0.9
        assert 0.5 < scores.std() < 1.2
