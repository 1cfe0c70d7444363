"""A basis, and a result along its shapes."""

import copy
import warnings

import numpy as np
import pytest

from designs import Design
from focal_orch import Basis
from focal_orch.hessian import tolerances

NM = np.linspace(740, 860, 50)


def fitted(curvatures, noise=0.002, **keywords):
    design = Design(600, n=len(curvatures), width=0.2)
    values = np.exp(-np.square(design.points) @ curvatures / 2) + noise * design.noise
    return design.fit(values, **{"bounds": (-2, 2)} | keywords)


@pytest.fixture(scope="module")
def known():
    return fitted([8, 3, 1])


def test_dispersion_is_the_taylor_series_of_the_phase():
    basis = Basis.dispersion(NM, orders=(1, 2, 3, 4), centre=800)
    detuning = 1883.6515673 * (1 / NM - 1 / 800)
    phase = 5 * detuning + 200 * detuning**2 / 2 + 3e3 * detuning**3 / 6 + 4e4 * detuning**4 / 24
    assert basis.matrix @ [5, 200, 3e3, 4e4] == pytest.approx(phase, rel=1e-6)
    assert basis.names == ("delay", "GDD", "TOD", "FOD")
    assert basis.units == ("fs", "fs²", "fs³", "fs⁴")


def test_smooth_shapes_are_orthogonal_polynomials_however_many():
    shapes = Basis.smooth(64, 64).matrix
    assert shapes.T @ shapes / 64 == pytest.approx(np.eye(64), abs=1e-8)
    assert np.abs(np.diff(shapes[:, :4], 4, axis=0)).max() < 1e-12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Basis([[1, 2], [2, 4], [3, 6]]), "not independent"),
        (lambda: Basis(np.eye(5)[:2] + 1), "a row for each control"),
        (lambda: Basis([[1, 0], [1, 0]]), "column 2 moves none"),
        (lambda: Basis([[1, np.nan]]), "finite"),
        (lambda: Basis([1j, 2]), "real numbers"),
        (lambda: Basis(np.ones((1024, 300))), "at most 262,144"),
        (lambda: Basis(np.eye(2), ["a"]), "each of 2"),
        (lambda: Basis.dispersion(NM, (2, 2)), "each order once"),
        (lambda: Basis.dispersion(NM, centre=0.8), "centre, in nm"),
        (lambda: Basis.dispersion([800] * 9), "must differ"),
        (lambda: Basis.smooth(4, 5), "count must"),
    ],
)
def test_a_bad_basis_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_modes_that_are_known_make_a_basis_without_a_word(known):
    with warnings.catch_warnings(action="error"):
        basis = Basis.modes(known, 2)
    assert np.abs(basis.matrix) == pytest.approx(np.eye(3, 2), abs=0.03)


@pytest.mark.parametrize(
    ("curvatures", "flaw"), [([8, 3, 3], "modes 2 and 3 apart"), ([8, 0, 0], "only 1 above")]
)
def test_modes_that_are_not_known_make_a_poor_basis(curvatures, flaw):
    with pytest.warns(UserWarning, match=f"poor basis.*{flaw}"):
        Basis.modes(fitted(curvatures, noise=0.01), 2)


def test_a_projection_is_the_hessian_along_the_shapes(known):
    shapes = np.array([[1, 1, 0], [0, 500, -1000]]).T
    seen = known.project(Basis(shapes, ["shift", "tilt"], ["mm", "rad"]))
    misses = np.abs(seen.matrix - shapes.T @ np.diag([8, 3, 1]) @ shapes) / seen.stderr
    assert misses.max() < 3 and seen.trusted and seen.rank == 2 and seen.error < 0.05
    assert not seen.optimum.any() and np.array_equal(seen.setting, known.optimum)
    assert tolerances(seen, 0.01).controls[0, 0] == pytest.approx(np.sqrt(0.02 / 11), rel=0.03)
    assert "tilt" in str(copy.deepcopy(seen)) and seen.to_xarray()["basis"].shape == (3, 2)
    again = seen.project(Basis(shapes[:, 0] * 2))
    assert again.matrix[0, 0] == pytest.approx(4 * seen.matrix[0, 0])
    assert known.scaled().project(Basis(shapes)).matrix == pytest.approx(seen.matrix)
    with pytest.raises(ValueError, match="other shapes"):
        seen.project(Basis([0, 0, 1]))
    with pytest.raises(ValueError, match="basis has 4 controls"):
        known.project(Basis(np.ones(4)))


def test_a_projection_onto_what_was_not_measured_is_not_trusted():
    result = fitted([8, 3, 0])
    seen = result.project(Basis([0, 0, 1]))
    assert result.trusted and not seen.trusted and seen.findings[0].code == "unmeasured"
    assert seen.rank == 0 and np.isinf(seen.optimum_stderr).all()
