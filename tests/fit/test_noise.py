"""The noise model, on residuals whose variances are known."""

import numpy as np
import pytest

from designs import Design, form
from focal_orch.fit._noise import Place, first_guess, fit_noise, robust_weights
from focal_orch.fit._sample import take_sample

DESIGN = Design(1000)
Q = form(DESIGN.points)
ONES, SLOPE = np.ones(len(Q)), np.exp(-Q)
RADIUS2 = np.square(DESIGN.points / 0.4).mean(axis=1)
PLACE = Place(-SLOPE, 1 - SLOPE, SLOPE, Q / 0.5, 4 * Q, RADIUS2)


def sample_of(values):
    settings, shots = DESIGN.run(values)
    return take_sample(shots, settings.space, settings.sign)


def learn(squares):
    return fit_noise(sample_of(SLOPE), PLACE, squares, ONES, ONES)


@pytest.mark.parametrize(
    ("own", "misfit"),
    [
        pytest.param(ONES, 0, id="additive"),
        pytest.param(0.2 + SLOPE, 0, id="counting"),
        pytest.param(0.2 + SLOPE**2, 0, id="proportional"),
        pytest.param(0.2 + (1 - SLOPE), 0, id="failures"),
        pytest.param(0.05 + SLOPE * (1 - SLOPE), 0, id="both outcomes"),
        pytest.param(0.2 + SLOPE**2 * Q, 0, id="on the controls"),
        pytest.param(ONES, 3 * SLOPE**2 * Q**3, id="misfit with the drop"),
        pytest.param(ONES, 0.3 * SLOPE**2 * RADIUS2**4, id="misfit with the distance"),
    ],
)
def test_each_kind_of_variance_is_learnt_and_told_from_misfit(own, misfit):
    noise, variances = learn(own + misfit)
    np.testing.assert_allclose(variances, own + misfit, rtol=1e-6)
    np.testing.assert_allclose(noise.split(PLACE), [own, misfit * ONES], atol=1e-6)


def test_scattered_squares_give_their_variance_and_outliers_do_not_raise_it():
    true = 0.2 + SLOPE**2
    squares = true * DESIGN.noise**2
    for wild in 0, 1e4:
        _, variances = learn(squares + wild * (DESIGN.time % 47 == 3))
        assert np.median(np.abs(variances / true - 1)) < 0.1


def test_a_shot_loses_half_its_weight_at_four_and_a_half_sigmas_but_none_for_one_count():
    weights = robust_weights(np.square([0, 2, 4.5, 10, 1e30]), np.ones(5), 0)
    np.testing.assert_allclose(weights, [1, 1, 0.5, 0, 0], atol=0.01)
    assert robust_weights(np.ones(1), np.full(1, 1e-9), quantum=1) > 0.98


def test_no_shot_is_taken_to_be_surer_than_the_step_between_readings():
    sample = sample_of(np.round(SLOPE, 1))
    assert sample.quantum * abs(sample.scale) == pytest.approx(0.1)
    _, variances = fit_noise(sample, PLACE, 0 * ONES, ONES, ONES)
    assert variances.min() >= sample.quantum**2 / 12


def test_the_first_guess_follows_each_batch():
    steps = DESIGN.time // 100
    sample = sample_of(steps + 0.1 * DESIGN.noise)
    level, variance = first_guess(sample)
    np.testing.assert_allclose(level * sample.scale, steps, atol=0.04)
    # Half the range of the middle four fifths, which is 1.28 sigmas.
    assert np.median(np.sqrt(variance)) * abs(sample.scale) == pytest.approx(0.128, rel=0.1)
