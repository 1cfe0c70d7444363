import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from focal_orch.physics import RUBIDIUM_RESONANCES, SHG, Ellipse, Laser, Rubidium
from seeds import SEED

NM = np.linspace(680, 880, 801)
TWO_HUMPS = 50 + 900 * np.exp(-(((NM - 770) / 14) ** 2)) + 700 * np.exp(-(((NM - 795) / 9) ** 2))

LANDSCAPES = {
    "ellipse": Ellipse,
    "rotated": lambda n: Ellipse(n, rotated=True, shifted=True),
    "shg": SHG,
    "measured": lambda n: SHG(n, laser=Laser.measured(NM, TWO_HUMPS)),
    "rubidium": Rubidium,
}


def curvature(landscape, x, u, v, step=1e-3):
    """uᵀHv of the loss, by central differences."""
    corners = landscape.signal(x + step * np.array([u + v, u - v, v - u, -u - v]))
    return (-1 if landscape.maximize else 1) * corners @ [1, -1, -1, 1] / (4 * step**2)


@pytest.mark.parametrize("name", LANDSCAPES)
@settings(max_examples=8)
@given(n=st.integers(2, 14), seed=st.integers(0, 99), spread=st.sampled_from([0, 0.3, 3]))
def test_hessian_matches_finite_differences_anywhere(name, n, seed, spread):
    landscape = LANDSCAPES[name](n)
    x = np.random.default_rng(seed).normal(0, spread, n)
    expected = np.array([[curvature(landscape, x, u, v) for u in np.eye(n)] for v in np.eye(n)])
    assert landscape.hessian(x) == pytest.approx(expected, abs=1e-5 * abs(expected).max() + 1e-9)


@pytest.mark.parametrize("name", LANDSCAPES)
@pytest.mark.parametrize("n", [80, 97, 640])
def test_hessian_at_full_size(name, n):
    landscape = LANDSCAPES[name](n)
    x, u, v = np.random.default_rng(SEED + n).normal(0, 0.4, (3, n))
    assert u @ landscape.hessian(x) @ v == pytest.approx(curvature(landscape, x, u, v), rel=1e-3)


@pytest.mark.parametrize("name", LANDSCAPES)
def test_a_batch_equals_its_points(name):
    landscape = LANDSCAPES[name](9)
    points = np.random.default_rng(SEED).normal(size=(5, 9))
    assert landscape.signal(points) == pytest.approx([landscape.signal(x) for x in points])
    assert isinstance(landscape(points[0]), float)
    assert landscape(points).shape == (5,)


def test_ellipse_has_the_papers_condition_and_noise():
    ellipse = Ellipse(80, rotated=True, shifted=True)
    spectrum = np.linalg.eigvalsh(ellipse.hessian(ellipse.centre))
    assert spectrum[[0, -1]] == pytest.approx([2, 2e4])
    assert ellipse.signal(ellipse.centre) == 0
    shots = ellipse(np.tile(ellipse.centre, (4000, 1)))
    assert shots.mean() == pytest.approx(0.025**2 * spectrum.sum() / 2, rel=0.03)


def test_shg_ignores_constant_and_linear_phase_only():
    shg = SHG(80)
    assert shg.signal(0.3 + 0.7 * np.arange(80)) == pytest.approx(1)
    spectrum = np.linalg.eigvalsh(shg.hessian(np.zeros(80)))
    assert np.sum(spectrum > 1e-12) == 78
    assert spectrum[0] > -1e-12


def test_shg_of_a_chirped_gaussian_follows_the_textbook():
    shg, gdd = SHG(320), 500.0
    frequency = shg.laser.frequencies(320)
    duration = 0.441 * 780**2 / (299.792458 * 36)
    stretch = np.hypot(1, 4 * np.log(2) * gdd / duration**2)
    chirp = gdd / 2 * (frequency - frequency.mean()) ** 2
    assert shg.signal(chirp) == pytest.approx(1 / stretch, rel=0.02)


def test_a_shaped_pulse_beats_the_transform_limit_on_rubidium():
    rubidium = Rubidium(80)
    best = minimize(lambda x: -rubidium.signal(x), np.zeros(80))
    assert -best.fun > 0.99
    assert -best.fun > 2 * rubidium.signal(np.zeros(80))
    stiffest = np.abs(np.linalg.eigh(rubidium.hessian(best.x)).eigenvectors[:, -1]).argmax()
    nm = rubidium.laser.wavelengths(80)[stiffest]
    assert min(abs(nm - line) for line in RUBIDIUM_RESONANCES.values()) < 1.5


def test_both_rubidium_paths_reach_the_same_level():
    energy = {name: 1 / nm for name, nm in RUBIDIUM_RESONANCES.items()}
    assert energy["5S-5P1/2"] + energy["5P1/2-5D"] == pytest.approx(
        energy["5S-5P3/2"] + energy["5P3/2-5D"], rel=2e-4
    )


def test_a_measured_gaussian_on_a_background_gives_the_ideal_hessian():
    detuning = (780 / NM - 1) * 780 / 36
    laser = Laser.measured(NM, 40 + 3000 * 0.5 ** (4 * detuning**2) * (780 / NM) ** 2)
    assert (laser.centre, laser.bandwidth) == pytest.approx((780, 36), abs=0.3)
    ideal, measured = SHG(40).hessian(np.zeros(40)), SHG(40, laser=laser).hessian(np.zeros(40))
    assert np.linalg.norm(measured - ideal) < 0.02 * np.linalg.norm(ideal)


@pytest.mark.parametrize("model", [SHG, Rubidium])
def test_a_mask_can_be_laid_out_either_way_between_two_wavelengths(model):
    forward, backward = (Laser.measured(NM, TWO_HUMPS, span=s) for s in [(740, 830), (830, 740)])
    assert forward.wavelengths(640)[[0, -1]] == pytest.approx([740, 830])
    x = np.random.default_rng(SEED).normal(size=16)
    assert model(16, laser=backward)(x[::-1]) == pytest.approx(model(16, laser=forward)(x))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SHG(1), "from 2 to"),
        (lambda: SHG(8.5), "whole number"),
        (lambda: SHG(8, noise=-1, seed=SEED), "noise"),
        (lambda: SHG(8)(np.zeros(7)), "expected 8 controls"),
        (lambda: SHG(8).hessian(np.zeros((2, 8))), "one point"),
        (lambda: Rubidium(641), "640 pixels"),
        (lambda: Rubidium(8, laser=Laser(1030, 10)), "no light"),
        (lambda: Ellipse(8, condition=0), "condition"),
        (lambda: Laser.measured(NM, TWO_HUMPS, span=(0.74, 0.83)), "must hold the spectrum"),
        (lambda: Laser.measured(NM, NM), "below half"),
        (lambda: Laser.measured(NM, 0 * NM), "below half"),
        (lambda: Laser.measured(NM[::-1], TWO_HUMPS), "ascending"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
