"""Shots that someone else chose, on simulated peaks."""

import re
import warnings

import numpy as np
import pytest

from designs import evenly, scattered
from focal_orch import fit_hessian
from seeds import fresh, usually

H = np.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 0.7]])
TOP = np.array([0.1, -0.15, 0.2])
NAMES = ["x", "y", "z"]


def peak(points, noise=0.01):
    steps = np.atleast_2d(points) - TOP
    signal = np.exp(-np.einsum("ij,jk,ik->i", steps, H, steps) / 2)
    return signal + noise * scattered(len(steps))


def grid(half=1.2, count=7):
    return half * (2 * np.indices([count] * 3).reshape(3, -1).T / (count - 1) - 1)


def scatter(count=300):
    return 1.3 * (2 * evenly(count, 3) - 1)


def miss(matrix, truth=H):
    return np.linalg.norm(matrix - truth) / np.linalg.norm(truth)


def said(result):
    text = " ".join(result.warnings)
    assert not re.search(r"(?i)budget|extend|survey|climb|max_drop", text)
    return text


def test_a_grid_gives_the_hessian_and_says_what_its_order_may_hide():
    result = fit_hessian(grid(), peak(grid()), names=NAMES, units={"y": "fs"})
    assert result.trusted and miss(result.matrix) < min(0.1, 2.5 * result.error)
    assert (np.abs(result.optimum - TOP) < 3 * result.optimum_stderr).all()
    assert (result.names, result.units, result.evaluations) == (
        ("x", "y", "z"),
        ("", "fs", ""),
        343,
    )
    assert "in order along x" in said(result)


@usually
def test_another_optimisers_trace_gives_the_hessian(rng):
    with warnings.catch_warnings(action="ignore"):
        cma = pytest.importorskip("cma")
    search = cma.CMAEvolutionStrategy([1.0, -1.0, 0.8], 0.5, {"seed": 1 + fresh(), "verbose": -9})
    points, values = [], []
    while len(points) < 600:
        points += (asked := search.ask())
        values += (told := list(rng.normal(-peak(asked, 0), 0.01)))
        search.tell(asked, told)
    result = fit_hessian(points[:600], values[:600], maximize=False)
    assert result.trusted and miss(result.matrix) < 0.1


def test_a_drift_that_passes_for_curvature_is_within_the_errors():
    points = grid(0.5)
    bow = 0.04 * (np.sin(np.linspace(0, np.pi, len(points))) - 2 / np.pi)
    ordered = fit_hessian(points, peak(points) * (1 + bow))
    assert 0.1 < ordered.matrix[0, 0] - H[0, 0] < 2.5 * ordered.stderr[0, 0]
    points = points[np.argsort(scattered(len(points), 1))]
    shuffled = fit_hessian(points, peak(points) * (1 + bow))
    assert shuffled.stderr[0, 0] < 0.6 * ordered.stderr[0, 0]
    assert "in order" not in said(shuffled)


def test_the_answer_does_not_depend_on_the_units():
    scales, values = np.array([1e-9, 1, 1e4]), peak(scatter())
    result = fit_hessian((scatter() + 50) * scales, 1e-6 * values)
    assert result.trusted and miss(1e6 * result.matrix * np.outer(scales, scales)) < 0.1


def test_a_peak_across_the_seam_of_a_period_is_in_one_piece():
    result = fit_hessian(scatter() % 6, peak(scatter()), period=6)
    assert result.trusted and miss(result.matrix) < 0.1


def test_bad_shots_and_an_overload_are_left_out():
    points, values = scatter(), peak(scatter())
    points[0, 1], values[5], values[9], values[20] = np.nan, np.inf, np.nan, 9.9e37
    result = fit_hessian(points, values)
    assert result.trusted and miss(result.matrix) < 0.1
    assert "3 of 300 shots" in said(result)


def test_a_control_that_never_moved_is_unmeasured():
    points = scatter()
    points[:, 1] = TOP[1]
    result = fit_hessian(points, peak(points), names=NAMES)
    assert not result.trusted and "along y is unmeasured" in said(result)
    assert miss(result.matrix[::2, ::2], H[::2, ::2]) < 0.1
    assert np.isinf(result.stderr[1]).all() and np.isfinite(result.stderr[::2, ::2]).all()
    assert (result.rank, result.optimum[1], result.optimum_stderr[1]) == (2, TOP[1], np.inf)
    assert "unmeasured" in str(result)


def test_a_line_scan_measures_its_own_direction_alone():
    way = np.array([2, 1, 2]) / 3
    points = np.round(TOP + np.linspace(-1.5, 1.5, 101)[:, None] * way, 4)
    result = fit_hessian(points, peak(points, 0.003))
    assert not result.trusted and "2 directions unmeasured" in said(result)
    assert result.eigenvalues[0] == pytest.approx(way @ H @ way, rel=0.1)
    assert result.eigenvectors[:, 0] == pytest.approx(way, abs=1e-3)
    assert np.isinf(result.eigenvalue_stderr[1:]).all()


def test_scans_of_one_control_at_a_time_leave_the_couplings_unmeasured():
    points = TOP + np.vstack([np.linspace(-1.5, 1.5, 41)[:, None] * axis for axis in np.eye(3)])
    result = fit_hessian(points, peak(points, 0.003), names=NAMES)
    assert not result.trusted and "Couplings among x, y and z are unmeasured" in said(result)
    assert result.matrix == pytest.approx(np.diag(np.diag(H)), rel=0.2)
    assert (np.isinf(result.stderr) == ~np.eye(3, dtype=bool)).all()


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (np.tile(grid(1, 2), (5, 1)), "along x, y and z is unmeasured"),
        (grid(2, 3), "too few levels"),
        (grid(0.05), "changes too little over them"),
        (scatter() + np.array([2, 0, 0]), "range of x|beyond the scanned"),
        (scatter(10), "10 good shots"),
    ],
)
def test_a_poor_scan_is_not_trusted_and_gets_its_cause(points, cause):
    result = fit_hessian(points, peak(points), names=NAMES)
    assert not result.trusted and re.search(cause, said(result))


def test_a_dip_is_not_taken_for_a_peak():
    result = fit_hessian(scatter(), -peak(scatter()))
    assert not result.trusted and "maximize" in said(result)


@pytest.mark.parametrize(
    ("points", "values", "keywords", "message"),
    [
        (np.zeros((3, 40)), np.zeros(40), {}, r"\(3, 40\) and \(40,\)"),
        ([[1, 2], [3]], [1, 2], {}, "rows of equal length"),
        ([1, 2], [1j, 2], {}, "real numbers"),
        ([1, 2], [np.nan, np.nan], {}, "no shot has a finite value"),
        (np.eye(2), [1, 2], {"names": ["a"]}, "each of 2 controls"),
        (np.eye(2), [1, 2], {"names": ["a", "b"], "units": {"c": "m"}}, "controls are a, b"),
        (np.eye(2), [1, 2], {"period": -1}, "positive"),
    ],
)
def test_bad_input_is_refused(points, values, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_hessian(points, values, **keywords)


def test_the_higher_of_two_peaks_is_fitted():
    points = 5 * (np.indices([31, 31]).reshape(2, -1).T / 15 - 1)
    values = 0.01 * scattered(len(points))
    for height, place in (1, 2), (0.8, -2.5):
        values += height * np.exp(-np.square(points - place).sum(axis=1) / 2)
    result = fit_hessian(points, values)
    assert result.trusted and miss(result.matrix, np.eye(2)) < 0.1


def test_a_grid_that_reaches_far_down_the_flanks_gives_the_hessian():
    result = fit_hessian(grid(1.9), peak(grid(1.9)))
    assert result.trusted and miss(result.matrix) < 0.1 and result.link == "like a Gaussian"


def test_a_saturated_scan_and_a_cusp_are_not_trusted():
    clipped = fit_hessian(grid(1.5), np.minimum(peak(grid(1.5)), 0.8))
    assert not clipped.trusted and "saturates" in said(clipped)
    cusp = np.exp(-np.linalg.norm(scatter() - TOP, axis=1)) + 0.003 * np.sin(np.arange(300) ** 2)
    pointed = fit_hessian(scatter(), cusp)
    assert not pointed.trusted and "to a point" in said(pointed)
