import math

import numpy as np
import pytest
from bluesky.plans import count
from bluesky.utils import RunEngineInterrupted
from databroker import Broker
from ophyd import Signal
from ophyd.sim import SynAxis, SynSignal

from focal_orch import recover_hessian
from focal_orch._runs import generations, read_history
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, resume
from seeds import SEED

RUN = {"evaluations": 150, "seed": SEED + 1}


def crash(RE, plan, after):
    """Run a plan until `after` shots are stored. Returns its uid."""
    uids, shots = [], []

    def listen(name, doc):
        if name == "start":
            uids.append(doc["uid"])
        elif name == "event" and "setpoint" in doc["data"]:
            shots.append(doc)

    def fail(msg):
        if len(shots) == after and msg.command in ("checkpoint", "wait_for") and uids:
            RE.msg_hook = None
            RE.loop.create_task(RE._halt_coro())

    RE.msg_hook = fail
    with pytest.raises(RunEngineInterrupted):
        RE(plan, listen)
    assert len(shots) == after
    return uids[0]


@pytest.mark.slow
def test_a_chain_of_runs_takes_each_shot_once_and_looks_back_at_each_resume(
    RE, new_lab, store, unbroken
):
    lab = new_lab()
    first = crash(RE, focal(*lab.devices, md={"sample": "BBO"}, **RUN), after=33)
    second = crash(RE, resume(store.catalog[first], *lab.devices), after=87)
    # Naming the first run again must not take the second one's shots anew.
    (third,) = RE(resume(Broker(store.catalog)[first], *lab.devices), lab)
    assert (lab.start["focal"]["resumes"], lab.start["sample"]) == (second, "BBO")
    assert lab.diode.triggers == 150
    history = read_history(store.catalog[third])
    np.testing.assert_array_equal(history.shots.points[:33], unbroken.column("setpoint")[:33])
    assert set(history.shots.stages[np.r_[33:43, 120:130]]) == {"repeat"}
    assert np.bincount(history.shots.runs).tolist() == [33, 87, 30]
    assert generations(history)["evaluations"][-1] == 150
    recovered = recover_hessian(store.catalog[third])
    np.testing.assert_array_equal(recovered.matrix, lab.events["result"][0]["matrix"])


@pytest.mark.slow
@pytest.mark.parametrize("after", [0, 150])
def test_a_run_resumes_from_before_its_first_shot_or_after_its_last(
    RE, new_lab, store, unbroken, after
):
    uid = crash(RE, focal(*(lab := new_lab()).devices, **RUN), after)
    RE(resume(store.catalog[uid], *lab.devices), lab)
    assert lab.events["primary"] == unbroken.events["primary"][after:]
    np.testing.assert_array_equal(lab.knobs.value, unbroken.knobs.value)


@pytest.mark.slow
def test_a_streak_of_bad_readings_stops_resumably(RE, lab, store):
    def halved(readings):
        return readings["diode"] / 2

    lab.diode.faults = {n: OSError("gone") if n % 2 else math.nan for n in range(21, 31)}
    with pytest.raises(RuntimeError, match=r"10 bad readings in a row.*diode"):
        RE(focal(*lab.devices, objective=halved, **RUN))
    run = store.catalog[lab.start["uid"]]
    with pytest.raises(ValueError, match=r"function halved\(\); give it again"):
        RE(resume(run, *lab.devices))
    (uid,) = RE(resume(run, *lab.devices, objective=halved))
    result = recover_hessian(store.catalog[uid])
    assert lab.diode.triggers == result.evaluations == 150
    assert any("10 of 150 readings were bad" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_finished_run_is_extended_only_on_matching_devices(RE, lab, store, caplog):
    bench = simulated_bench("shg", n=3, seed=SEED)
    (uid,) = RE(focal(bench.detectors, bench.slm, evaluations=40, survey=0))
    run = store.catalog[uid]

    def extend(bench, evaluations=60, **keywords):
        return RE(resume(run, bench.detectors, bench.slm, evaluations=evaluations, **keywords))

    for other, cause in [
        (simulated_bench("shg", n=4, seed=SEED), "the run has 3 controls, and slm has 4"),
        (
            simulated_bench("shg", n=3, bits=8, seed=SEED),
            "slm_bits was 12 in the run, and is now 8",
        ),
        (simulated_bench("rubidium", n=3, seed=SEED), "photodiode_simulation"),
        (simulated_bench("ellipse", n=3, seed=SEED), "limits"),
    ]:
        with pytest.raises(ValueError, match=cause):
            extend(other)
    with pytest.raises(ValueError, match="had the controls slm, not knobs"):
        RE(resume(run, bench.detectors, lab.knobs, evaluations=60))
    with pytest.raises(ValueError, match="is finished"):
        extend(bench, None)
    with pytest.raises(ValueError, match="already used"):
        extend(bench, 30)
    with pytest.raises(TypeError, match="keeps its settings"):
        extend(bench, seed=SEED + 3)
    assert lab.start["uid"] == uid

    (longer,) = extend(simulated_bench("shg", n=3, bits=8, shots=2, seed=SEED), force=True)
    assert "photodiode_shots was 1 in the run, and is now 2" in caplog.text
    assert recover_hessian(store.catalog[longer]).evaluations == 60
    assert recover_hessian(run).evaluations == 40


@pytest.mark.slow
def test_settings_are_compared_and_readings_are_not(RE, store, caplog):
    x, y = Signal(name="x", value=0.5), SynAxis(name="y")
    light = SynSignal(lambda: np.exp(-(x.get() ** 2) - y.position**2), name="light")
    (uid,) = RE(focal([light], [x, y], evaluations=30, survey=0, sigma0=0.2, seed=SEED + 1))
    y.velocity.put(1 / 3)
    y.acceleration.put(1.0000123456)
    caplog.clear()
    RE(resume(store.catalog[uid], [light], [x, y], evaluations=40))
    assert [message for message in caplog.messages if "is now" in message] == [
        "The setting y_acceleration was 1 in the run, and is now 1.00001.",
        "The setting y_velocity was 1 in the run, and is now 0.3333.",
    ]


@pytest.mark.slow
def test_only_a_focal_run_can_be_resumed(RE, lab, store):
    (uid,) = RE(count([Signal(name="room")]))
    with pytest.raises(ValueError, match="is a count run"):
        RE(resume(store.catalog[uid], *lab.devices))
    with pytest.raises(TypeError, match=r"store.catalog\[uid\]"):
        RE(resume(uid, *lab.devices))
