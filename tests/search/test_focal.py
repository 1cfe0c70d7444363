"""The ask/tell machine: its keywords, its bookkeeping and its checkpoints."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from focal_orch import Focal, learn_hessian
from focal_orch._shots import Outcome
from focal_orch.physics import SHG
from focal_orch.search._estimate import estimate
from focal_orch.search._focal import search_of
from focal_orch.search._resolve import table_defaults
from focal_orch.search._resume import resumed
from focal_orch.search._settings import Settings
from seeds import SEED, fresh, usually


def peak(x):
    return np.exp(-(x[0] ** 2) - 3 * x[1] ** 2) + 0.003 * np.sin(1e6 * x.sum())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x0": []}, "from 1 to 1,024 controls"),
        ({"x0": np.zeros(1025)}, "from 1 to 1,024 controls"),
        ({"x0": [0, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": ["a", "b"]}, "list of numbers"),
        ({"bounds": (1, 2)}, "outside its bounds"),
        ({"bounds": (1, -1)}, "low < high"),
        ({"bounds": 3}, r"\(low, high\)"),
        ({"period": [1, 2, 3]}, "each of 2 controls"),
        ({"period": -1}, "positive"),
        ({"evaluations": 0}, "evaluations"),
        ({"evaluations": 10**9}, "to 2,000,000"),
        ({"population": 10**6}, "to 10,000"),
        ({"population": 4, "parents": 4}, "parents"),
        ({"sigma0": 0}, "sigma0"),
        ({"c_cov": 1}, "c_cov"),
        ({"alpha": 0.6}, "alpha"),
        ({"survey": 2}, "survey"),
        ({"survey": 0, "tolerance": 0.1}, "tolerance needs"),
        ({"kernel": "diag"}, "full, sep, iso"),
        ({"maximize": "no"}, "True or False"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_keywords_are_refused_by_name(given, message):
    with pytest.raises(ValueError, match=message):
        Focal(**{"x0": [0, 0], "evaluations": 100} | given)


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(TypeError, match="try 'maximize'"):
        Focal([0], evaluations=10, maximise=True)


def test_defaults_follow_the_papers_table():
    full = {30: (0.08, 0.19), 50: (0.06, 0.15), 80: (0.04, 0.10)}
    deficient = {30: (0.10, 0.25), 50: (0.08, 0.22), 80: (0.07, 0.20)}
    assert {n: table_defaults(n, n) for n in full} == full
    assert {n: table_defaults(n, 3) for n in deficient} == deficient
    assert 1 / 640 < table_defaults(640, 640)[0] < 0.01


def test_a_seed_repeats_a_run_and_numpys_global_state_is_left_alone():
    before = np.random.get_state()  # noqa: NPY002
    drawn = Focal([0.3, 0.3], evaluations=50, survey=0)
    assert np.array_equal(
        drawn.ask(), Focal([0.3, 0.3], evaluations=50, survey=0, seed=drawn.seed).ask()
    )
    learn_hessian(peak, [0.3, 0.3], evaluations=200)
    np.testing.assert_equal(before, np.random.get_state())  # noqa: NPY002


def test_an_executor_does_not_change_the_result():
    alone = learn_hessian(peak, [0.3, 0.3], evaluations=300, seed=SEED)
    with ThreadPoolExecutor(3) as executor:
        shared = learn_hessian(peak, [0.3, 0.3], evaluations=300, seed=SEED, executor=executor)
    assert np.array_equal(alone.matrix, shared.matrix)


def test_a_bad_reading_is_asked_again_and_then_given_up():
    search = Focal([0.0], evaluations=100, survey=0, population=4, retries=1, seed=SEED)
    points = search.ask()
    search.tell([np.inf, 3, 2, 1])
    assert np.array_equal(search.ask(), points[:1])
    search.tell(np.nan)
    assert search.evaluations == 5
    assert search.generations[0].yield_best == 3
    with pytest.raises(ValueError, match="0 points await"):
        search.tell(1.0)


def test_a_function_that_never_gives_a_number_stops_early():
    result = learn_hessian(lambda x: np.nan, [0, 0], evaluations=5000)
    assert result.evaluations < 200
    assert not result.trusted
    assert "bad readings in a row" in result.warnings[0]
    with pytest.raises(TypeError, match="one real number"):
        learn_hessian(lambda x: x, [0, 0])


def test_a_search_goes_on_from_any_checkpoint_as_if_it_had_never_stopped():
    whole = search_of(Focal([0.5, 0.5], evaluations=600, bounds=(-2, 2), seed=SEED + 2**100))
    states = {}
    while asked := whole.ask():
        states[whole.evaluations] = whole.state()
        value = np.nan if whole.evaluations % 37 == 5 else peak(asked[0].point)
        whole.tell(Outcome(asked[0].id, value))
    shots = whole.shots
    assert set(shots.stages) >= {"start", "scale", "home", "survey", "reference", "check", "final"}
    settings = Settings.from_json(json.loads(json.dumps(whole.settings.to_json())))
    for saved, stopped in [(0, 30), (20, 100), (101, 200), (180, 400), (420, 470), (560, 599)]:
        search = resumed(settings, shots[:stopped], states[saved])
        assert np.array_equal(search.ask()[0].point, shots.points[stopped])
    strange = replace(shots[:30], stages=np.full(30, "polish"))
    assert resumed(settings, strange, None).ask()[0].stage == "scale"
    for method in ("fit", "covariance"):
        assert np.array_equal(estimate(settings, shots, method).matrix, whole.result(method).matrix)


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, focal_orch; focal_orch.learn_hessian; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"tiled", "matplotlib", "bluesky"} & set(loaded.stdout.split())


@usually
def test_a_climb_that_loses_ground_is_not_followed():
    shg, start = SHG(100, noise=0.01, seed=fresh()), np.full(100, 1.0)
    search = Focal(start, evaluations=4000, period=2 * np.pi)
    while (points := search.ask()).size and search_of(search).ask()[0].stage != "reference":
        search.tell(shg(points))
    assert shg.signal(search.generations[-1].mean) < 0.95
    np.testing.assert_array_equal(points[0], start)
