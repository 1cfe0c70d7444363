"""The room that a lock has between its walls."""

import numpy as np
import pytest

from focal_orch.search._course import Walls
from focal_orch.search._resolve import resolve


@pytest.mark.parametrize(("tilt", "ends"), [(1e-320, (-0.3, 0.2)), (4, (-0.25, 0.2))])
def test_a_wall_shortens_a_step_only_if_the_step_reaches_it(tilt, ends):
    space = resolve([0, 0], 100, {"bounds": (-1, 1)}).space
    walls = Walls(space, np.array([0.8, 0]), np.array([[1, 0], [tilt, 1]]))
    assert walls.ends(np.zeros(2), 0, 0.3) == pytest.approx(ends)
