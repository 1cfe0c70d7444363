import copy
import random
import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("gest_api")

from gest_api.generator import Generator
from gest_api.vocs import VOCS, ContinuousVariable

from focal_orch import learn_hessian
from focal_orch.gest import FocalGenerator
from seeds import SEED

FIELDS = {"variables": {"x": [-2, 2], "y": [-1, 3]}, "objectives": {"f": "MINIMIZE"}}


def valley(x, y):
    return (x - 0.5) ** 2 + 5 * y**2


def evaluated(points):
    return [point | {"f": valley(point["x"], point["y"])} for point in points]


def generator(**options):
    return FocalGenerator(VOCS(**FIELDS), **{"evaluations": 300, "seed": SEED + 1} | options)


def test_results_in_any_order_give_what_learn_hessian_does():
    search, count = generator(), 0
    assert isinstance(search, Generator)
    while results := evaluated(search.suggest()):
        assert search.suggest() == []
        random.Random(SEED).shuffle(results)
        search.ingest(results[:3])
        search.ingest(results[3:])
        count += len(results)
    search.finalize()
    same = {"evaluations": 300, "seed": SEED + 1, "maximize": False, "bounds": ([-2, -1], [2, 3])}
    expected = learn_hessian(lambda p: valley(*p), [0, 1], **same)
    assert count == 300 and np.array_equal(search.result().matrix, expected.matrix)
    assert expected.eigenvalues == pytest.approx([10, 2], rel=0.01)
    with pytest.raises(ValueError, match="the search is over"):
        search.suggest(1)


def test_one_point_at_a_time_without_ids_and_a_bad_reading_is_asked_again():
    search, seen = generator(evaluations=40, survey=0), []
    for number in range(40):
        (point,) = evaluated(search.suggest(1))
        assert point.pop("_id") == number
        seen.append(point)
        search.ingest([point | {"f": None} if number == 2 else point])
    assert seen.count(seen[2]) == 2
    assert "1 of 40 readings were bad" in " ".join(search.result().warnings)


@pytest.mark.parametrize("at_once", [7, 1], ids=["in step", "as each finishes"])
def test_seven_workers_are_kept_busy_within_the_budget(at_once):
    search, rng, running, ids = generator(evaluations=700), random.Random(SEED), [], []
    while len(ids) < 700:
        points = search.suggest(7 - len(running))
        running += points
        assert len(running) == 7
        ids += [point["_id"] for point in points]
        rng.shuffle(running)
        search.ingest(evaluated(running[:at_once]))
        running = running[at_once:]
    search.ingest(evaluated(running))
    assert ids == list(range(700))
    with pytest.raises(ValueError, match="the search is over"):
        search.suggest(7)
    result = search.result()
    assert result.trusted and result.eigenvalues == pytest.approx([10, 2], rel=0.01)
    assert result.optimum == pytest.approx([0.5, 0], abs=0.01)
    assert result.evaluations > (600 if at_once == 7 else 400)


def test_spare_workers_repeat_points_and_stand_in_for_one_that_is_lost():
    search = generator(survey=0, population=10, evaluations=25)
    lost, *first = search.suggest(7)
    search.ingest(evaluated(first))
    *new, again = search.suggest(4)
    assert again == lost | {"_id": 10}
    search.ingest(evaluated([*new, again]))
    assert search.result().evaluations == 10
    with pytest.raises(ValueError, match="but for 14 of its evaluations"):
        search.suggest(15)
    assert len(search.suggest()) == 10


def test_repeats_are_averaged_and_a_bad_one_is_passed_over():
    plain, repeated = (generator(survey=0, population=10) for _ in range(2))
    plain.ingest(evaluated(plain.suggest(10)))
    results = evaluated(repeated.suggest(30))
    for row in range(10):
        results[row]["f"] += 100 * row
        results[row + 10]["f"] -= 100 * row
        results[row + 20] = {"_id": float(row + 20), "xopt_error": True}
    repeated.ingest(results)
    assert repeated.suggest(1)[0]["x"] == plain.suggest(1)[0]["x"]


def test_a_copy_goes_on_alone():
    """Xopt works on a deep copy of its generator."""
    search = generator()
    results = evaluated(search.suggest())
    twin = copy.deepcopy(search)
    for each in search, twin:
        each.ingest(results)
    assert twin.suggest() == search.suggest()


def test_a_refused_ingest_loses_nothing():
    search = generator(survey=0)
    results = evaluated(search.suggest())
    for wrong in results[0] | {"_id": 99}, results[0], {"_id": 1}:
        with pytest.raises(ValueError, match=r"_id|lacks the objective"):
            search.ingest([results[0], wrong])
    with pytest.warns(UserWarning, match="left out 1 points"):
        search.ingest([*results, {"x": 0, "y": 0, "f": 0.25}])
    assert search.result().evaluations == len(results)


def test_the_vocs_gives_constants_the_start_and_the_direction():
    vocs = VOCS(
        variables={"x": ContinuousVariable(domain=[0, 4], default_value=1), "y": [0, 6]},
        objectives={"f": "MAXIMIZE"},
        constants={"gas": "argon"},
    )
    search = FocalGenerator(vocs, evaluations=1000)
    assert search.suggest(1) == [{"x": 1, "y": 3, "gas": "argon", "_id": 0}]
    assert search.result().maximize
    assert search._search.settings.names == ("x", "y")


@pytest.mark.parametrize(
    "changes",
    [
        {"objectives": {"f": "EXPLORE"}},
        {"objectives": {"f": "MINIMIZE", "g": "MINIMIZE"}},
        {"constraints": {"c": ["LESS_THAN", 0]}},
        {"variables": {"x": {1, 2}}},
        {"variables": {"x": "CONTEXTUAL"}},
        {"variables": {"x": ContinuousVariable(domain=[0, 1], dtype=(float, (3,)))}},
    ],
)
def test_a_vocs_that_does_not_suit_is_refused(changes):
    with pytest.raises(ValueError, match="FOCAL"):
        FocalGenerator(VOCS(**FIELDS | changes), evaluations=100)


def test_keywords_that_clash_with_the_vocs_are_refused():
    with pytest.raises(TypeError, match="the VOCS sets maximize"):
        generator(maximize=True)
    with pytest.raises(ValueError, match="each of 2 variables"):
        generator(x0=[0])


@pytest.mark.slow
def test_a_missing_extra_is_named():
    code = "import sys; sys.modules['gest_api'] = None; import focal_orch.gest"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[gest]"' in done.stderr
