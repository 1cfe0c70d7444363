"""The lock's own logic, with no RunEngine."""

import numpy as np
import pytest

from designs import Design
from focal_orch.search._course import Course
from focal_orch.search._drift import Drift
from focal_orch.search._focal import checked
from focal_orch.search._lock import Lock, Misfit
from seeds import always, usually

MIX = np.array([[3.0, 1.0], [-0.3, 1.0]])
NOISE = 0.01


@pytest.fixture(scope="module")
def known():
    design = Design(300, n=2, width=0.2)
    values = np.exp(-np.square(design.points @ MIX.T).sum(axis=1) / 2) + 0.002 * design.noise
    return design.fit(values, bounds=(-9, 9))


class Night:
    """A peak that walks by `rate` widths a shot. Tests change it between calls of `run`."""

    def __init__(self, known, rng, rate=0.004, **keywords):
        settings = checked(known.optimum, 1, {"prior": known, **keywords})
        self.lock = Lock(settings.reduced, Course.of(settings, 32), [settings.x0], 0)
        self.rng, self.rate, self.top, self.stiffness = rng, rate, np.zeros(2), np.ones(2)
        self.source, self.offset, self.misfires, self.play = 1.0, 0.0, 0.0, 0.0
        self.load = settings.x0
        self._shots = self.lock.shots()
        self._request = next(self._shots)

    def run(self, shots, fade=1.0):
        """Returns each shot's loss, and keeps its point."""
        losses, self.points = [], []
        for _ in range(shots):
            self.top, self.source = self.top + self.rng.normal(0, self.rate, 2), self.source * fade
            self.points.append(self._request.point)
            self.load = np.clip(self.load, self.points[-1] - self.play, self.points[-1] + self.play)
            signal = np.exp(-np.square(MIX @ self.load - self.top) @ self.stiffness / 2)
            light = self.source * signal * (self.rng.random() >= self.misfires)
            self._request = self._shots.send(light + self.offset + self.rng.normal(0, NOISE))
            losses.append(1 - signal)
        return np.array(losses)


@usually
@pytest.mark.parametrize("rate", [0.002, 0.02])
def test_it_finds_the_dither_that_suits_the_drift(known, rng, rate):
    night, least = Night(known, rng, rate), 1.5 * 2 * (NOISE * rate / 2) ** (2 / 3)
    night.run(800)
    assert 0.6 * least < night.run(1000).mean() < 2 * least
    assert night.lock.figures["dither"] == pytest.approx(least / 3, rel=0.7)


def test_a_steady_slide_is_followed_without_lag():
    drift = Drift(1)
    for look in range(1, 400):
        drift.waits += 2
        drift.observe(0, 0.01 * look + 0.1 * (-1) ** look, 0.01)
    assert drift.places[0] == pytest.approx(3.99, abs=0.02)


@usually
def test_it_holds_still_in_the_dark_and_then_goes_on(known, rng):
    night = Night(known, rng)
    night.run(200)
    before, night.source = night.lock.place, 0
    night.run(15)
    night.run(300)
    assert night.lock.state == "dark" and not np.ptp(night.points, axis=0).any()
    assert np.abs(night.lock.place - before).max() < 0.1
    night.source, night.top = 0.7, night.top + 0.6
    assert night.run(300)[100:].mean() < 0.015 and night.lock.state == "held"


@usually
def test_a_dark_detector_s_offset_is_no_peak(known, rng):
    night = Night(known, rng)
    night.run(200)
    before, night.source, night.offset = night.lock.place, 0, 0.25
    night.run(200)
    night.run(100)
    assert night.lock.state == "dark" and not np.ptp(night.points, axis=0).any()
    assert np.abs(night.lock.place - before).max() < 0.1


@usually
def test_neither_a_fading_source_nor_misfires_mislead_it(known, rng):
    night = Night(known, rng, rate=0)
    night.misfires = 0.04
    assert night.run(1200, fade=0.999)[300:].mean() < 0.008 and night.lock.state == "held"


@pytest.mark.slow
@usually
def test_the_dither_outgrows_the_motors_play(known, rng):
    night = Night(known, rng, rate=0.003)
    night.play = 0.03
    assert night.run(12_000)[4000:].mean() < 0.02


@usually
@pytest.mark.parametrize("stiffness", [(9, 9), (100, 100), (10, 1), (0, 0)])
def test_it_says_when_the_hessian_no_longer_fits(known, rng, stiffness):
    night = Night(known, rng)
    night.run(200)
    night.stiffness = np.array(stiffness)
    try:
        night.run(3000)
    except Misfit:
        assert night.lock.figures["signal"] > 0.3
        return
    raise AssertionError("it went on")


@usually
def test_it_slides_along_a_bound_to_the_best_place_there(known, rng):
    night = Night(known, rng, rate=0, bounds=(-9, [0.1, 9]))
    night.top = MIX @ [0.3, 0.2]
    night.run(600)
    always(np.max(night.points, axis=0)[0] <= 0.1, "the bound holds")
    hessian = MIX.T @ MIX
    best = [0.1, 0.2 + 0.2 * hessian[0, 1] / hessian[1, 1]]
    assert np.median(night.points[-100:], axis=0) == pytest.approx(best, abs=0.06)
