"""Warm starts."""

import numpy as np
import pytest

from designs import miss
from focal_orch import Focal, learn_hessian
from focal_orch.physics import SHG
from focal_orch.search._focal import search_of
from seeds import SEED, always, first_that, usually

MIX = np.array([[3, 1, 0], [0, 1.5, 0.5], [0.3, 0, 0.7]])
NAMES, TURN = ["x", "y", "z"], 2 * np.pi


def peak(x, mix=MIX, top=0):
    return np.exp(-np.square(mix @ (x - top)).sum() / 2)


def noisy(clean, rng, seen=None):
    def light(x):
        (seen if seen is not None else []).append(x.copy())
        return 0.8 * clean(x) + rng.normal(0, 0.005)

    return light


def yesterday(clean, x0, **keywords):
    light = noisy(lambda x: clean(x) / 0.8, np.random.default_rng(SEED))
    return first_that(lambda r: r.trusted, lambda: learn_hessian(light, x0, **keywords))


@pytest.fixture(scope="module")
def motors():
    return yesterday(peak, np.zeros(3), evaluations=150, bounds=(-6, 6), names=NAMES)


@pytest.fixture(scope="module")
def pulse():
    return yesterday(SHG(24).signal, np.zeros(24), evaluations=1500, period=TURN)


@usually
def test_a_moved_optimum_is_regained_in_a_few_shots(motors, rng):
    top = np.linalg.solve(MIX, 0.7 * rng.choice([-1, 1], 3))
    light = noisy(lambda x: peak(x, top=top), rng)
    result = learn_hessian(light, motors.optimum, evaluations=16, prior=motors, goal="optimum")
    assert peak(result.setting, top=top) > 0.99 and result.names == tuple(NAMES)
    always(not result.trusted, "its Hessian is only rough")
    assert result.signal == pytest.approx(0.8, abs=0.015)


@usually
@pytest.mark.parametrize("start_is_better", [False, True])
def test_it_goes_on_from_the_better_of_the_start_and_the_earlier_optimum(
    motors, rng, start_is_better
):
    start = np.array([3.0, 2, -2])
    light = noisy(clean := lambda x: peak(x, top=start * start_is_better), rng)
    result = learn_hessian(light, start, evaluations=18, prior=motors, goal="optimum")
    assert clean(result.setting) > 0.99


@usually
@pytest.mark.parametrize(
    "mix", [MIX[::-1, ::-1], 6 * MIX, MIX / 4], ids=["turned", "narrow", "wide"]
)
def test_a_stale_prior_leaves_no_mark_on_the_answer(motors, rng, mix):
    light = noisy(lambda x: peak(x, mix, 0.02), rng)
    result = learn_hessian(light, motors.optimum, evaluations=90, prior=motors)
    assert result.trusted and miss(result.matrix, 0.8 * mix.T @ mix) < max(0.05, 2.5 * result.error)


@usually
def test_a_chirp_is_taken_out_of_many_phases_in_thirty_shots(pulse, rng):
    signal, chirp = SHG(24).signal, 6 * np.linspace(-1, 1, 24) ** 2
    light = noisy(lambda x: signal(x + chirp), rng)
    result = learn_hessian(light, pulse.optimum, evaluations=30, prior=pulse, goal="optimum")
    assert signal(pulse.optimum + chirp) < 0.7 and signal(result.setting + chirp) > 0.98


@pytest.mark.slow
@usually
def test_a_warm_hessian_of_many_phases_needs_no_climb(pulse, rng):
    shg, knock = SHG(24), rng.normal(0, 0.3, 24)
    light = noisy(lambda x: shg.signal(x + knock), rng)
    search = Focal(pulse.optimum, evaluations=900, prior=pulse)
    while len(points := search.ask()):
        search.tell(list(map(light, points)))
    result = search.result()
    assert not {"climb", "sweep"} & set(search_of(search).shots.stages)
    assert result.trusted and miss(result.matrix, 0.8 * shg.hessian(np.zeros(24))) < 0.12


def test_the_earlier_run_s_rules_hold_unless_given_anew(rng):
    rules = {"bounds": {"x": (-1, 0.5), "z": (0, 0)}, "max_move": 0.4, "names": NAMES}
    before = learn_hessian(noisy(peak, rng), np.zeros(3), evaluations=60, **rules)
    light = noisy(lambda x: peak(x, top=[0.7, 0.3, 0.3]), rng, seen := [])
    learn_hessian(light, before.optimum, evaluations=50, prior=before, bounds={"y": (-1, 0.2)})
    always(np.all(np.max(seen, axis=0) <= [0.5, 0.2, 0]), "the bounds hold")
    always(np.abs(np.diff(seen, axis=0)).max() <= 0.4, "max_move holds")
    fenced = learn_hessian(peak, np.zeros(3), evaluations=8, allowed=lambda x: x[0] < 1)
    with pytest.raises(ValueError, match="Give it again as allowed="):
        Focal(np.zeros(3), evaluations=20, prior=fenced)


def test_a_prior_with_no_hessian_still_gives_its_optimum():
    rough = learn_hessian(peak, [0.1, 0, 0], evaluations=4, bounds=(-6, 6))
    result = learn_hessian(peak, [5, 5, 5], evaluations=12, prior=rough, goal="optimum")
    assert peak(result.setting) >= peak(rough.setting) - 1e-9


@pytest.mark.parametrize(
    ("x0", "keywords", "message"),
    [
        ([0, 0], {}, "has 3 controls, and there are 2"),
        ({"y": 0, "x": 0, "z": 0}, {}, "in the order x, y, z"),
        ({"a": 0, "b": 0, "c": 0}, {}, "has the controls x, y, z"),
        ([0, 0, 0], {"maximize": False}, "of a maximum"),
        ([0, 0, 0], {"survey": 0}, "survey=0"),
        ([0, 0, 0], {"prior": 12}, "an earlier result, or a run"),
    ],
)
def test_a_prior_for_something_else_is_refused(motors, x0, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Focal(x0, evaluations=20, **{"prior": motors} | keywords)


@usually
def test_a_warm_start_for_the_optimum_hands_its_prior_on(pulse, rng):
    signal, chirp, result = SHG(24).signal, 3 * np.linspace(-1, 1, 24) ** 2, pulse
    for day in 1, 2:
        light = noisy(lambda x, day=day: signal(x + day * chirp), rng)
        result = learn_hessian(light, result.setting, evaluations=30, prior=result, goal="optimum")
    assert signal(result.setting + 2 * chirp) > 0.98
    assert not result.matrix.any() and ": found" in str(result)


def test_in_the_dark_it_says_so_and_goes_back(motors, rng):
    light = noisy(lambda x: 0, rng)
    result = learn_hessian(light, [0.1, 0, 0], evaluations=30, prior=motors, goal="optimum")
    assert result.setting.tolist() == [0.1, 0, 0]
    assert [finding.code for finding in result.findings] == ["dark"]


def test_a_rule_by_name_leaves_the_other_controls_theirs(rng):
    before = learn_hessian(peak, np.zeros(3), evaluations=8, max_move=0.4, names=NAMES)
    search = Focal(np.zeros(3), evaluations=20, prior=before, max_move={"y": 0.1})
    assert search_of(search).settings.max_move == (0.4, 0.1, 0.4)


def test_an_opening_of_bad_readings_gives_way_to_the_usual_steps(motors):
    search = Focal(motors.optimum, evaluations=40, prior=motors, retries=0)
    for reading in 1.0, np.nan, 1.0:
        search.tell(np.full(len(search.ask()), reading))
    assert [generation.stage for generation in search.generations] == ["start", "home", "scale"]
