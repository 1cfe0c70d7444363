"""Large batches for hardware that loads a table, and fits that run while the shots go on."""

import copy
import threading

import numpy as np
import pytest

from designs import miss
from focal_orch import Focal
from focal_orch._shots import Outcome
from focal_orch.physics import SHG
from focal_orch.search._focal import search_of
from focal_orch.search._resume import resumed
from focal_orch.search._stages import _survey
from seeds import SEED, always, fresh, usually


def peak(points):
    return np.exp(-(np.square(points) @ [1.0, 3.0]))


def begun(**keywords):
    return Focal([0.5, -0.5], bounds=(-2, 2), seed=SEED, **keywords)


def until_a_fit_runs(search):
    survey = search_of(search)._stages["survey"]
    while (
        len(points := search.ask()) and not survey.fit_at <= search.evaluations < survey.round_end
    ):
        search.tell(peak(points))
    assert len(points)
    return survey


def rest_of(search):
    taken = []
    while len(points := search.ask()):
        search.tell(peak(points))
        taken += points.tolist()
    return taken


@pytest.mark.parametrize("keywords", [{"evaluations": 3000}, {"evaluations": 800, "burst": 50}])
def test_shots_are_asked_for_while_a_fit_runs(monkeypatch, keywords):
    release, fit = threading.Event(), _survey.estimate

    def held(*args, **kwargs):
        assert threading.current_thread() is threading.main_thread() or release.wait(60)
        return fit(*args, **kwargs)

    monkeypatch.setattr(_survey, "estimate", held)
    survey = until_a_fit_runs(search := begun(**keywords))
    end, centre = survey.round_end, survey.centre
    while search.evaluations < end:
        search.tell(peak(search.ask()))
    assert survey.centre is centre and not survey._ahead._begun[1].done()
    release.set()
    search.ask()
    assert survey.round_end > end and np.isfinite(survey.error)


def test_a_copy_or_a_resume_in_mid_fit_takes_the_same_shots():
    until_a_fit_runs(search := begun(evaluations=800, burst=50))
    inner, twin, again = search_of(search), copy.deepcopy(search), begun(evaluations=800, burst=50)
    again._search = resumed(inner.settings, inner.shots, inner.state())
    assert rest_of(search) == rest_of(twin) == rest_of(again)


def test_a_batch_never_exceeds_the_table():
    search = begun(evaluations=60, burst=7, survey=0, population=20)
    sizes = []
    while len(points := search.ask()):
        search.tell(peak(points))
        sizes.append(len(points))
    assert sizes == [7, 7, 6] * 3


def test_a_survey_that_may_lose_little_climbs_its_ladder_rung_by_rung():
    def ladders(**keywords):
        search = Focal(np.zeros(31), evaluations=600, burst=500, survey=1, seed=SEED, **keywords)
        while len(search.ask()) and "reference" not in search_of(search)._label:
            search.tell(np.exp(-np.square(search.ask()).sum(axis=1)))
        return [generation.stage for generation in search.generations].count("probe")

    assert ladders() == 1 and ladders(max_drop=0.1) > 1


@pytest.mark.slow
@usually
def test_a_shaper_s_search_fills_its_tables():
    crystal, tables = SHG(40, noise=0.01, seed=fresh()), 0
    start = np.random.default_rng(fresh()).uniform(0, 2 * np.pi, 40)
    search = Focal(start, evaluations=12_000, period=2 * np.pi, burst=1000)
    while len(points := search.ask()):
        always(len(points) <= 1000, "a batch fits the table")
        search.tell(crystal(points))
        tables += 1
    result = search.result()
    assert tables < 60 and result.trusted and crystal.signal(result.optimum) > 0.99
    assert miss(result.matrix, crystal.hessian(result.optimum)) < 0.05


@pytest.mark.parametrize("burst", [None, 20])
def test_it_ends_on_the_start_if_every_check_of_the_optimum_breaks_the_limits(burst):
    search = search_of(begun(evaluations=100, burst=burst))
    while requests := search.ask():
        value, beyond = peak(requests[0].point), requests[0].stage == "final"
        search.tell(Outcome(requests[0].id, value, beyond=beyond))
    result = search.result()
    assert result.optimum.tolist() == [0.5, -0.5] and not result.trusted
    assert "broke the limits" in result.warnings[0]
