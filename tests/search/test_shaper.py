"""Whole searches with many controls, as a pulse shaper has."""

import numpy as np
import pytest

from designs import assert_right, miss
from focal_orch import learn_hessian
from seeds import usually

pytestmark = pytest.mark.slow
TAU = 2 * np.pi


def second_harmonic(field):
    return np.sum(np.abs(np.fft.fft(field, 2 * len(field))) ** 4)


def phase_hessian(spectrum):
    """Of the share of the second harmonic that is lost, by differences."""
    steps, best = 1e-3 * np.eye(len(spectrum)), second_harmonic(spectrum)
    signal = np.vectorize(lambda x: second_harmonic(spectrum * np.exp(1j * x)), signature="(n)->()")
    return (signal(steps[:, None] - steps) - signal(steps[:, None] + steps)) / (2e-6 * best)


@usually
def test_the_hessian_of_many_phases_has_its_full_size_and_holds_along_smooth_shapes(rng):
    place = np.linspace(-1.5, 1.5, 64)
    spectrum = np.exp(-1.4 * place**2)
    true, best = phase_hessian(spectrum), second_harmonic(spectrum)

    def signal(phases):
        return second_harmonic(spectrum * np.exp(1j * (phases + 3 * place**2))) / best

    result = learn_hessian(
        lambda x: signal(x) + rng.normal(0, 0.01), np.zeros(64), evaluations=4500, period=TAU
    )
    assert_right(result, 0.06, true)
    assert np.vdot(result.matrix, true) / np.vdot(true, true) == pytest.approx(1, abs=0.035)
    assert abs(result.signal - signal(result.optimum)) < 3.5 * result.signal_stderr
    gdd = place**2 @ true @ place**2
    assert place**2 @ result.matrix @ place**2 == pytest.approx(gdd, rel=0.35)
    for shape in place, place**2, place**3:
        error = np.std(vars(result)["_matrix_errors"] @ shape @ shape)
        assert abs(shape @ (result.matrix - true) @ shape) < 3.5 * error


@usually
def test_amplitudes_stay_at_their_limit_while_the_phases_are_measured(rng):
    n, place = 8, np.linspace(-1, 1, 8)
    spectrum = np.exp(-(place**2))

    def signal(x):
        field = x[:n] * spectrum * np.exp(1j * (x[n:] + 2 * place**2))
        return second_harmonic(field) / second_harmonic(spectrum)

    result = learn_hessian(
        lambda x: signal(x) + rng.normal(0, 0.005),
        [0.9] * n + [0] * n,
        evaluations=2500,
        bounds=[(0, 1)] * n + [(None, None)] * n,
        period=[None] * n + [TAU] * n,
    )
    assert result.trusted and "at_limit" in [finding.code for finding in result.findings]
    assert signal(result.optimum) > 0.99
    assert miss(result.matrix[n:, n:], phase_hessian(spectrum)) < 0.1
    assert not result.matrix[:n].any()


@pytest.mark.parametrize("n", [31, 45])
@usually
def test_many_controls_with_no_bounds_each_get_their_own_scale(n, rng):
    widths = np.geomspace(0.02, 20, n)

    def signal(x):
        return np.exp(-np.sum(np.square((x - 3) / widths)) / 2) + rng.normal(0, 0.003)

    result = learn_hessian(signal, 3 + 0.1 * widths, evaluations=100 * n)
    assert result.trusted
    assert miss(result.matrix * np.outer(widths, widths), np.eye(n)) < 0.04


@usually
def test_a_high_order_of_dispersion_keeps_its_curvature(rng):
    place = np.linspace(-1.6, 1.4, 96)
    spectrum, shapes = np.exp(-1.4 * place**2), place[:, None] ** [2, 3, 4]
    true, best = shapes.T @ phase_hessian(spectrum) @ shapes, second_harmonic(spectrum)

    def signal(x):
        return second_harmonic(spectrum * np.exp(1j * shapes @ x)) / best * rng.normal(1, 0.02)

    runs = [
        learn_hessian(signal, [1, 0.5, 0.2], evaluations=900, bounds=(-12, 12)) for _ in "12345"
    ]
    ratios = [run.matrix[2, 2] / true[2, 2] for run in runs if run.trusted]
    assert len(ratios) >= 3
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("size", [1e200, 1e-200])
@usually
def test_phases_are_swept_whatever_the_size_of_the_signal(size, rng):
    def signal(x):
        return size * (abs(np.exp(1j * x).mean()) ** 2 + rng.normal(0, 0.01))

    result = learn_hessian(signal, rng.normal(0, 1, 24), evaluations=2500, period=TAU)
    assert result.trusted
    assert miss(result.matrix / size, (np.eye(24) - 1 / 24) / 12) < 0.06
