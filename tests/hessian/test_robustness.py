from dataclasses import replace

import numpy as np
import pytest

from designs import Design, normals, scattered
from focal_orch import learn_hessian
from focal_orch.hessian import expected_loss, tolerances

# The last control does nothing.
TRUTH = np.array([[4.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 0.0]])


def peak(points):
    return np.exp(-((points @ TRUTH) * points).sum(axis=-1) / 2)


def learn(variant=0):
    design = Design(400, width=[0.4, 0.7, 1])
    return design.fit(peak(design.points) + 0.01 * scattered(400, variant), bounds=(-6, 6))


@pytest.fixture(scope="module")
def result():
    return learn()


@pytest.mark.parametrize(
    "noise", [0.05, [0.02, 0.08, 0.3], [[0.002, -0.002, 0], [-0.002, 0.003, 0], [0, 0, 0]]]
)
def test_the_expected_loss_is_what_jitter_costs(result, noise):
    covariance = noise if np.ndim(noise) == 2 else np.eye(3) * np.square(noise)
    jitter = normals(8192, 3) @ np.linalg.cholesky(covariance + 1e-15 * np.eye(3)).T
    loss, stderr = expected_loss(result, noise)
    assert abs(loss - (1 - peak(jitter).mean())) < 3 * stderr
    assert stderr < 0.3 * loss


def test_an_error_of_one_tolerance_costs_the_allowed_loss(result):
    found = tolerances(result, 0.01)
    steps = [found.controls[i, 0] * np.eye(3)[i] for i in range(2)]
    steps += [found.modes[i, 0] * result.eigenvectors[:, i] for i in range(2)]
    assert 1 - peak(np.array(steps)) == pytest.approx(0.01, rel=0.1)
    assert expected_loss(result, found.jitter[0])[0] == pytest.approx(0.01)
    for best, low, high in (*found.controls[:2], *found.modes[:2], found.jitter):
        assert 0.8 * best < low < best < high < 1.2 * best
    assert "control 0" in repr(found).splitlines()[2]


def test_a_control_that_does_nothing_has_only_a_lower_limit(result):
    found = tolerances(result, 0.01)
    assert found.controls[2, 2] == found.modes[2, 2] == np.inf
    assert 3 * found.controls[:2, 2].max() < found.controls[2, 1] < np.inf


def test_a_periodic_control_cannot_err_by_more_than_half_a_turn(result):
    found = tolerances(replace(result, period=np.full(3, 0.2)), 0.01)
    assert found.controls[0, 0] < 0.1 and found.controls[1, 0] == np.inf


@pytest.mark.slow
def test_the_error_bars_cover_the_truth():
    found = [expected_loss(learn(variant), 0.05) for variant in range(12)]
    scores = [(loss - 0.05**2 * np.trace(TRUTH) / 2) / stderr for loss, stderr in found]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.parametrize("noise", [-1, np.nan, [1, 2], "a", np.ones((3, 2)), -np.eye(3), np.tri(3)])
def test_bad_noise_is_refused(result, noise):
    with pytest.raises(ValueError, match=r"noise must|covariance matrix must"):
        expected_loss(result, noise)


@pytest.mark.parametrize("loss", [0, -1, np.inf, np.nan, "1%", True])
def test_a_bad_loss_is_refused(result, loss):
    with pytest.raises(ValueError, match="loss must"):
        tolerances(result, loss)


@pytest.mark.parametrize("function", [expected_loss, tolerances])
def test_results_without_a_scale_or_errors_are_refused(result, function):
    with pytest.raises(ValueError, match="no scale"):
        function(learn_hessian(peak, np.zeros(3), evaluations=50, survey=0), 0.1)
    with pytest.raises(ValueError, match="too few shots"):
        function(learn_hessian(peak, np.zeros(3), evaluations=10, survey=1), 0.1)
    with pytest.raises(ValueError, match="recover_hessian"):
        function(replace(result, _matrix_errors=None), 0.1)
    with pytest.raises(TypeError, match="HessianResult"):
        function(TRUTH, 0.1)
