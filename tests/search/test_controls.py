import numpy as np
import pytest
from scipy.optimize import Bounds

from focal_orch import Focal, learn_hessian
from focal_orch.search._estimate import pool
from focal_orch.search._focal import search_of
from seeds import always, fresh, usually

NAMES = ("delay", "tilt", "focus")
INF = np.inf


def settings_of(x0, **keywords):
    return search_of(Focal(x0, evaluations=100, **keywords)).settings


def ranges(x0, bounds):
    settings = settings_of(x0, bounds=bounds)
    return list(zip(settings.low, settings.high, strict=True))


def peak():
    rng = np.random.default_rng(fresh())
    return lambda x: np.exp(-np.square(x - [0.2, 0.3, 0.1]) @ [0.5, 1, 2]) + rng.normal(0, 0.004)


def test_keywords_by_name_leave_the_other_controls_their_defaults():
    settings = settings_of(
        {"delay": 0, "tilt": 29, "focus": 1},
        units={"delay": "fs"},
        bounds={"tilt": (28, 30), "focus": (0, None)},
        period={"delay": 4},
        sigma0={"focus": 0.5},
        max_step={"tilt": 0.1},
    )
    assert (settings.names, settings.units) == (NAMES, ("fs", "", ""))
    assert (settings.low.tolist(), settings.high.tolist()) == ([-INF, 28, 0], [INF, 30, INF])
    assert settings.sigma0 == pytest.approx([0.3, 0.15, 0.5])
    assert settings.max_step.tolist() == [INF, 0.1, INF]
    assert settings_of({"b": 2, "a": 1}, names=["a", "b"]).x0.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": {"tlit": (0, 1)}}, "try 'tilt'. The controls are delay, tilt, focus"),
        ({"sigma0": {"gap": 1}}, "sigma0 names 'gap'"),
        ({"bounds": {"tilt": 0}}, "same value twice"),
        ({"bounds": {"tilt": (1, 2)}}, "start of tilt"),
        ({"bounds": (0, 0)}, "hold every control"),
        ({"bounds": (INF, INF)}, "low < high"),
        ({"x0": {"tilt": 0}}, "no value for delay, focus"),
        ({"names": None, "period": {"tilt": 1}}, "Give names="),
        ({"names": ["a", "b"]}, "each of 3 controls"),
        ({"names": "abc"}, "each of 3 controls"),
        ({"names": ["a", "b", "a"]}, "'a' twice"),
        ({"units": [1, 2, 3]}, "units must be text"),
    ],
)
def test_mistakes_name_the_control(given, message):
    with pytest.raises(ValueError, match=message):
        settings_of(**{"x0": [0, 0, 0], "names": NAMES} | given)


@pytest.mark.parametrize(
    ("x0", "bounds", "expected"),
    [
        ([9, 21], [(0, 10), (20, 30)], [(0, 10), (20, 30)]),
        ([9, 21], Bounds([0, 20], [10, 30]), [(0, 10), (20, 30)]),
        ([9, 21], ([0, 10], [20, 30]), [(0, 20), (10, 30)]),
        ([9, 21], zip([0, 20], [10, None], strict=True), [(0, 10), (20, INF)]),
        ([3, 21], [(3, 3), (20, 30)], [(3, 3), (20, 30)]),
        ([0, 0], [(-1, -2), (1, 2)], [(-1, 1), (-2, 2)]),
        ([0, 0], [(-1, -1), (1, 1)], [(-1, 1), (-1, 1)]),
        ([0.5, 1], [(0, 0), (1, 2)], [(0, 1), (0, 2)]),
        ([0, 0], [[-1, 1], [-2, 2]], [(-1, 1), (-2, 2)]),
        ([1, 1], ((0, None), (0, None)), [(0, INF), (0, INF)]),
        ([0, 0], [[-2, -1], [1, 2]], [(-2, 1), (-1, 2)]),
        ([0, 0], [-1, 1], [(-1, 1), (-1, 1)]),
        ([0], [(None, 1)], [(-INF, 1)]),
        ([0, 0, 0], [[-1, 1], (None, 2), (0, None)], [(-1, 1), (-INF, 2), (0, INF)]),
        ([0, 0, 0], Bounds(-1, 1), [(-1, 1)] * 3),
    ],
)
def test_each_clear_spelling_of_bounds_is_read_without_a_warning(x0, bounds, expected):
    assert ranges(x0, bounds) == expected


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        ([9, 21], [[0, 10], [20, 30]]),
        ([9, 21], np.array([[0, 10], [20, 30]])),
        ([9, 21], ((0, 10), (20, 30))),
        ([15, 15], [(0, 10), (20, 30)]),
    ],
)
def test_doubtful_bounds_are_lows_and_highs_and_the_warning_shows_both_spellings(x0, bounds):
    spellings = r"\(\[0, 10\], \[20, 30\]\).*\[\(0, 10\), \(20, 30\)\]"
    with pytest.warns(UserWarning, match=spellings):
        assert ranges(x0, bounds) == [(0, 20), (10, 30)]


def test_a_start_a_rounding_error_outside_is_on_the_bound_and_one_further_out_shows_its_digits():
    assert settings_of([1 + 1e-7, -1e-9], bounds=([-1, 0], [1, None])).x0.tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"1000\.004 is outside its bounds \(999\.999, 1000\)"):
        settings_of([1000.004], bounds=(999.999, 1000))


@usually
def test_a_held_control_never_moves_and_the_result_keeps_its_place():
    def run():
        search = Focal([0, 0, 0], evaluations=300, names=NAMES, units="mm", bounds=held, rank=3)
        while len(points := search.ask()):
            always((points[:, 1] == 0.3).all(), "the held control stays")
            search.tell(list(map(light, points)))
        return search

    light, held = peak(), [(-1, 1), (0.3, 0.3), (-1, 1)]
    searches = [run(), run()]
    assert searches[0].generations[-1].mean[1] == 0.3
    pooled = pool([(search_of(s).settings, search_of(s).shots) for s in searches])
    for result in searches[0].result(), pooled:
        assert result.trusted
        assert (result.names, result.units, result.rank) == (NAMES, ("mm",) * 3, 2)
        np.testing.assert_allclose(result.matrix, np.diag([1, 0, 4]), atol=0.25)
        np.testing.assert_allclose(result.optimum, [0.2, 0.3, 0.1], atol=0.02)
        vectors = result.eigenvectors
        np.testing.assert_allclose(vectors * result.eigenvalues @ vectors.T, result.matrix)
    assert searches[0].result("covariance").optimum[1] == 0.3


@pytest.mark.parametrize("slack", [1e-16, pytest.param(1e-9, marks=pytest.mark.slow), 1e-3])
@usually
def test_a_very_narrow_range_does_not_swamp_the_other_controls(slack):
    bounds = [(-1, 1), (0.3 - slack, 0.3 + slack), (-1, 1)]
    result = learn_hessian(peak(), [0, 0.3, 0], bounds=bounds, evaluations=400)
    assert result.trusted
    assert result.error < 0.1
    np.testing.assert_allclose(result.eigenvalues, [4, 1, 0], rtol=0.1)
    assert slack < 1e-15 or "control 1 is too narrow" in result.warnings[-1]
