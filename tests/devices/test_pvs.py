"""Stock signals and positioners as controls, against an IOC in another process."""

import subprocess
import sys
import uuid

import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from ophyd import Component, EpicsSignal, EpicsSignalRO, PVPositionerIsClose
from ophyd.sim import SynSignal

from focal_orch.plans import focal

pytestmark = pytest.mark.slow

IOC = """
import sys
from caproto import ChannelType, SkipWrite
from caproto.server import PVGroup, pvproperty, run

class Records(PVGroup):
    counts = pvproperty(value=20, lower_ctrl_limit=0, upper_ctrl_limit=63)
    counts_RBV = pvproperty(value=20.0)
    volts = pvproperty(value=20.0, precision=3, lower_ctrl_limit=0, upper_ctrl_limit=63)
    volts_RBV = pvproperty(value=20.0, precision=3)
    short = pvproperty(value=32760, dtype=ChannelType.INT)
    state = pvproperty(value=3, dtype=ChannelType.ENUM, enum_strings=list("ABCDE"))
    single = pvproperty(value=5000.5, dtype=ChannelType.FLOAT)

    async def follow(self, pv, value):
        if value == pv.value:  # As a record does, it posts only changes.
            raise SkipWrite
        await self.pvdb[pv.pvname + "_RBV"].write(value)

    counts.putter(follow)
    volts.putter(follow)

async def ready(library):
    print("Serving", flush=True)

run(Records(prefix=sys.argv[1]).pvdb, interfaces=["127.0.0.1"], startup_hook=ready)
"""


@pytest.fixture
def prefix(own_ports):
    pytest.importorskip("caproto")
    command = [sys.executable, "-c", IOC, prefix := f"T{uuid.uuid4().hex[:8]}:"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "Serving" in process.stdout.readline()
            yield prefix
        finally:
            process.kill()


class Positioner(PVPositionerIsClose):
    setpoint, readback, atol = Component(EpicsSignal, ""), Component(EpicsSignalRO, "_RBV"), 1e-6


@pytest.mark.parametrize("record", ["counts", "volts"])
@pytest.mark.parametrize("kind", ["signal", "positioner", "async"])
def test_a_pv_gets_its_own_kind_of_number_within_its_drive_limits(engine, prefix, kind, record):
    pv, whole, sent, starts = prefix + record, record == "counts", [20], []
    if kind == "async":
        pytest.importorskip("aioca")
        from ophyd_async.epics.core import epics_signal_rw

        control = epics_signal_rw(
            int if whole else float, pv + "_RBV" * (not whole), pv, name="dac"
        )
        call_in_bluesky_event_loop(control.connect(timeout=30))
    else:
        control = (
            Positioner(pv, name="dac")
            if kind == "positioner"
            else EpicsSignal(pv + "_RBV", pv, name="dac")
        )
        control.wait_for_connection(timeout=30)
    light = SynSignal(lambda: 1 - ((sent[-1] - 33.3) / 50) ** 2, name="light")
    engine.msg_hook = lambda msg: msg.command == "set" and sent.append(msg.args[0])
    plan = focal([light], [control], evaluations=30, timeout=20, max_failures=1)
    engine(plan, {"start": lambda _, start: starts.append(start["focal"]["settings"])})
    assert (starts[0]["low"], starts[0]["high"]) == ([0], [63])
    assert {type(value) for value in sent[1:]} == {int if whole else float}
    assert sent[-1] == pytest.approx(33.3, abs=0.8)


@pytest.mark.parametrize(
    ("kind", "record", "most"),
    [
        ("ophyd", "short", 32767),
        ("async", "short", 32767),
        ("ophyd", "state", 4),
        ("ophyd", "single", 5010),
    ],
)
def test_a_pv_gets_only_numbers_that_it_can_hold(engine, prefix, kind, record, most):
    (control := EpicsSignal(prefix + record, name="dac")).wait_for_connection(timeout=30)
    sent, bounds = [control.get()], (4990, 5010) if record == "single" else None
    if kind == "async":
        pytest.importorskip("aioca")
        from ophyd_async.epics.core import epics_signal_rw

        control = epics_signal_rw(int, prefix + record, name="dac")
        call_in_bluesky_event_loop(control.connect(timeout=30))
    engine.msg_hook = lambda msg: msg.command == "set" and sent.append(msg.args[0])
    rising, options = (
        SynSignal(lambda: float(sent[-1]), name="light"),
        {"sigma0": 3.3, "bounds": bounds},
    )
    engine(focal([rising], [control], evaluations=20, timeout=20, max_failures=1, **options))
    assert max(sent) == most
