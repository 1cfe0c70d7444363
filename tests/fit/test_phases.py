"""A cloud of phases holds together, wherever the seam and its last shot lie."""

import numpy as np
import pytest

from designs import Design, assert_right, peak
from focal_orch._shots import HOME
from focal_orch.search._resolve import resolve

TAU = 2 * np.pi


@pytest.mark.parametrize("centre", [0, 1, np.pi, 6])
def test_the_middle_of_phases_is_not_led_off_by_the_first_of_them(centre):
    space = resolve([0, 0], 100, {"period": [TAU, 0]}).space
    steps = np.array([2, -2, 1.5, -1.5, 0.3, -0.3, 0])
    middle = space.middle(space.confine(centre + np.c_[steps, 5 * steps]))
    np.testing.assert_allclose(space.steps(middle, centre), 0, atol=1e-9)


def homed_in(last):
    design = Design(centre=0.2)
    design.points[-1] = design.centre + last
    values = peak(design.points - design.centre) + 0.005 * design.noise
    homing = {"stages": np.full_like(design.stages, HOME)}
    return design.fit(values, homing, bounds=None, period=TAU, survey=None)


@pytest.mark.parametrize("last", [2.9, -2.9])
def test_shots_that_homed_in_all_count_wherever_the_last_one_fell(last):
    result, usual = homed_in(last), homed_in(0)
    assert_right(result, 0.03)
    assert len(result.predicted) > 0.9 * len(usual.predicted)
    assert result.error < 1.2 * usual.error
