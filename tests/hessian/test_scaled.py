from dataclasses import replace

import numpy as np
import pytest
from bluesky import RunEngine
from ophyd import SoftPositioner
from ophyd.sim import det

from designs import Design, peak
from focal_orch import learn_hessian
from focal_orch.hessian import compare, expected_loss, tolerances
from focal_orch.hessian._dataset import to_mapping
from focal_orch.hessian._modes import modes_of
from focal_orch.plans import reoptimise

NAMES = ("gap", "angle", "delay")
BEST, WIDTHS = np.array([80.0, 12.4, 35.0]), np.array([2.0, 0.25, 120.0])  # mm, deg and fs
COUPLINGS = np.array([[1, 0, -0.5], [0, 1, 0], [-0.5, 0, 1]])


def bench(delay="fs", variant=0, couplings=COUPLINGS):
    size = np.array([1, 1, {"fs": 1, "ps": 1000}[delay]])
    design = Design(400, width=0.7 * WIDTHS / size, centre=BEST / size, variant=variant)
    signal = 2 * peak((design.points * size - BEST) / WIDTHS, couplings) + 0.02 * design.noise
    bounds = tuple((BEST + side * 4 * WIDTHS) / size for side in (-1, 1))
    return design.fit(signal, bounds=bounds, names=NAMES, units=("mm", "deg", delay))


def stored(result):
    return replace(result, _matrix_errors=None, _gradient_errors=None)


def row(text, name):
    return next(line.split() for line in str(text).splitlines() if line.split()[:1] == [name])


@pytest.fixture(scope="module")
def in_fs():
    return bench()


@pytest.fixture(scope="module")
def in_ps():
    return bench("ps", variant=1)


@pytest.mark.parametrize("copy", [replace, stored])
def test_the_scaled_spectrum_is_the_same_in_fs_and_in_ps(in_fs, in_ps, copy):
    assert np.abs(in_fs.eigenvectors[2]).argmax() == 2
    assert np.abs(in_ps.eigenvectors[2]).argmax() == 0
    a, b = copy(in_fs).scaled(), copy(in_ps).scaled()
    errors = np.hypot(a.eigenvalue_stderr, b.eigenvalue_stderr)
    assert np.all(np.abs(a.eigenvalues - b.eigenvalues) < 2.5 * errors) and errors.max() < 0.1
    assert np.abs(a.eigenvectors.T @ b.eigenvectors) == pytest.approx(np.eye(3), abs=0.15)
    for found in a, b:
        assert np.diag(found.matrix) == pytest.approx(1)
        assert np.all(np.abs(found.eigenvalues - [1.5, 1, 0.5]) < 3 * found.eigenvalue_stderr)


def test_a_stored_copy_errs_on_the_side_of_caution(in_fs):
    whole, copy = in_fs.scaled(), stored(in_fs).scaled()
    np.testing.assert_array_equal(copy.stderr, whole.stderr)
    ratios = copy.eigenvalue_stderr / whole.eigenvalue_stderr
    assert 0.8 < ratios.min() <= ratios.max() < 2.5
    assert list(copy.mode_groups) == list(whole.mode_groups) == [0, 1, 2]


def test_scales_of_ones_own_are_a_change_of_units(in_fs):
    found = in_fs.scaled({"delay": 1000})
    assert found.optimum == pytest.approx(in_fs.optimum / [1, 1, 1000])
    assert found.optimum_stderr == pytest.approx(in_fs.optimum_stderr / [1, 1, 1000])
    assert found.matrix[2] == pytest.approx(in_fs.matrix[2] * [1e3, 1e3, 1e6])
    assert expected_loss(found, {"delay": 0.01}) == pytest.approx(expected_loss(in_fs, [0, 0, 10]))
    assert found.scaled().matrix == pytest.approx(in_fs.scaled().matrix)
    assert found.scaled().scales == pytest.approx(in_fs.scaled().scales)
    with pytest.raises(ValueError, match="different scales"):
        compare(in_fs, found)


def test_no_device_is_driven_from_a_scaled_result(in_fs):
    motors = [SoftPositioner(name=name, init_pos=1) for name in NAMES]
    with pytest.raises(ValueError, match="not in the devices' units"):
        RunEngine()(reoptimise(in_fs.scaled(), [det], motors))
    assert [motor.position for motor in motors] == [1, 1, 1]


@pytest.mark.parametrize("scales", [0, [1, -1, 1], [1, 2], np.inf, "wide", {"dealy": 2}])
def test_senseless_scales_are_refused(in_fs, scales):
    with pytest.raises(ValueError, match=r"positive number|each of 3 controls|gap, angle, delay"):
        in_fs.scaled(scales)


@pytest.mark.parametrize(("idle", "spectrum"), [(1, [1.5, 0.5, 0]), (2, [1, 1, 0])])
def test_a_control_that_does_nothing_stays_small_and_says_so(idle, spectrum):
    acts = np.arange(3) != idle
    result = bench(couplings=COUPLINGS * np.outer(acts, acts))
    found = result.scaled()
    assert np.abs(found.matrix[idle]).max() < 0.1
    assert found.eigenvalues == pytest.approx(spectrum, abs=0.1)
    assert " ".join(row(result, NAMES[idle])[3:]) == "(no curvature measured)"


@pytest.mark.parametrize(("stderr", "remark"), [(0, "(held)"), (np.inf, "measured)")])
def test_a_control_that_never_moved_leaves_the_others_as_they_are(in_fs, stderr, remark):
    moved = np.outer([1, 0, 1], [1, 0, 1])
    matrix, draws = in_fs.matrix * moved, in_fs._matrix_errors * moved
    errors = np.where(moved, in_fs.stderr, stderr)
    changed = modes_of(matrix, draws) | {"matrix": matrix, "stderr": errors, "rank": 2}
    whole = replace(in_fs, **changed, _matrix_errors=draws)
    for result in whole, stored(whole):
        found = result.scaled()
        assert found.eigenvalues == pytest.approx([1.5, 0.5, 0], abs=0.1)
        assert found.eigenvalue_stderr == pytest.approx([0, 0, stderr], abs=0.1)
        assert row(result, "angle")[-1] == row(result, "3")[-1] == remark
        assert row(result, "gap") == row(in_fs, "gap")


def test_a_covariance_and_a_survey_too_short_to_fit_are_scaled_too():
    def learn(**options):
        options |= {"names": NAMES, "units": ("mm", "deg", "fs"), "sigma0": WIDTHS / 2}
        return learn_hessian(lambda x: peak((x - BEST) / WIDTHS, COUPLINGS), BEST, **options)

    result = learn(survey=0, evaluations=150)
    found = result.scaled()
    assert np.diag(found.matrix) == pytest.approx(1) and found.eigenvalue_stderr is None
    assert row(result, "delay")[2:] == ["fs"]
    nothing = learn(survey=1, evaluations=8)
    assert not nothing.scaled().matrix.any() and str(nothing).count("no curvature measured") == 3


def test_the_printout_is_in_the_labs_terms_and_leads_with_the_scaled_modes(in_fs):
    for i, name in enumerate(NAMES):
        _, best, error, unit, tolerance = row(in_fs, name)
        assert abs(float(best) - BEST[i]) < 4 * float(error) and unit == in_fs.units[i]
        assert float(error) == pytest.approx(in_fs.optimum_stderr[i], rel=0.06)
        assert float(tolerance) == pytest.approx(WIDTHS[i] * np.sqrt(0.02), rel=0.05)
    (coupling,) = (line.split() for line in str(in_fs).splitlines() if " and delay" in line)
    assert coupling[0] == "gap" and float(coupling[3]) == pytest.approx(-0.5, abs=0.05)
    assert float(row(in_fs, "1")[1]) == pytest.approx(1.5, abs=0.1)
    assert {"gap", "delay"} < set(row(in_fs, "1")) and str(in_fs).isascii()
    alike = replace(in_fs, units=("mm",) * 3)
    assert float(row(alike, "1")[1]) == pytest.approx(in_fs.eigenvalues[0], rel=0.01)
    assert "per mm squared" in str(alike)


@pytest.mark.parametrize("shift", [-2, 1e6])
def test_a_signal_near_zero_or_on_an_offset_has_tolerances_for_a_stated_loss(in_fs, shift):
    result = replace(in_fs, signal=in_fs.signal + shift, measured=in_fs.measured + shift)
    assert "costs 0.1 of signal" in str(result)
    assert float(row(result, "gap")[4]) == pytest.approx(WIDTHS[0] * np.sqrt(0.1), rel=0.05)


def test_names_stay_text(in_fs):
    result = replace(in_fs, names=("<b>", "\x1b[2J", "c"))
    assert "\x1b" not in str(result) and "&lt;b&gt; and c" in result._repr_html_()


def test_tolerances_and_comparisons_name_the_controls(in_fs, in_ps):
    allowed = tolerances(in_fs, 0.02)
    assert float(row(allowed, "delay")[1]) == pytest.approx(allowed.controls[2, 0], rel=0.01)
    assert row(allowed, "delay")[2] == "fs" and "RMS" not in str(allowed)
    comparison = compare(in_fs, replace(in_fs, optimum=in_fs.optimum + np.array([0, 0, 20])))
    assert float(row(comparison, "delay")[1]) == 20 and row(comparison, "delay")[-1] == "fs"
    assert comparison.move_stderr == pytest.approx(np.sqrt(2) * in_fs.optimum_stderr)
    assert any("units differ" in warning for warning in compare(in_fs, in_ps).warnings)


def test_other_programs_get_the_names_and_the_scaled_modes(in_fs):
    data, mapping = in_fs.to_xarray(), to_mapping(in_fs)
    assert tuple(data.matrix.control_name_2.values) == mapping["names"] == NAMES
    assert data.optimum.sel(control=2).control_unit == "fs"
    for values in data.scaled_eigenvalues, mapping["scaled"]["eigenvalues"]:
        np.testing.assert_array_equal(values, in_fs.scaled().eigenvalues)
