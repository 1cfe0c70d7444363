"""Many phases, where only the optimum is wanted."""

import numpy as np
import pytest

from focal_orch import Focal
from focal_orch._shots import Outcome
from focal_orch.physics import SHG
from focal_orch.search._focal import search_of
from focal_orch.search._resume import resumed, taken_over
from seeds import SEED, always, fresh, usually

TAU = 2 * np.pi
N = 40


def medium(rng, n=N, background=0.0):
    """The share of the ideal focus that phases give behind a scattering medium."""
    paths = rng.normal(size=n) + 1j * rng.normal(size=n)
    ideal = np.abs(paths).sum() + background
    return lambda phases: abs((paths @ np.exp(1j * phases) + background) / ideal) ** 2


def begun(evaluations, x0=(0,) * N, **options):
    options = {"period": TAU, "goal": "optimum"} | options
    return search_of(Focal(x0, evaluations=evaluations, **options))


def finished(search, read):
    while asked := search.ask():
        for request in asked:
            search.tell(Outcome(request.id, read(request.point)))
    return search


DETECTORS = {
    "linear": lambda signal, rng: signal,
    "with an offset": lambda signal, rng: 1e6 * (signal + 3),
    "two-photon": lambda signal, rng: signal**2,
    "faulty": lambda signal, rng: rng.choice([signal, 0, 50, np.nan], p=[0.95, 0.01, 0.01, 0.03]),
}


@pytest.mark.parametrize("detector", DETECTORS)
@usually
def test_a_focus_forms_with_no_climb_and_no_survey(detector, rng):
    focus = medium(rng)
    search = finished(
        begun(400), lambda x: DETECTORS[detector](focus(x) * rng.normal(1, 0.02), rng)
    )
    assert set(search.shots.stages) == {"start", "glance", "focus", "final"}
    assert focus(search.result().optimum) > 0.85


@usually
def test_it_beats_phase_stepping_on_256_phases(rng):
    focus = medium(rng, 256)
    search = finished(begun(1530, np.zeros(256)), lambda x: focus(x) * rng.normal(1, 0.02))
    assert focus(search.result().optimum) > 0.9


@usually
def test_the_rough_hessian_shows_which_phases_matter(rng):
    sizes = rng.uniform(0.1, 1, N)
    paths = sizes * np.exp(1j * rng.uniform(0, TAU, N))
    result = finished(begun(600), lambda x: abs(paths @ np.exp(1j * x)) ** 2).result()
    assert [finding.code for finding in result.findings] == ["optimum_only"]
    assert np.corrcoef(np.diag(result.matrix), sizes)[0, 1] > 0.8


@usually
def test_grey_levels_a_background_and_a_fading_negative_signal(rng):
    focus, power = medium(rng, background=20), iter(np.linspace(1, 0.5, 400))
    search = begun(400, period=255, maximize=False)
    finished(search, lambda x: -next(power) * focus(x * TAU / 255) * rng.normal(1, 0.02))
    assert focus(search.result().optimum * TAU / 255) > 0.85


@usually
def test_held_and_forbidden_phases_do_not_hold_up_the_others(rng):
    def allowed(x):
        return bool(np.cos(x[1:4]).min() > 0.5)

    focus, bounds = medium(rng), np.array([[0, 0]] + [[-np.inf, np.inf]] * (N - 1))
    search = begun(600, allowed=allowed, bounds=bounds)
    points = finished(search, lambda x: focus(x) * rng.normal(1, 0.02)).shots.points
    optimum = search.result().optimum
    always(all(allowed(x) and x[0] == 0 for x in [*points, optimum]), "it keeps to its region")
    assert focus(optimum) > 0.65


@pytest.mark.parametrize(("roughness", "least"), [(0.25, 0.96), (3, 0.8)])
@usually
def test_a_pulse_is_compressed_though_it_is_no_single_field(roughness, least, rng):
    shg = SHG(32, noise=0.003, seed=fresh())
    search = finished(begun(600, rng.normal(0, roughness, 32)), shg)
    assert shg.signal(search.result().optimum) > least


@usually
def test_a_narrow_peak_is_climbed_instead(rng):
    def peak(x):
        return np.exp(-100 * np.sum(1 - np.cos(x))) + rng.normal(0, 0.003)

    stages = finished(begun(300, rng.normal(0, 0.01, N)), peak).shots.stages
    assert "climb" in stages
    assert "focus" not in stages


@pytest.mark.parametrize("reading", [0.0, np.nan])
def test_a_dead_detector_leaves_the_start(reading):
    result = finished(begun(150, np.ones(N)), lambda x: reading).result()
    np.testing.assert_allclose(result.optimum, 1)


def test_a_hessian_run_has_no_such_stage(rng):
    assert not any("focus" in name for name in begun(400, goal="hessian").state())


def test_it_goes_on_from_a_checkpoint(rng):
    focus, whole, states = medium(rng), begun(400, seed=SEED), {}
    while whole.evaluations < 220:
        request = whole.ask()[0]
        states[whole.evaluations] = whole.state()
        whole.tell(Outcome(request.id, focus(request.point) + rng.normal(0, 0.002)))
    again = resumed(whole.settings, whole.shots[:200], states[100])
    np.testing.assert_array_equal(again.ask()[0].point, whole.shots.points[200])


@pytest.mark.parametrize("checkpoint", [True, False])
@usually
def test_a_short_run_can_be_extended(checkpoint, rng):
    focus = medium(rng)
    short = finished(begun(120), focus)
    stored = short.settings, short.shots
    search = resumed(*stored, short.state(), 500) if checkpoint else taken_over(*stored, 500)
    assert set(finished(search, focus).shots.stages[120:]) == {"focus", "final"}
    assert focus(search.result().optimum) > 0.9
