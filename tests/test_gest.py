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

FIELDS = {"variables": {"x": [-2, 2], "y": [-1, 3]}, "objectives": {"f": "MINIMIZE"}}


def valley(x, y):
    return (x - 0.5) ** 2 + 5 * y**2


def evaluated(points):
    return [point | {"f": valley(point["x"], point["y"])} for point in points]


def generator(**options):
    return FocalGenerator(VOCS(**FIELDS), **{"evaluations": 300, "seed": 1} | options)


def test_results_in_any_order_give_what_learn_hessian_does():
    search, count = generator(), 0
    assert isinstance(search, Generator)
    while results := evaluated(search.suggest()):
        assert search.suggest() == []
        random.Random(0).shuffle(results)
        search.ingest(results[:3])
        search.ingest(results[3:])
        count += len(results)
    search.finalize()
    same = {"evaluations": 300, "seed": 1, "maximize": False, "bounds": ([-2, -1], [2, 3])}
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


def test_exactly_the_number_asked_or_an_error():
    search = generator(survey=0, population=10)
    assert len(search.suggest(7)) == 7
    with pytest.raises(ValueError, match="3 more points"):
        search.suggest(4)
    assert [point["_id"] for point in search.suggest()] == [7, 8, 9]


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
