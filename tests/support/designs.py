"""Surveys that are laid out beforehand, with noise that is the same every time.

A search is chaotic: one rounding error sends it down another path. A fit of fixed shots is not, so
a test on a design gives the same answer on every machine and under every shift of the seeds.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from focal_orch._shots import CENTRE, HELD_OUT, STEP, Shots
from focal_orch.fit import _uncertainty
from focal_orch.search._estimate import estimate
from focal_orch.search._resolve import resolve

TRUE = np.array([[3.0, 0.8, 0], [0.8, 1.5, -0.3], [0, -0.3, 1]])
_BATCH, _REFERENCE_EVERY = 100, 25


def form(points, matrix=TRUE):
    return ((points @ matrix) * points).sum(axis=-1) / 2


def peak(points, matrix=TRUE):
    return np.exp(-form(points, matrix))


def miss(matrix, true=TRUE):
    return np.linalg.norm(matrix - true) / np.linalg.norm(true)


def assert_right(result, limit, true=TRUE):
    """Trusted, within the limit, and within its own error."""
    assert result.trusted, result.warnings
    assert miss(result.matrix, true) < min(limit, max(2.5 * result.error, 0.01))


def evenly(count, columns, variant=0):
    """Numbers between 0 and 1 that fill their cube more evenly than random ones, in no order."""
    power = int(np.ceil(np.log2(count)))
    sobol = qmc.Sobol(columns, scramble=False).fast_forward((variant + 1) << power)
    order = np.argsort(np.arange(count) ** 2 * np.sqrt(2) % 1)
    return sobol.random(count)[order]


def normals(count, columns, variant=0):
    return ndtri(evenly(count, columns, variant))


def scattered(count, variant=0):
    """Standard normals that are not balanced, and so make a fit err as much as real noise does."""
    return ndtri((np.arange(1, count + 1) + 1000 * variant) ** 2 * np.sqrt(3) % 1)


class Design:
    """A cloud of shots about a centre, with reference and check shots as a survey takes them.

    `noise` is a standard normal for each shot, and `jitter` one for each shot and control.
    """

    def __init__(self, count=600, n=3, width=0.4, centre=0.0, variant=0):
        table, turn = normals(count, 2 * n + 1, variant), np.arange(count) % _REFERENCE_EVERY
        steps, self.noise, self.jitter = table[:, 1 : n + 1], table[:, 0], table[:, n + 1 :]
        self.stages = np.full(count, "survey", "U9")
        steps[turn == 0], self.stages[turn == 0] = 0, "reference"
        checks = np.flatnonzero(turn == _REFERENCE_EVERY // 2)
        steps[checks] = np.resize(np.vstack([np.eye(n), -np.eye(n)]), (len(checks), n))
        self.stages[checks] = "check"
        self.centre, self.time = centre + np.zeros(n), np.arange(count)
        self.points = self.centre + width * steps

    def run(self, values, columns=(), **keywords):
        """The settings and shots of a survey that read these values. `columns` replace its own."""
        count, n = self.points.shape
        keywords = {"bounds": (-4, 4), "survey": 1} | keywords
        settings = resolve(self.centre, count, keywords)
        shots = replace(
            Shots.blank(count, n),
            points=settings.space.confine(self.points),
            values=np.array(values, float),
            stages=self.stages,
            generations=self.time // _BATCH,
        )
        shots.roles[:] = np.where(self.stages == "reference", CENTRE, STEP)
        shots.roles[(self.stages == "check") | ((shots.roles == STEP) & (self.time % 10 == 7))] = (
            HELD_OUT
        )
        return settings, replace(shots, **dict(columns))

    def fit(self, values, columns=(), **keywords):
        return estimate(*self.run(values, columns, **keywords))

    def estimate(self, values, columns=(), **keywords):
        """The fit from within, in its own units."""
        settings, shots = self.run(values, columns, **keywords)
        return _uncertainty.estimate(shots, settings.space, settings.sign, final=True)
