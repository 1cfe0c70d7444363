"""Drift goes by the clock."""

import numpy as np
import pytest

from designs import Design, assert_right, miss, peak
from focal_orch._shots import timeline

DESIGN = Design(400)
SIGNAL, NOISE = peak(DESIGN.points), 0.002 * DESIGN.noise


@pytest.mark.parametrize(
    ("times", "expected", "waits"),
    [
        pytest.param([np.nan] * 4, [0, 1, 2, 3], [0, 0, 0, 0], id="no clock"),
        pytest.param([0, 0.002, 0.9, 0.903], [0, 1, 2, 3], [0, 0, 0, 0], id="too quick"),
        pytest.param([0, 0.002, 60, 60.003], [0, 1, 2, 3], [0, 0, 1, 1], id="quick, with a pause"),
        pytest.param([5, 6, 9, 19], [0, 1, 4, 14], [0, 0, 0, 0], id="slow motors"),
        pytest.param([0, 2, 4, 4e4], [0, 2, 4, 6], [0, 0, 0, 1], id="a night"),
        pytest.param([0, 2, -3600, -3598], [0, 2, 4, 6], [0, 0, 1, 1], id="a clock set back"),
    ],
)
def test_the_timeline(times, expected, waits):
    np.testing.assert_array_equal(timeline(np.array(times, float)), [expected, waits])


def test_a_source_that_changes_during_a_pause_is_allowed_for():
    after = DESIGN.time >= 230
    values = SIGNAL * np.where(after, 0.9, 1.1) + NOISE
    timed, blind = (
        DESIGN.fit(values, columns) for columns in ({"times": DESIGN.time + 900.0 * after}, {})
    )
    assert_right(timed, 0.03)
    assert np.std(timed.measured - timed.predicted) < 0.003
    assert np.std(blind.measured - blind.predicted) > 0.006


def test_a_steady_drift_is_followed_through_moves_of_uneven_length():
    times = np.cumsum(np.where(DESIGN.time // 20 % 3, 1.0, 15.0))
    values = SIGNAL + 0.3 * times / times[-1] + NOISE
    timed, blind = (DESIGN.fit(values, columns) for columns in ({"times": times}, {}))
    assert_right(timed, 0.02)
    assert np.std(timed.measured - timed.predicted) < 0.003
    assert np.std(blind.measured - blind.predicted) > 0.006
    assert miss(timed.matrix) < miss(blind.matrix)
