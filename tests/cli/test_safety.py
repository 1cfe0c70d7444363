"""What a command does with the hardware when it is ended, or resumed with another bench file."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from focal_orch import open_store
from focal_orch.cli import main
from focal_orch.store._listing import list_runs

pytestmark = [pytest.mark.usefixtures("elsewhere"), pytest.mark.slow]
posix = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

BENCH = """
import time
from pathlib import Path
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

def note(value, **_):
    with Path("moves").open("a") as file:
        print(value, file=file)

controls = [x := SoftPositioner(name="x", limits=(-2, 2), init_pos=0.125)]
x.subscribe(note, run=False)
light = SynSignal(lambda: time.sleep({wait}) or 1 / (1 + x.position**2), name="light")
detectors = [light, SynSignal(lambda: 10 * x.position, name="heat")]
options = dict(objective="light", {options})
"""
SCRIPT = """
from focal_orch.lab import open_lab
from focal_orch.plans import focal

lab = open_lab("bench.py")
lab.RE(focal(lab.bench.detectors, lab.bench.controls, evaluations=2000, **lab.bench.options))
"""
COMMAND = ["-m", "focal_orch.cli", "run", "bench.py"]


def bench(options, wait=0):
    Path("bench.py").write_text(BENCH.format(options=options, wait=wait), encoding="utf-8")


def moves():
    return [float(line) for line in Path("moves").read_text().split()]


def wait_for_moves(process, count):
    while not Path("moves").exists() or len(moves()) < count:
        assert process.poll() is None
        time.sleep(0.05)


@posix
@pytest.mark.parametrize(("words", "status"), [(COMMAND, 143), (["-c", SCRIPT], -15)])
def test_sigterm_sends_the_controls_to_on_abort_and_still_ends_the_process(words, status):
    bench('on_abort="start"', wait=0.02)
    with subprocess.Popen([sys.executable, *words]) as process:
        wait_for_moves(process, 30)
        process.terminate()
        assert process.wait(120) == status
    assert moves()[-2] != moves()[-1] == 0.125
    assert list_runs("focal-runs")[0].stop["exit_status"] == "abort"


@posix
@pytest.mark.parametrize("words", [COMMAND, ["-c", SCRIPT]])
def test_a_closed_terminal_does_so_too_though_nothing_can_be_printed(words):
    bench('on_abort="start"', wait=0.02)
    ours, theirs = os.openpty()
    with subprocess.Popen([sys.executable, *words], stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        wait_for_moves(process, 30)
        os.close(ours)
        for _ in range(2):  # from the terminal, and from the shell
            process.send_signal(signal.SIGHUP)
        process.wait(120)
    assert moves()[-2] != moves()[-1] == 0.125
    assert list_runs("focal-runs")[0].stop["exit_status"] == "abort"


@posix
def test_a_run_under_nohup_goes_on():
    bench("", wait=0.02)
    with subprocess.Popen(["nohup", sys.executable, *COMMAND, "--evaluations", "100"]) as process:
        wait_for_moves(process, 30)
        process.send_signal(signal.SIGHUP)
        assert process.wait(120) == 0


def test_a_resume_keeps_to_the_tighter_of_the_run_and_todays_bench_file():
    bench('bounds=(-1, 1), limits={"heat": (-8, None)}')
    assert main(["run", "bench.py", "--evaluations", "100"]) == 0
    bench('bounds=(-2, 0.2), limits={"heat": (-9, 1.5)}, on_abort="start"')
    Path("moves").unlink()
    assert main(["resume", "--bench", "bench.py", "--evaluations", "200"]) == 0
    with open_store("focal-runs") as store:
        shots = store.catalog[-1]["primary"].read()["setpoint"].values
    assert len(shots) == 100 and np.isin(shots, moves()).all()
    assert np.min(moves()) >= -1 and np.max(moves()) <= 0.2
    handling = list_runs("focal-runs")[-1].start["focal"]["handling"]
    assert (handling["limits"], handling["on_abort"]) == ({"heat": [-8, 1.5]}, "start")
