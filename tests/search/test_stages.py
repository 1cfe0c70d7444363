"""Which stages a search takes, and what each is for."""

import numpy as np
import pytest

from designs import miss
from focal_orch import Focal
from focal_orch._shots import Outcome
from focal_orch.physics import SHG
from focal_orch.search._focal import search_of
from focal_orch.search._resume import resumed
from seeds import SEED, fresh, usually

TAU = 2 * np.pi


def until_the_survey(f, x0, **options):
    search = Focal(x0, **{"evaluations": 30_000} | options)
    while len(points := search.ask()) and search_of(search).ask()[0].stage != "reference":
        search.tell(f(points))
    return search


def beams(offsets):
    rng = np.random.default_rng(fresh())

    def clean(phases):
        return np.abs(np.exp(1j * (phases - offsets)).mean(axis=-1)) ** 2

    return clean, lambda phases: clean(phases) + rng.normal(0, 0.002, len(phases))


@pytest.mark.slow
@usually
def test_many_phases_climb_on_their_values(rng):
    shg = SHG(40, noise=0.01, seed=fresh())
    search = until_the_survey(shg, rng.uniform(0, TAU, 40), period=TAU, evaluations=8000)
    assert {"climb", "sweep"} <= {g.stage for g in search.generations}
    assert max(shg.signal(g.mean) for g in search.generations if g.evaluations < 1500) > 0.9
    assert search.result("covariance").structure == "dense"


@usually
def test_few_controls_need_no_climb_but_get_one_with_the_papers_parameters():
    options = {"bounds": (-4, 4), "maximize": False, "evaluations": 3000}
    for given, climbs in ({}, False), ({"sigma0": 0.2}, False), ({"c_cov": 0.05}, True):
        search = until_the_survey(lambda x: x**2 @ [100, 10, 1], [1, 1, 2], **options, **given)
        assert ("climb" in {g.stage for g in search.generations}) == climbs
        assert search.generations[-1].mean ** 2 @ [100, 10, 1] < 2  # from 114


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"c_cov": 0.05}, {"sigma0": 0.4}, {"survey": 0.8}])
def test_any_of_the_papers_parameters_leaves_the_climb_to_focal(given):
    search = until_the_survey(SHG(24), np.ones(24), period=TAU, evaluations=2000, **given)
    assert "sweep" not in {g.stage for g in search.generations}


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [True, False])
@usually
def test_phases_move_in_groups_only_if_neighbours_act_alike(smooth, rng):
    place = np.linspace(-1, 1, 150)
    offsets = 4 * place**2 if smooth else rng.normal(0, 1, 150)
    clean, noisy = beams(offsets)
    search = until_the_survey(noisy, np.zeros(150), period=TAU)
    shots = search_of(search).shots
    step = np.diff(shots.points[shots.stages == "sweep"][110:112], axis=0)[0]  # past the test
    assert (np.mean(np.abs(np.diff(np.cos(step))) < 1e-9) > 0.8) == smooth
    assert clean(search.generations[-1].mean) > 0.95


def test_a_sweep_goes_on_from_a_checkpoint():
    _, noisy = beams(np.linspace(0, 6, 24))
    whole = search_of(Focal(np.zeros(24), evaluations=2000, period=TAU, seed=SEED))
    states = {}
    while whole.evaluations < 520:
        request = whole.ask()[0]
        states[whole.evaluations] = whole.state()
        whole.tell(Outcome(request.id, noisy(request.point[None])[0]))
    assert whole.shots.stages[400] == whole.shots.stages[500] == "sweep"
    again = resumed(whole.settings, whole.shots[:500], states[400])
    np.testing.assert_array_equal(again.ask()[0].point, whole.shots.points[500])


@pytest.mark.slow
@usually
def test_a_short_run_that_found_no_top_climbs_again_when_extended(rng):
    shg, start = SHG(24, noise=0.01, seed=fresh()), rng.uniform(0, TAU, 24)
    short = search_of(Focal(start, evaluations=300, period=TAU))
    while asked := short.ask():
        short.tell(Outcome(asked[0].id, shg(asked[0].point)))
    assert not short.result().trusted
    search = resumed(short.settings, short.shots, short.state(), 6000)
    while asked := search.ask():
        search.tell(Outcome(asked[0].id, shg(asked[0].point)))
    assert "sweep" in search.shots.stages[300:]
    result, truth = search.result(), shg.hessian(np.zeros(24))
    assert result.trusted, result.warnings
    error = miss(result.matrix, truth)
    assert error < min(0.06, 2 * result.error)
