from dataclasses import replace

import numpy as np
import pytest

from designs import scattered
from focal_orch.hessian import HessianResult, tolerances
from focal_orch.hessian._modes import modes_of
from focal_orch.physics import SHG, Laser

LASER = Laser()


def detuning(n):
    return LASER.frequencies(n) - LASER.frequencies(n).mean()


def shaper(n, gdd=0, tod=0, delay=0, variant=0):
    """An exact Hessian, at an optimum that errs as much as the light in each control allows."""
    matrix, omega = SHG(n).hessian(np.zeros(n)), detuning(n)
    errors = 1e-3 * matrix.max() / np.sqrt(n) * scattered(20 * n * n).reshape(20, n, n)
    errors = errors + errors.swapaxes(1, 2)
    phase = 2 + delay * omega + gdd / 2 * omega**2 + tod / 6 * omega**3
    phase += 0.03 * np.sqrt(matrix.max() / np.diag(matrix)) * scattered(n, variant)
    return HessianResult(
        method="fit",
        matrix=matrix,
        stderr=errors.std(axis=0),
        **modes_of(matrix, errors),
        rank=n - 2,
        optimum=phase % (2 * np.pi),
        signal=1.0,
        trusted=True,
        warnings=(),
        evaluations=1000,
        maximize=True,
        period=np.full(n, 2 * np.pi),
        wavelengths=LASER.wavelengths(n),
        _matrix_errors=errors,
        _gradient_errors=errors[:, 0],
    )


@pytest.mark.parametrize(
    ("n", "gdd", "tod", "delay"),
    [(12, -300, 0, 40), (30, 900, -8000, -200), (80, -5000, 40_000, 700), (80, 0, 0, 750)],
)
def test_gdd_and_tod_are_found_through_many_turns_of_phase(n, gdd, tod, delay):
    found = shaper(n, gdd, tod, delay).dispersion()
    assert found.wavelength == pytest.approx(780, abs=0.1) and found.residual < 0.1
    assert abs(found.gdd - gdd) < 3 * found.gdd_stderr < 50
    assert abs(found.tod - tod) < 3 * found.tod_stderr < 2000


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_the_size_of_the_signal_does_not_matter(size):
    usual = shaper(80, -5000, 40_000, 700)
    found = replace(usual, matrix=size * usual.matrix, stderr=size * usual.stderr).dispersion()
    assert vars(found) == pytest.approx(vars(usual.dispersion()))


def test_two_errors_hold_the_truth_about_as_often_as_they_should():
    found = [shaper(12, 200, 1000, variant=k).dispersion() for k in range(60)]
    scores = np.array(
        [[(f.gdd - 200) / f.gdd_stderr, (f.tod - 1000) / f.tod_stderr] for f in found]
    )
    assert np.mean(np.abs(scores) < 2) > 0.88 and np.median(np.abs(scores)) > 0.4


def test_wings_that_were_found_poorly_widen_the_errors():
    result = shaper(80)
    wings = np.diag(result.matrix) < 0.03 * result.matrix.max()
    found = [
        replace(result, optimum=result.optimum + 0.8 * wings * scattered(80, k)).dispersion()
        for k in range(1, 41)
    ]
    assert np.mean([abs(f.tod) < 2 * f.tod_stderr for f in found]) > 0.85


def test_one_tolerance_of_gdd_or_tod_costs_the_allowed_loss():
    allowed, omega = tolerances(shaper(30), 0.002), detuning(30)
    for phase in allowed.gdd[0] / 2 * omega**2, allowed.tod[0] / 6 * omega**3:
        assert 1 - SHG(30).signal(phase) == pytest.approx(0.002, rel=0.05)
    assert "fs^2" in str(allowed) and "fs^3" in str(allowed)


def test_the_printout_quotes_them_only_for_a_phase_that_they_describe():
    result = shaper(30, gdd=900)
    (line,) = (line.split() for line in str(result).splitlines() if "GDD" in line)
    assert float(line[1]) == pytest.approx(900, abs=20) and line[3] == "fs^2"
    assert result.to_xarray().dispersion_gdd == result.dispersion().gdd
    jagged = replace(result, optimum=np.resize([0, 2, 0, 0, -2, 1, -1], 30))
    assert "no cubic" in str(jagged) and jagged.dispersion().residual > 0.5


def test_only_a_calibrated_shaper_has_a_dispersion():
    result = shaper(12)
    others = [replace(result, wavelengths=None), replace(result, period=np.zeros(12)), shaper(4)]
    for other in *others, result.scaled():
        assert other.dispersion() is None and tolerances(other, 0.01).gdd is None
        assert "GDD" not in str(other)
