from dataclasses import replace

import numpy as np
import pytest

from focal_orch import Focal
from focal_orch._shots import Outcome, Shots
from focal_orch.search._estimate import estimate
from focal_orch.search._fence import Fence
from focal_orch.search._focal import search_of
from focal_orch.search._resolve import resolve
from focal_orch.search._resume import resumed
from focal_orch.search._sampling import mirrored
from focal_orch.search._search import Search
from seeds import SEED, always, fresh, usually

TOP = np.array([0.2, 0.1])


def peak():
    rng = np.random.default_rng(fresh())
    return lambda x: np.exp(-np.square(x[:2] - TOP) @ [0.5, 2]) + rng.normal(0, 0.004)


def searched(allowed, x0, signal=None, evaluations=400, **keywords):
    signal = signal or peak()
    search = Focal(x0, evaluations=evaluations, allowed=allowed, **keywords)
    while len(points := search.ask()):
        always(all(map(allowed, points)), "every point is allowed")
        search.tell(list(map(signal, points)))
    always(search.evaluations == evaluations, "the budget is spent")
    always(allowed(search.result().optimum), "the optimum is allowed")
    return search


def from_shots_alone(search):
    inner = search_of(search)
    return estimate(replace(inner.settings, allowed=None), inner.shots)


@pytest.mark.parametrize(
    ("allowed", "keywords"),
    [
        (lambda x: x.sum() < 0.6, {"bounds": (-1, 1)}),
        pytest.param(lambda x: np.linalg.norm(x - TOP) < 0.5, {}, marks=pytest.mark.slow),
        pytest.param(lambda x: x[0] >= 0, {}, marks=pytest.mark.slow),
    ],
    ids=["a wall", "a disc with no bounds", "a start on the edge"],
)
@usually
def test_a_top_inside_the_region_is_measured_as_ever(allowed, keywords):
    search = searched(allowed, [0, 0], **keywords)
    for result in search.result(), from_shots_alone(search):
        assert result.trusted
        np.testing.assert_allclose(result.matrix, np.diag([1, 4]), atol=0.35)


@pytest.mark.parametrize(
    ("allowed", "best"),
    [
        (lambda x: x.sum() < 0, [-0.04, 0.04]),
        pytest.param(lambda x: np.linalg.norm(x - TOP) > 0.2, [0, 0.1], marks=pytest.mark.slow),
    ],
    ids=["a wall", "a hole"],
)
@usually
def test_a_top_outside_gives_the_best_point_of_the_edge_and_says_so(allowed, best):
    search = searched(allowed, [-0.5, 0], bounds=(-1, 1))
    for result in search.result(), from_shots_alone(search):
        assert not result.trusted
        assert "on a bound of the allowed region" in result.warnings[0]
        always(allowed(result.optimum), "the optimum is allowed")
        np.testing.assert_allclose(result.optimum, best, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{"survey": 0}, {"survey": 1, "max_step": 0.2}])
def test_the_function_gets_held_controls_too_in_the_papers_climb_and_a_bare_survey(keywords):
    bounds = [(-1, 1), (-1, 1), (5, 5)]
    searched(lambda x: x[0] + x[1] < x[2] - 5, [-0.1, 0, 5], None, 150, bounds=bounds, **keywords)


@pytest.mark.slow
@usually
def test_a_sweep_of_many_phases_climbs_past_forbidden_points(rng):
    def signal(x):
        return abs(np.exp(1j * (x - goal)).mean()) ** 2

    def allowed(x):
        return np.cos(x[0] - x[1]) > -0.2 and np.sin(5 * x[2]) < 0.8

    goal = np.append(np.zeros(3), rng.uniform(-1.5, 1.5, 21))
    search = searched(allowed, np.zeros(24), signal, 3000, period=2 * np.pi)
    assert "sweep" in {generation.stage for generation in search.generations}
    assert signal(search.result().optimum) > 0.95


def test_mirrored_rows_are_drawn_again_together_and_other_rows_are_left_alone(rng):
    def draw():
        return mirrored(settings.space, np.zeros(2), rng.normal(size=(40, 2)), "sweep")

    settings = resolve([0, 0], 100, {"allowed": lambda x: x[0] < 1})
    first = (batch := draw()).points
    points = Fence(settings, Shots.blank(0, 2)).screen(batch, draw)
    assert points[:, 0].max() < 1 < first[:, 0].max()
    np.testing.assert_array_equal(points[:40], -points[40:80])
    np.testing.assert_array_equal((points == first).all(axis=1), np.abs(first[:, 0]) < 1)


@pytest.mark.parametrize(
    ("allowed", "error", "message"),
    [
        (lambda x: x[0] > 1, ValueError, "start.*is not allowed"),
        (lambda x: abs(x[0] - x[1]) < 1e-6, ValueError, "too thin"),
        (lambda x: x < 1, TypeError, "True or False"),
        (lambda x: 0.5 - x[0], TypeError, "True or False"),
        (lambda x: None, TypeError, "True or False"),
        ([0, 1], TypeError, "function of a point"),
    ],
)
def test_a_region_that_cannot_be_searched_is_refused_at_once(allowed, error, message):
    with pytest.raises(error, match=message):
        Focal([0, 0], evaluations=100, bounds=(-1, 1), allowed=allowed)


def test_points_stay_finite_when_every_step_of_an_unbounded_control_fails():
    light, search = peak(), Search(resolve([0, 0], 400, {"seed": SEED + 1}))
    while (shot := search.ask()[0]).stage != "home":
        beyond = shot.stage == "scale" and shot.point.sum() > 0
        search.tell(Outcome(shot.id, light(shot.point), beyond=beyond))
    assert np.isfinite([*search.shots.points, *(asked.point for asked in search.ask())]).all()


def test_a_point_that_waits_for_its_retry_keeps_to_a_new_region():
    search = Search(settings := resolve([0, 0], 100, {"survey": 0, "population": 30}))
    for request in search.ask():
        search.tell(Outcome(request.id, np.nan if request.point[0] > 0 else 1.0))
    assert all(request.point[0] > 0 for request in search.ask())
    again = resumed(replace(settings, allowed=lambda x: x[0] <= 0), search.shots, None)
    assert len(again.ask()) == len(search.ask()) > 0
    assert all(request.point[0] <= 0 for request in again.ask())


@pytest.mark.parametrize(
    ("limit", "trusted"), [(0.55, True), pytest.param(0, False, marks=pytest.mark.slow)]
)
@usually
def test_a_search_backs_away_from_readings_beyond_their_limits(limit, trusted):
    light, search = peak(), Search(resolve([-0.5, 0], 500, {"bounds": (-1, 1)}))
    while asked := search.ask():
        search.tell(
            Outcome(asked[0].id, light(asked[0].point), beyond=asked[0].point.sum() > limit)
        )
    result, shots = search.result(), search.shots
    assert 0 < shots.beyond.mean() < 0.15
    always(np.isnan(shots.values[shots.beyond]).all(), "a reading beyond its limits is left out")
    assert len(np.unique(shots.points[shots.beyond], axis=0)) == shots.beyond.sum()
    assert result.trusted == trusted
    assert result.optimum.sum() <= limit
    np.testing.assert_allclose(result.optimum, TOP if trusted else [-0.04, 0.04], atol=0.05)
