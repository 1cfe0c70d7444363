import asyncio
import json
import threading

import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.simulators import summarize_plan
from ophyd import Signal

from focal_orch import learn_hessian
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, survey
from focal_orch.search._search import Search
from seeds import SEED


def test_the_plan_is_the_same_search_as_learn_hessian(RE, lab):
    RE(focal(*lab.devices, evaluations=400, seed=SEED + 1))
    expected = learn_hessian(
        lab.diode.truth, [0.5, -0.5], evaluations=400, bounds=(-2, 2), seed=SEED + 1
    )
    (result,) = lab.events["result"]
    np.testing.assert_array_equal(result["matrix"], expected.matrix)
    np.testing.assert_array_equal(lab.knobs.value, expected.optimum)
    np.testing.assert_allclose(lab.knobs.value, 0, atol=0.05)
    assert lab.diode.triggers == 400
    assert lab.column("evaluation") == list(range(1, 401))
    assert lab.column("setpoint") == lab.column("knobs")
    assert lab.column("objective") == lab.column("diode")
    assert {"start", "home", "survey", "final"} <= set(lab.column("stage"))
    numbers = lab.column("generation", "generations")
    assert numbers == list(range(len(numbers))) and numbers[-1] >= lab.column("generation")[-1] - 1


def test_the_start_document_is_strict_json_that_repeats_the_run(RE, lab):
    md = {"sample": "BBO"}
    RE(focal(*lab.devices, evaluations=10, seed=2**100, bounds=(-1, np.inf), x0=0.25, md=md))
    start = json.loads(json.dumps(lab.start, allow_nan=False))
    assert (start["plan_name"], start["sample"], start["motors"]) == ("focal", "BBO", ["knobs"])
    assert start["plan_args"]["evaluations"] == 10
    settings = start["focal"]["settings"]
    assert (settings["seed"], settings["x0"]) == (str(2**100), [0.25, 0.25])
    assert (settings["low"], settings["high"]) == ([-1, -1], [2, 2])


def test_the_survey_plan_does_not_climb(RE, lab):
    RE(survey(*lab.devices, evaluations=200, x0=[0, 0], seed=SEED + 1))
    assert "climb" not in lab.column("stage")
    assert (lab.start["plan_name"], lab.column("method", "result")) == ("survey", ["fit"])


def test_a_period_and_wavelengths_come_from_the_device(RE, lab):
    bench = simulated_bench("shg", n=3, seed=SEED)
    RE(focal(bench.detectors, bench.slm, evaluations=20, survey=0))
    assert lab.start["focal"]["settings"]["period"] == [2 * np.pi] * 3
    declared = bench.slm.read_configuration()["slm_wavelengths"]["value"]
    assert lab.column("wavelengths", "result") == [declared]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"evaluations": 10**9}, "limit"),
        ({"population": 10**6}, "limit"),
        ({"x0": [0, 0, 0]}, "x0 has 3 controls, and knobs has 2"),
        ({"x0": [3, 0]}, "outside its bounds"),
        ({"bounds": (-3, 3)}, "limits of knobs"),
        ({"objective": "dioed"}, "scalar fields: diode"),
        ({"objective": 3}, "objective must be"),
        ({"sigma": 1}, "try 'sigma0'"),
        ({"on_abort": "home"}, "on_abort"),
        ({"on_abort": [5, 0]}, "on_abort"),
        ({"timeout": -1}, "timeout"),
        ({"max_failures": 0}, "max_failures"),
        ({"retake": -1}, "retake"),
        ({"md": {"focal": 1}}, "md cannot"),
        ({"md": ["BBO"]}, "md must be"),
    ],
)
def test_bad_arguments_are_refused_before_anything_moves(RE, lab, keywords, cause):
    commands = set()
    RE.msg_hook = lambda msg: commands.add(msg.command)
    with pytest.raises((ValueError, TypeError), match=cause):
        RE(focal(*lab.devices, **{"evaluations": 100} | keywords))
    assert not commands & {"stage", "open_run", "set", "trigger"}


@pytest.mark.slow
def test_metadata_that_the_store_cannot_keep_is_stored_as_text(RE, lab, store):
    (uid,) = RE(focal(*lab.devices, evaluations=10, md={"odd": object()}))
    assert "object" in store.catalog[uid].start["odd"]


def test_devices_are_staged_around_the_run(RE, lab):
    calls = []
    lab.diode.stage = lambda: calls.append(("stage", lab.diode.triggers))
    lab.diode.unstage = lambda: calls.append(("unstage", lab.diode.triggers))
    RE(focal(*lab.devices, evaluations=10))
    assert calls == [("stage", 0), ("unstage", 10)]


def test_it_works_with_baselines_and_the_best_effort_callback(RE, lab, capsys):
    bench = simulated_bench("shg", n=3, seed=SEED)
    RE.preprocessors.append(SupplementalData(baseline=[Signal(name="room", value=21.0)]))
    RE.subscribe(callback := BestEffortCallback())
    callback.disable_plots()
    RE(focal(bench.detectors, bench.slm, evaluations=30, survey=0))
    assert lab.column("room", "baseline") == [21, 21]
    (heading, *_) = [line for line in capsys.readouterr().out.splitlines() if "seq_num" in line]
    assert "objective" in heading and "photodiode" in heading


def test_summarize_plan_moves_nothing(lab, capsys):
    summarize_plan(focal(*lab.devices, evaluations=25, survey=0))
    assert capsys.readouterr().out.count("knobs ->") == 26
    assert lab.knobs.moves == 0


@pytest.mark.parametrize("method", ["ask", "result"])
def test_the_event_loop_runs_during_a_fit(RE, lab, monkeypatch, method):
    original, served = getattr(Search, method), []

    def slow(self):
        tick = asyncio.run_coroutine_threadsafe(asyncio.sleep(0, True), RE.loop)
        served.append(tick.result(timeout=10) and threading.current_thread().daemon)
        return original(self)

    monkeypatch.setattr(Search, method, slow)
    RE(focal(*lab.devices, evaluations=10))
    assert served and all(served)
