from dataclasses import replace

import numpy as np
import pytest

from designs import Design, peak
from focal_orch.hessian._coordinates import Coordinates, carried

DESIGN = Design()
RESULT = DESIGN.fit(peak(DESIGN.points - 0.1) + 0.005 * DESIGN.noise)


@pytest.mark.parametrize("controls", [3, 5])
def test_a_move_costs_the_same_with_the_same_error_on_both_sides_of_any_map(controls, rng):
    matrix, origin, step = rng.normal(size=(controls, 3)), rng.normal(size=controls), np.ones(3)
    way = Coordinates(matrix, origin)
    result, move = carried(RESULT, way, np.inf), matrix @ step
    np.testing.assert_allclose(result.optimum, origin + matrix @ RESULT.optimum)
    np.testing.assert_allclose(way.points(result.optimum), RESULT.optimum, atol=1e-9)
    assert move @ result.matrix @ move == pytest.approx(step @ RESULT.matrix @ step)
    np.testing.assert_allclose(
        result._matrix_errors @ move @ move, RESULT._matrix_errors @ step @ step, atol=1e-9
    )
    np.testing.assert_allclose(
        result._gradient_errors @ move, RESULT._gradient_errors @ step, atol=1e-9
    )
    vectors, size = result.eigenvectors, np.abs(result.matrix).max()
    np.testing.assert_allclose(
        vectors * result.eigenvalues @ vectors.T, result.matrix, atol=1e-9 * size
    )
    assert np.isinf(result.eigenvalue_stderr).tolist() == [False] * 3 + [True] * (controls - 3)


def test_held_controls_pass_exactly_and_keep_their_gaps_to_themselves():
    way = Coordinates.holding(np.array([False, True, False, False]), np.full(4, 0.1))
    np.testing.assert_array_equal(
        way.settings(np.array([np.nan, 1 / 3, 2])), [np.nan, 0.1, 1 / 3, 2]
    )
    np.testing.assert_array_equal(way.points(np.array([1, np.nan, 1 / 3, 2])), [1, 1 / 3, 2])
    result = carried(replace(RESULT, optimum_stderr=np.array([1, np.inf, 2])), way)
    assert result.optimum_stderr.tolist() == [1, 0, np.inf, 2]
    np.testing.assert_allclose(result.eigenvalues, [*RESULT.eigenvalues, 0])
    assert result.eigenvectors[:, -1].tolist() == [0, 1, 0, 0]
    assert not (result.matrix[1].any() or result.stderr[1].any())
