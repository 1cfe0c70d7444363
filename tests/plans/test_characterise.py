import itertools
import math
import time

import numpy as np
import pytest

from designs import scattered
from focal_orch.plans import characterise


def slow_and_noisy(lab, lag, noise=0.001):
    """The knobs report that they are done `lag` seconds before the light sees them."""
    moves, move = [(-math.inf, lab.knobs.value)], lab.knobs.set
    errors = itertools.cycle(noise * scattered(1000))
    lab.knobs.set = lambda value: (moves.append((time.perf_counter(), value)), move(value))[1]

    def truth(_):
        seen = [value for when, value in moves if when <= time.perf_counter() - lag][-1]
        return type(lab.diode).truth(seen) + next(errors)

    lab.diode.truth = truth


def test_it_measures_the_noise_and_puts_the_controls_back(RE, lab, capsys):
    slow_and_noisy(lab, lag=0)
    RE(characterise(*lab.devices, shots=200, max_wait=0.02, evaluations=1000))
    (found,) = lab.events["characterisation"]
    assert found["signal"] == pytest.approx(math.exp(-1), abs=0.001)
    assert found["noise"] == pytest.approx(0.001, rel=0.2)
    assert found["settle_time"] == 0
    assert found["duration"] == pytest.approx(1000 * (found["move_time"] + found["read_time"]))
    assert lab.knobs.value.tolist() == [0.5, -0.5]
    assert "1,000 evaluations would take" in capsys.readouterr().out


def test_it_finds_a_mask_that_reports_too_early(RE, lab):
    slow_and_noisy(lab, lag=0.15)
    RE(characterise(*lab.devices, shots=20, max_wait=0.5))
    (found,) = lab.events["characterisation"]
    assert 0.1 < found["settle_time"] < math.inf
    assert found["duration"] > 30_000 * 0.1


def test_it_says_when_the_step_is_lost_in_the_noise(RE, lab, capsys):
    slow_and_noisy(lab, lag=0, noise=1)
    RE(characterise(*lab.devices, shots=20, max_wait=0.01))
    assert math.isnan(lab.column("settle_time", "characterisation")[0])
    assert "Give a larger step" in capsys.readouterr().out


@pytest.mark.parametrize("step", [0.3, 1])
def test_it_says_when_a_step_is_under_one_count(RE, lab, caplog, step):
    lab.knobs.value = np.array([1, -1])
    key = {"source": "test", "dtype": "array", "shape": [2], "dtype_numpy": "<i4"}
    lab.knobs.describe = lambda: {"knobs": key}
    RE(characterise(*lab.devices, shots=10, max_wait=0.01, step=step))
    assert ("Nothing will move" in caplog.text) == (step < 1)


def test_a_bad_reading_stops_it_with_the_controls_put_back(RE, lab):
    lab.diode.faults[11] = math.nan
    with pytest.raises(RuntimeError, match="bad reading from diode"):
        RE(characterise(*lab.devices, shots=10, max_wait=0.01))
    assert (lab.knobs.moves, lab.knobs.value.tolist()) == (3, [0.5, -0.5])
