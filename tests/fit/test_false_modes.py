"""With far fewer shots than entries, the held-out shots tell a true mode from a false one."""

import numpy as np
import pytest

from designs import Design, form
from focal_orch._shots import HELD_OUT
from focal_orch.fit._sample import take_sample
from focal_orch.fit._solve import solve
from seeds import SEED

PIXELS = 140
SMOOTH, ROUGH = np.ones(PIXELS) / PIXELS**0.5, np.resize([1, 1, -1, -1], PIXELS) / PIXELS**0.5


def rough_curvature(mode, as_held_out):
    """What the passes find of `mode`, where the held-out shots meet `as_held_out` in its place."""
    design = Design(4800, PIXELS, width=0.1)
    rng, survey = np.random.default_rng(SEED), design.stages == "survey"
    design.points[survey] = rng.normal(0, 0.1, (survey.sum(), PIXELS))  # Even ones alias so many.
    points, hidden = design.points, design.run(design.noise)[1].roles == HELD_OUT
    along = np.where(hidden, points @ as_held_out, points @ mode)
    loss = form(points, np.eye(PIXELS)) + 3 * along**2 / 2 + rng.normal(0, 0.02, len(points))
    settings, shots = design.run(-loss)
    sample = take_sample(shots, settings.space, settings.sign)
    matrix = solve(sample, 10, hold_out=True)[2].solution.surface.matrix
    return ROUGH @ matrix @ ROUGH / np.median(np.linalg.eigvalsh(matrix)) - 1


@pytest.mark.parametrize("smooth", [0, 1.5])
@pytest.mark.parametrize("true", [False, True])
def test_a_mode_counts_only_if_the_held_out_shots_show_it_too(true, smooth):
    found = rough_curvature(smooth * SMOOTH + ROUGH, smooth * SMOOTH + true * ROUGH)
    assert found == pytest.approx(3 * true, abs=0.6)
