"""Memory and readbacks, through the plan and the store."""

import numpy as np
import pytest
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

from focal_orch import recover_hessian
from focal_orch.plans import focal
from seeds import always, fresh, usually


class Motor(SoftPositioner):
    """It really goes where `lands` says, and reads back what `reports` makes of that."""

    def __init__(self, name, lands=float, reports=float):
        self.lands, self.reports, self.really = lands, reports, 0.0
        super().__init__(name=name, limits=(-2, 2), init_pos=0.0)

    def _setup_move(self, position, status):
        self.really = float(self.lands(position))
        super()._setup_move(self.reports(self.really), status)


def run(RE, store, memory=0, **faults):
    x, y, rng = Motor("x", **faults), Motor("y"), np.random.default_rng(fresh())
    held = 0

    def shot():
        nonlocal held
        light = np.exp(-2 * (x.really - 0.3) ** 2 - (y.really - 0.2) ** 2)
        held = memory * held + (1 - memory) * light
        return held + rng.normal(0, 0.003)

    (uid,) = RE(focal([SynSignal(shot, name="light")], [x, y], evaluations=400))
    result = recover_hessian(store.catalog[uid])
    stored = store.catalog[uid]["result"].read()["matrix"].values[0]
    always(np.allclose(result.matrix, stored, rtol=1e-6, atol=0), "the plan uses the readbacks too")
    return result


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["coarse steps", "noisy encoder"])
@usually
def test_readbacks_are_used_only_where_they_tell_more(RE, store, kind, rng):
    if kind == "coarse steps":
        result = run(RE, store, lands=lambda x: np.round(x / 0.2) * 0.2)
    else:
        result = run(RE, store, reports=lambda x: x + rng.normal(0, 0.1))
    assert result.trusted, result.warnings
    np.testing.assert_allclose(result.matrix, np.diag([4, 2]), atol=0.12)
    assert any("x missed the setpoints" in note for note in result.warnings) == (kind[0] == "c")


@pytest.mark.slow
@usually
def test_a_motor_that_stalls_is_named(RE, store):
    result = run(RE, store, lands=lambda x: min(x, 0.1))
    assert not result.trusted
    assert any(warning.startswith("x did not get to where") for warning in result.warnings)


@pytest.mark.slow
@usually
def test_a_slow_detector_is_found_through_the_plan_and_the_store(RE, store):
    result = run(RE, store, memory=0.25)
    assert result.trusted, result.warnings
    np.testing.assert_allclose(result.matrix, np.diag([4, 2]), atol=0.2)
    assert any(f"detector keeps {kept}%" in result.warnings[0] for kept in (24, 25, 26))
