"""Line scans, rasters and small designs, as a physicist takes them. All simulated."""

import numpy as np
import pytest
from scipy.signal import lfilter

from designs import miss
from focal_orch import fit_hessian
from seeds import usually

H = np.array([[4, -0.5], [-0.5, 2.4]])
SHAPES = {  # each has its top of 1 at 0, and a curvature of 1 there
    "Gaussian": lambda x: np.exp(-x * x / 2),
    "Lorentzian": lambda x: 1 / (1 + x * x / 2),
    "lopsided": lambda x: np.exp((0.3 * x - np.expm1(0.3 * x)) / 0.09),
}
gaussian = SHAPES["Gaussian"]


def codes(result):
    return {finding.code for finding in result.findings}


def counts(rng, signal, top=1e5):
    return rng.poisson(top * signal + 5) / top


def line(rng, step, count):
    return step * (np.arange(count) - count / 2 + rng.uniform(-1, 1))


def composite(rng, n=2):
    corners = 2 * np.indices([2] * n).reshape(n, -1).T - 1
    star = np.sqrt(n) * np.eye(n)
    return rng.permutation(np.vstack([corners, star, -star, np.zeros((5, n))]))


def bowl(points, matrix=H):
    return ((points @ matrix) * points).sum(axis=1) / 2


@pytest.mark.parametrize(
    ("shape", "step", "count"),
    [
        ("Gaussian", 0.45, 21),
        ("Gaussian", 0.45, 61),
        ("Lorentzian", 0.3, 61),
        ("lopsided", 0.1, 41),
    ],
)
@usually
def test_one_pass_fixes_the_optimum_and_says_what_it_assumed(rng, shape, step, count):
    x = line(rng, step, count)[:: rng.choice([-1, 1])]
    result = fit_hessian(x, counts(rng, SHAPES[shape](x)))
    assert result.trusted and codes(result) == {"one_way"}
    assert abs(result.optimum[0]) < 4 * result.optimum_stderr[0] < 0.05
    assert abs(result.matrix[0, 0] - 1) < min(0.15, 2.5 * result.error)


@usually
def test_fine_steps_on_a_dip_between_coarse_ones_find_it(rng):
    x = np.concatenate([np.arange(-12, -3), line(rng, 0.37, 19), np.arange(4, 13)])
    result = fit_hessian(750 + 4 * x, 1 - 0.8 * counts(rng, gaussian(x), 1e6), maximize=False)
    assert result.trusted and result.optimum[0] == pytest.approx(750, abs=0.05)
    assert (result.signal, result.matrix[0, 0]) == pytest.approx((0.2, 0.05), rel=0.1)


@usually
def test_a_peak_narrower_than_the_steps_is_found_and_gets_the_advice_to_scan_finely(rng):
    x = line(rng, 1.3, 61)
    result = fit_hessian(x, counts(rng, gaussian(x), 2000))
    assert codes(result) == {"sharp_top", "one_way"}
    assert abs(result.optimum[0]) < 0.2 and result.signal == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("count", [31, 101])
@pytest.mark.parametrize(
    "shape",
    [
        pytest.param(lambda x: np.exp(-(x**6)), id="flat"),
        pytest.param(lambda x: np.clip(1.5 - abs(x), 0, 1), id="trapezium"),
        pytest.param(lambda x: 1 / (1 + np.exp(12 * (abs(x) - 1))), id="slit"),
        pytest.param(lambda x: np.maximum(1 - abs(x) / 2, 0), id="triangle"),
        pytest.param(lambda x: 2 ** -abs(x), id="cusp"),
    ],
)
@usually
def test_a_flat_or_pointed_top_is_found_but_not_trusted(rng, shape, count):
    x = line(rng, 8 / count, count)
    result = fit_hessian(x, counts(rng, shape(x)))
    assert not result.trusted
    assert abs(result.optimum[0]) < 0.2 and result.signal == pytest.approx(1, abs=0.15)


@usually
def test_noise_is_no_peak(rng):
    assert not fit_hessian(np.arange(41), rng.standard_normal(41)).trusted


@usually
def test_scans_that_can_tell_a_slow_detector_still_allow_for_it(rng):
    x = np.concatenate([x := line(rng, 0.15, 41), x[::-1]])
    back, shuffled = (
        fit_hessian(order, lfilter([0.7], [1, -0.3], gaussian(order)) + rng.normal(0, 0.003, 82))
        for order in (x, rng.permutation(x))
    )
    assert "slow_detector" in codes(shuffled) and "one_way" not in codes(back) | codes(shuffled)
    assert back.trusted and abs(back.optimum[0]) < 0.02
    assert shuffled.trusted and shuffled.matrix[0, 0] == pytest.approx(1, abs=0.1)


@usually
def test_a_raster_that_always_crosses_the_peak_one_way_fixes_the_optimum(rng):
    points = np.stack(np.meshgrid(line(rng, 0.3, 21), line(rng, 0.3, 21)), -1).reshape(-1, 2)
    result = fit_hessian(points, counts(rng, np.exp(-bowl(points))))
    assert result.trusted and "one_way" in codes(result) and miss(result.matrix, H) < 0.1
    assert np.abs(result.optimum).max() < 0.06 and result.optimum_stderr.max() < 0.05


@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_central_composite_design_gets_the_least_squares_parabola(rng, n):
    points, (i, j) = composite(rng, n), np.triu_indices(n)
    values = 60 - bowl(points - 0.2, np.eye(n) + 0.5) + rng.normal(0, 0.02, len(points))
    columns = np.column_stack([points[:, i] * points[:, j], points, np.ones(len(points))])
    half = np.zeros((n, n))
    half[i, j] = -np.linalg.lstsq(columns, values, rcond=None)[0][: len(i)]
    result = fit_hessian(points, values)
    assert result.trusted and codes(result) == {"parabola"}
    assert result.matrix == pytest.approx(half + half.T)
    assert result.optimum == pytest.approx(0.2, abs=0.1)


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_a_parabolas_errors_scale_with_a_signal_of_any_size(rng, size):
    points = composite(rng)
    values = 60 - bowl(points) + rng.normal(0, 0.02, len(points))
    usual, result = (fit_hessian(points, k * values) for k in (1, size))
    assert result.trusted and codes(result) == {"parabola"}
    assert result.stderr / size == pytest.approx(usual.stderr)


def test_a_design_on_a_saddle_or_far_down_a_peak_is_not_trusted(rng):
    points = composite(rng)
    noise = rng.normal(0, 0.003, len(points))
    assert "saddle" in codes(fit_hessian(points, 60 + points**2 @ [1, -2] + noise))
    assert not fit_hessian(points, np.exp(-bowl(points) / 2) + noise).trusted


@pytest.mark.parametrize("signal", [np.exp, np.sign, np.negative, np.abs])
def test_a_scan_with_no_top_claims_none_far_beyond_its_readings(rng, signal):
    x = line(rng, 0.2, 21)
    values = signal(x) + rng.normal(0, 0.02, len(x))
    result = fit_hessian(x, values)
    assert not result.trusted and result.signal <= values.max() + np.ptp(values) / 2
