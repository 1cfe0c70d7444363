from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from designs import Design
from focal_orch import learn_hessian
from focal_orch.hessian import compare
from focal_orch.hessian._compare import _unwound
from focal_orch.physics import SHG, Rubidium
from seeds import fresh, usually


def survey(variant, centre=(0, 0, 0), curvatures=(4, 1), degrees=0, size=1):
    """Of a peak in which the last control does nothing."""
    design = Design(400, width=[0.4, 0.7, 1], centre=centre, variant=variant)
    z = (design.points - centre) @ [1, 1j, 0] * np.exp(-1j * np.radians(degrees))
    signal = np.exp(-np.dot(curvatures, [z.real**2, z.imag**2]) / 2)
    return design.fit(size * (signal + 0.01 * design.noise), bounds=(-6, 6))


@pytest.fixture(scope="module")
def first():
    return survey(0)


def test_a_move_along_a_flat_direction_is_no_change(first):
    later = survey(1, centre=(0, 0, 1))
    later = replace(later, optimum=np.append(later.optimum[:2], first.optimum[2] + 1))
    comparison = compare(first, later)
    assert comparison.changed == ()
    assert repr(comparison).startswith("They agree")


def test_a_moved_optimum_is_found_and_sized(first):
    comparison = compare(first, survey(2, centre=(0.05, 0, 0)))
    assert comparison.changed == ("optimum",)
    assert np.all(np.abs(comparison.shifts - [0.05, 0]) < 3 * comparison.shift_stderr)
    assert comparison.loss == pytest.approx(4 * 0.05**2 / 2, rel=0.25)
    words = " ".join(repr(comparison).split())
    assert "The best setting: CHANGED" in words and "The curvatures: same" in words
    assert "earlier optimum loses" in words


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_a_signal_of_any_size_is_compared_alike(size):
    found = compare(survey(0, size=size), survey(3, (0.05, 0, 0), (4, 1.5), size=size))
    assert found.changed == ("optimum", "spectrum")
    assert found.loss / size == pytest.approx(4 * 0.05**2 / 2, rel=0.25)
    assert found.eigenvalues / size == pytest.approx([4, 1.25], rel=0.15)
    assert found.eigenvalue_changes / size == pytest.approx([0, 0.5], abs=0.2)
    assert np.all((found.change_stderr > 0.01 * size) & (found.change_stderr < 0.5 * size))


def test_a_changed_eigenvalue_is_found_and_sized(first):
    comparison = compare(first, survey(3, curvatures=(4, 1.5)))
    assert comparison.changed == ("spectrum",)
    assert np.all(np.abs(comparison.eigenvalue_changes - [0, 0.5]) < 3 * comparison.change_stderr)


def test_turned_modes_are_found_and_sized(first):
    comparison = compare(first, survey(4, degrees=10))
    assert comparison.changed == ("subspace",)
    # The two modes turn within their plane, so that stays where it was.
    assert np.all(np.abs(comparison.angles - [10, 0]) < 3 * comparison.angle_noise)
    assert comparison.angle_noise.max() < 2


def test_equal_eigenvalues_have_no_axes_to_turn():
    comparison = compare(survey(5, curvatures=(2, 2)), survey(6, curvatures=(2, 2)))
    assert comparison.changed == () and comparison.angle_noise[0] > 10


def test_an_untrusted_result_is_named(first):
    doubtful = replace(survey(1), trusted=False, warnings=("It is flat.",))
    assert "later result is not trusted" in repr(compare(first, doubtful))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "covariance"}, "no scale"),
        ({"maximize": False}, "minimum"),
        ({"period": np.ones(3)}, "periods"),
        ({"matrix": np.eye(2)}, "3 controls, and the other 2"),
    ],
)
def test_unlike_results_are_refused(first, changes, message):
    with pytest.raises(ValueError, match=message):
        compare(first, replace(first, **changes))


@pytest.mark.parametrize("modes", [0, 4, 1.5, True])
def test_a_bad_number_of_modes_is_refused(first, modes):
    with pytest.raises(ValueError, match="from 1 to 3"):
        compare(first, first, modes=modes)


SHG_TOP = SHG(20).hessian(np.zeros(20))


@settings(max_examples=30)
@given(st.floats(-10, 10), st.floats(-3, 3))
def test_a_wrapped_ramp_of_phase_costs_nothing(offset, slope):
    ramp = (offset + slope * np.arange(20)) % (2 * np.pi)
    move = _unwound(ramp, SHG_TOP, np.full(20, 2 * np.pi))
    assert np.exp(1j * move) == pytest.approx(np.exp(1j * ramp))
    assert move @ SHG_TOP @ move < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("landscape", [SHG, Rubidium])
@usually
def test_two_surveys_agree_and_a_small_knock_is_found(landscape):
    def learn(f, start, **options):
        return learn_hessian(f, start, **{"evaluations": 1000, "period": 2 * np.pi} | options)

    atom, knock = landscape(8, noise=0.01, seed=fresh()), 0.1 * np.cos(np.arange(8) ** 2)
    top = learn(atom, np.zeros(8), evaluations=2000).optimum
    first, second = (learn(atom, top, survey=1) for _ in range(2))
    assert not compare(first, second).changed
    assert atom.signal(top) - atom.signal(top + knock) < 0.02
    found = compare(second, learn(lambda x: atom(x + knock), top, survey=1))
    # A survey may wander along the flat directions, and then the comparison must own up.
    assert "optimum" in found.changed or "far apart" in " ".join(found.warnings)
