"""The parts that steer a short run, each against an exact answer."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy.special import ndtr

from designs import normals
from focal_orch._shots import CENTRE, STEP, planned
from focal_orch.search._checks import best_measured
from focal_orch.search._moves import route, toured
from focal_orch.search._peak import Peak
from focal_orch.search._placing import glow
from focal_orch.search._posterior import refit
from focal_orch.search._resolve import resolve

BENDS = np.array([[0.6, 0.3, 0], [0.3, -0.4, 0.2], [0, 0.2, 0.1]])
PEAK = replace(Peak.guess(3, -1, 0.8, 0.01), centre=np.array([0.1, -0.2, 0.1]), bends=BENDS)
STEPS = 0.6 * normals(60, 3)


@pytest.mark.parametrize(
    ("tail", "exact"),
    [
        (1e-3, lambda q: 1 - np.exp(-q)),
        (1 / 2, lambda q: 2 - 2 / (1 + q / 2)),
        (1, np.log1p),
        (2, lambda q: np.sqrt(1 + 2 * q) - 1),
    ],
)
def test_the_tail_gives_the_textbook_shapes(tail, exact):
    peak = replace(PEAK, outer=np.array([0, 0, np.log(tail)]))
    np.testing.assert_allclose(peak.loss(STEPS), exact(peak.q(STEPS)), atol=2e-3)


def test_the_columns_are_the_derivatives():
    columns = PEAK.columns(STEPS)
    changes = [PEAK.moved(1e-6 * e).loss(STEPS) - PEAK.loss(STEPS) for e in np.eye(12)]
    np.testing.assert_allclose(columns, np.transpose(changes) / 1e-6, atol=1e-4)


def test_a_fit_finds_the_peak_beside_a_misfire_and_a_skew():
    loss = PEAK.loss(STEPS) + 0.002 * normals(60, 4)[:, 3]
    loss += 0.02 * (STEPS[:, 0] - 0.1) ** 3 * np.exp(-PEAK.q(STEPS))
    loss[7], peak = 0, Peak.guess(3, -0.9, 1, 0.01)
    for turn in range(4):
        found = refit(peak, Peak.guess(3, -0.9, 1, 0.01), STEPS - PEAK.centre, loss, turn)
        peak = found.peak
    assert np.argmax(found.odd) == 7 and found.evidence() > 100
    np.testing.assert_allclose(peak.centre, 0, atol=0.01)
    np.testing.assert_allclose(peak.hessian, PEAK.hessian, atol=0.05)


def test_a_curved_top_is_not_taken_for_noise():
    steps, peak = 0.2 * normals(100, 4), Peak.guess(4, -1, 1, 0.01)
    ridge = 3 * (steps[:, 0] + 1.5 * steps[:, 1] * steps[:, 2])
    loss = 0.01 * normals(100, 5)[:, 4] - np.exp(-(ridge**2) / 2)
    for turn in range(3):
        found = refit(peak, Peak.guess(4, -1, 1, 0.01), steps, loss, turn)
        peak = found.peak
    assert np.sqrt(found.noise(0 * steps[:1])) < 0.02
    assert peak.hessian[0, 0] == pytest.approx(9, rel=0.05)


def test_sparse_counts_glow_about_their_peak_and_a_spike_does_not():
    steps, chance = normals(400, 4), ndtr(normals(400, 5)[:, 4])
    inside = np.linalg.norm(steps, axis=1) < 1.3
    assert glow(steps, -1.0 * (chance < 0.4 * inside)) == pytest.approx(1.3, abs=0.15)
    assert glow(steps, -1.0 * (chance < 0.1)) == glow(steps, 0 * chance) == 0
    assert glow(steps, chance - 9 * (np.arange(400) == np.argmax(inside))) == 0


def test_a_spike_that_its_repeats_belie_is_not_the_best_shot():
    shots = planned(np.array([[0.0], [0], [1], [2], [2], [2]]), ["start"] * 2 + ["home"] * 4)
    shots.values[:] = 0.8, 0.8, 0.95, 2.0, 0.6, 0.6
    assert best_measured(resolve([0], 10, {}), shots, 0.01).tolist() == [1]


def test_a_tour_is_short_by_the_slowest_motor_and_keeps_the_centres_turns():
    points, pace = normals(9, 2), np.array([10, 1])
    batch = replace(planned(points, "survey", [CENTRE, *[STEP] * 7, CENTRE]), ids=np.arange(9))

    def time(order):
        return np.abs(np.diff(points[order] * pace, axis=0)).max(axis=1).sum()

    order = toured(batch, points[0], pace).ids
    assert sorted(order) == list(range(9)) and order[[0, -1]].tolist() == [0, 8]
    assert time(order) < 1.1 * min(time([0, *p, 8]) for p in permutations(range(1, 8)))


def test_a_route_goes_round_what_is_not_allowed_or_is_refused():
    def ways(allowed):
        settings = resolve([-1, 0], 10, {"bounds": (-2, 2), "max_move": 0.2, "allowed": allowed})
        return route(settings, settings.x0, np.array([1.0, 0]), afresh=False)

    steps = np.array(ways(lambda x: x @ x > 0.25))
    assert np.square(steps).sum(axis=1).min() > 0.25 and steps[-1].tolist() == [1, 0]
    assert np.abs(np.diff([[-1, 0], *steps], axis=0)).max() <= 0.2
    assert ways(lambda x: abs(x[0]) > 0.5) is None
