from types import SimpleNamespace

import numpy as np
import pytest

from focal_orch.fit._solve import _fading

PIXELS = 200


def solution(mode, shots):
    matrices = {"diagonal": np.eye(PIXELS)}
    if mode:
        matrices["couplings"] = np.full((PIXELS, PIXELS), mode / PIXELS)
    surface = SimpleNamespace(matrix=sum(matrices.values()))
    return SimpleNamespace(
        matrices=matrices, surface=surface, fitted=SimpleNamespace(q=[0] * shots)
    )


@pytest.mark.parametrize(
    ("before", "after", "shots", "goes_on"),
    [
        (1, 0.9, 5000, True),
        (0.5, 0, 5000, True),  # The rest has yet to settle without it.
        (1, 0.995, 5000, False),
        (0, 0, 5000, False),
        (1, 0.9, 20_000, False),
    ],
)
def test_a_fit_of_far_too_few_shots_waits_for_a_mode_that_fades(before, after, shots, goes_on):
    done = SimpleNamespace(solution=solution(after, shots))
    assert _fading(solution(before, shots), done) is goes_on
