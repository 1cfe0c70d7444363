"""Searches in the coefficients of a basis."""

import numpy as np
import pytest

from designs import miss
from focal_orch import Basis, Focal, learn_hessian
from focal_orch.hessian import compare
from focal_orch.physics import SHG, Laser
from seeds import always, usually

TURN = 2 * np.pi
SHAPES = np.array([[1, 1, 1, 1, 1], [-2, -1, 0, 1, 2.0]]).T
BASIS = Basis(SHAPES, ["lift", "tilt"], ["V", "mrad"])


def mirror(rng, seen, top=(0.3, -0.1)):
    def light(x):
        seen.append(x.copy())
        return np.exp(-np.square(x - SHAPES @ top).sum() / 2) + rng.normal(0, 0.003)

    return light


@usually
def test_a_pulse_is_compressed_in_few_shots_with_no_bounds(rng):
    basis = Basis.dispersion(Laser().wavelengths(200))
    pulse, own, seen = SHG(200), basis.matrix @ [700, -6000], []

    def light(x):
        seen.append(x)
        return pulse.signal(x + own) + rng.normal(0, 0.005)

    result = learn_hessian(light, np.zeros(200), evaluations=70, period=TURN, basis=basis)
    always(np.min(seen) >= 0 and np.max(seen) <= TURN, "phases are wrapped")
    assert pulse.signal(own) < 0.4 and pulse.signal(result.setting + own) > 0.99
    assert result.optimum == pytest.approx([-700, 6000], rel=0.05) and "GDD" in str(result)


@pytest.mark.slow
@usually
def test_the_result_is_of_the_coefficients(rng):
    start = SHAPES @ [0.1, 0.1]
    result = learn_hessian(mirror(rng, []), start, evaluations=150, bounds=(-3, 3), basis=BASIS)
    assert (result.names, result.units) == (BASIS.names, BASIS.units)
    assert result.setting == pytest.approx(start + SHAPES @ result.optimum)
    assert result.optimum == pytest.approx([0.2, -0.2], abs=0.01)
    assert result.trusted and miss(result.matrix, np.diag([5, 10])) < 0.1
    later = learn_hessian(mirror(rng, []), result.setting, evaluations=150, prior=result)
    assert later.names == BASIS.names and not compare(result, later).changed


def test_every_rule_holds_for_the_real_controls(rng):
    seen, names = [], list("abcde")
    rules = {"bounds": {"a": (-1, 0.3), "c": (0, 0), "tilt": (-0.05, 1)}, "max_move": 0.2}
    rules |= {"allowed": lambda x: x[1] + x[3] < 0.4, "names": names, "basis": BASIS}
    result = learn_hessian(mirror(rng, seen), np.zeros(5), evaluations=120, **rules)
    seen = np.array([np.zeros(5), *seen, result.setting])
    assert seen[:, 0].max() <= 0.3 and not seen[:, 2].any() and np.ptp(seen[:, 4]) > 0.1
    assert (seen[:, 1] + seen[:, 3]).max() < 0.4
    assert (seen[:, 3] - seen[:, 1]).min() >= -0.1 - 1e-12
    assert np.abs(np.diff(seen[:-1], axis=0)).max() <= 0.2


def test_few_coefficients_are_searched_as_few_motors_are():
    search = Focal(np.zeros(5), evaluations=200, basis=BASIS)
    for _ in range(3):
        search.tell(np.ones(len(search.ask())))
    assert [generation.stage for generation in search.generations] == ["start", "scale", "scale"]


def test_max_step_holds_for_the_real_controls():
    search = Focal(np.zeros(5), evaluations=60, basis=SHAPES, survey=1, max_step=0.01)
    for _ in range(4):
        points = search.ask()
        assert np.abs(points).max() <= 0.01
        search.tell(np.ones(len(points)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"basis": np.ones(4)}, "basis has 4 controls"),
        ({"basis": "zernike"}, "basis must be"),
        ({"basis": "dispersion"}, "wavelength"),
        ({"basis": "modes:2"}, "needs the prior"),
        ({"bounds": {"tlit": (0, 1)}}, "try 'tilt'"),
        ({"bounds": {"tilt": (1, 2)}}, "count from x0"),
        ({"names": ["tilt", *"bcde"]}, "both a control and a shape"),
        ({"log": [0]}, "log cannot go"),
        ({"allowed": lambda x: x[0] > 5}, "start is not allowed"),
        ({"bounds": (1, [1, 1, 2, 1, 1])}, "tilt moves none"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        Focal(np.ones(5), evaluations=50, **{"basis": BASIS} | keywords)
