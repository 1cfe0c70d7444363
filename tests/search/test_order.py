"""Nothing goes by a shot's place in its batch."""

import numpy as np
import pytest
from bluesky import RunEngine
from ophyd.sim import SynAxis, SynSignal

from designs import TRUE, miss, peak
from focal_orch import recover_hessian
from focal_orch._runs import read_history
from focal_orch._shots import SURVEY_STAGES, Outcome
from focal_orch.physics import SHG
from focal_orch.plans import focal, resume
from focal_orch.search._resolve import resolve
from focal_orch.search._resume import resumed
from focal_orch.search._search import Search
from seeds import SEED, always, fresh, usually

TAU = 2 * np.pi
PROBLEMS = {  # the signal, its Hessian, the start, the budget and the keywords
    "no bounds": (peak, TRUE, [0.5, -0.5, 0.5], 1000, {}),
    "a sweep": (SHG(24).signal, SHG(24).hessian(np.zeros(24)), np.ones(24), 4000, {"period": TAU}),
}


def searched(problem, order, until=np.inf, seed=SEED):
    """Each request gets the same noise in any order. One in 50 is bad at its first try."""
    signal, _, start, budget, keywords = PROBLEMS[problem]
    search, tried = Search(resolve(start, budget, keywords | {"seed": seed})), set()
    while (asked := search.ask()) and search.evaluations < until:
        for request in order(asked):
            key = seed, search.position.generation, request.id
            rng = np.random.default_rng(key)
            bad = rng.random() < 0.02 and key not in tried
            tried.add(key)
            value = signal(request.point) + 0.003 * rng.standard_normal()
            search.tell(Outcome(request.id, np.nan if bad else value))
    return search


@pytest.fixture
def shuffled(rng):
    return lambda asked: [asked[i] for i in rng.permutation(len(asked))]


@pytest.mark.parametrize(("problem", "stage"), [("no bounds", "scale"), ("a sweep", "sweep")])
def test_the_stages_choose_the_same_points_whatever_the_order(problem, stage, shuffled):
    found = []
    for order in list, shuffled:
        shots = searched(problem, order, until=500).shots
        # The others start from where the last shot left the controls.
        shots = shots[~np.isin(shots.stages, ["home", *SURVEY_STAGES]) & np.isfinite(shots.values)]
        assert stage in shots.stages
        found.append((shots.ids, shots.points[np.lexsort([shots.ids, shots.generations])]))
    assert not np.array_equal(found[0][0], found[1][0])
    np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-6)


@pytest.mark.parametrize("problem", ["no bounds", pytest.param("a sweep", marks=pytest.mark.slow)])
@usually
def test_shuffled_shots_give_as_good_a_hessian(problem, shuffled):
    seed = fresh()
    plain, mixed = (searched(problem, order, seed=seed).result() for order in (list, shuffled))
    assert mixed.trusted, mixed.warnings
    assert miss(mixed.matrix, PROBLEMS[problem][1]) < min(0.05, 2.5 * mixed.error)
    assert mixed.error < 1.8 * plain.error


def test_a_search_goes_on_from_part_of_a_shuffled_batch(shuffled):
    whole = searched("no bounds", shuffled, until=600)
    shots = whole.shots
    for rows in shots.batches()[10:-1:7]:  # The last may still await a retry.
        half, rest = np.array_split(rows, 2)
        asked = resumed(whole.settings, shots[: rest[0]], None).ask()
        assert {request.id for request in asked} == set(shots.ids[rest]), len(half)
        for request in asked:
            row = rest[shots.ids[rest] == request.id][0]
            assert (request.role, request.pair) == (shots.roles[row], shots.pairs[row])
            np.testing.assert_allclose(request.point, shots.points[row], atol=1e-9)


@pytest.mark.slow
@usually
def test_a_shuffled_run_is_stored_recovered_and_resumed(monkeypatch, shuffled, rng):
    ask, documents = Search.ask, []
    monkeypatch.setattr(Search, "ask", lambda self: shuffled(ask(self)))
    motors = [SynAxis(name=name, value=0.3) for name in "xyz"]

    def light():
        return peak(np.array([motor.position for motor in motors])) + rng.normal(0, 0.003)

    devices, RE = ([SynSignal(light, name="light")], motors), RunEngine(context_managers=[])
    RE.subscribe(lambda *pair: documents.append(pair))
    RE(focal(*devices, evaluations=400))
    cut = [i for i, (_, doc) in enumerate(documents) if "stage" in doc.get("data", ())][-25]
    del documents[cut:]
    RE(resume(list(documents), *devices, force=True))
    shots, result = read_history(documents).shots, recover_hessian(documents)
    always(len(set(zip(shots.generations, shots.ids, strict=True))) == 400, "each is taken once")
    always(result.optimum.tolist() == documents[-2][1]["data"]["optimum"], "it is the same fit")
    assert result.trusted and miss(result.matrix) < 0.08
