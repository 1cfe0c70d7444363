import math

import numpy as np
import pytest
from bluesky import Msg, SupplementalData
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from ophyd.status import Status

from focal_orch.plans import focal, survey
from seeds import SEED

RUN = {"evaluations": 30, "population": 6, "survey": 0, "seed": SEED + 1}


@pytest.mark.parametrize("shot", [1, 3])
@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("nan", "the objective diode was nan"),
        ("inf", "the objective diode was inf"),
        ("status", "OSError: no pulse"),
        ("hang", "timed out after 0.05 s"),
        ("read", "ConnectionError: unplugged"),
    ],
)
def test_a_bad_reading_is_recorded_and_retried(RE, lab, new_lab, failed_status, shot, kind, cause):
    lab.diode.faults[shot] = {
        "nan": math.nan,
        "inf": math.inf,
        "status": failed_status(OSError("no pulse")),
        "hang": Status(),
        "read": ConnectionError("unplugged"),
    }[kind]
    RE(focal(*lab.devices, timeout=0.05 if kind == "hang" else None, **RUN))
    bad, retry = lab.events["primary"][shot - 1], lab.events["primary"][6]
    assert bad["fault"] == f"diode: {cause}"
    assert math.isnan(bad["objective"]) and not math.isfinite(bad["diode"])
    assert (retry["setpoint"], retry["fault"]) == (bad["setpoint"], "")
    assert lab.diode.triggers == len(lab.events["primary"]) == 30
    # Never ranked: the first generation ends as it does without the fault.
    mean = lab.column("mean", "generations")[0]
    RE(focal(*(clean := new_lab()).devices, **RUN), clean)
    assert mean == pytest.approx(clean.column("mean", "generations")[0])


def test_a_failure_that_comes_after_its_time_out_spoils_no_later_shot(RE, lab):
    lab.diode.faults[2] = late = Status()
    RE.msg_hook = lambda msg: (
        lab.diode.triggers == 4 and not late.done and late.set_exception(OSError("too late"))
    )
    RE(focal(*lab.devices, timeout=0.05, **RUN))
    assert late.done
    assert [bool(fault) for fault in lab.column("fault")] == [i == 1 for i in range(30)]


def test_an_objective_that_raises_is_retried_as_often_as_asked(RE, lab):
    points = []

    def fails_at_the_second_point(readings):
        if readings["knobs"] not in points:
            points.append(readings["knobs"])
        return float(readings["diode"]) / ([readings["knobs"]] != points[1:2])

    RE(focal(*lab.devices, objective=fails_at_the_second_point, retries=3, **RUN))
    faults = [fault for fault in lab.column("fault") if fault]
    assert len(faults) == 4 and "ZeroDivisionError" in faults[0]


@pytest.mark.parametrize("plan", [focal, survey])
def test_an_objective_that_raises_on_the_first_reading_stops_the_run_there(RE, lab, plan):
    lab.diode.faults[1] = OSError("no reading yet")
    with pytest.raises(RuntimeError, match=r"first reading.*KeyError: 'dioed'"):
        RE(plan(*lab.devices, objective=lambda readings: readings["dioed"], evaluations=30))
    assert lab.column("setpoint") == [[0.5, -0.5]] * 2
    assert lab.knobs.value.tolist() == [0.5, -0.5]


def test_a_move_that_fails_names_the_control_and_triggers_nothing(RE, lab, failed_status):
    move = lab.knobs.set
    lab.knobs.set = lambda x: move(x) if lab.knobs.moves < 4 else failed_status(OSError("stuck"))
    with pytest.raises(RuntimeError, match=r"3 bad readings in a row.*knobs: OSError: stuck"):
        RE(focal(*lab.devices, max_failures=3, on_abort="start", **RUN))
    assert (lab.diode.triggers, len(lab.events["primary"])) == (4, 7)


@pytest.mark.parametrize("ending", ["failure", "abort"])
@pytest.mark.parametrize("choice", ["stay", "start", "best", [1.0, 0.0]])
def test_the_controls_go_where_the_user_chose(RE, lab, ending, choice):
    RE.preprocessors.append(SupplementalData(baseline=[Signal(name="room", value=21.0)]))
    if ending == "failure":
        lab.diode.faults = dict.fromkeys(range(14, 30), math.nan)
        with pytest.raises(RuntimeError, match="diode"):
            RE(focal(*lab.devices, on_abort=choice, max_failures=2, **RUN))
    else:

        def pause_mid_event(msg: Msg):
            if msg.command == "create" and lab.diode.triggers == 15 and RE.state == "running":
                RE.msg_hook = None
                RE.loop.create_task(RE._request_pause_coro())

        RE.msg_hook = pause_mid_event
        with pytest.raises(RunEngineInterrupted):
            RE(focal(*lab.devices, on_abort=choice, **RUN))
        RE.abort()
    assert lab.stop["exit_status"] == {"failure": "fail", "abort": "abort"}[ending]
    assert len(lab.events["baseline"]) == 2
    if choice == "stay":
        assert lab.knobs.moves == 15
    else:
        places = {"start": [0.5, -0.5], "best": lab.column("mean", "generations")[-1]}
        np.testing.assert_array_equal(lab.knobs.value, places.get(str(choice), choice))
