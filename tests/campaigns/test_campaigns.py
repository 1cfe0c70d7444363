"""Each campaign in plans/, run as a user would, and `focal compare` on what one leaves."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from focal_orch.cli import main
from focal_orch.store._listing import list_runs
from seeds import SEED, always, fresh, usually

ROOT = Path(__file__).parents[2]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("elsewhere")]

# Its peak moves during the third run of a night.
CREEPING = f"""
import numpy as np
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

controls = [SoftPositioner(name=name, limits=(-2, 2), init_pos=0.3) for name in "xy"]
rng, runs = np.random.default_rng({SEED}), []

def light():
    x, y = (motor.position for motor in controls)
    return np.exp(-(x - 0.1 * (len(runs) > 2)) ** 2 - 3 * y**2) + rng.normal(0, 0.005)

class Diode(SynSignal):
    def stage(self):
        runs.append(self)
        return [self]

    def unstage(self):
        return [self]

detectors = [Diode(light, name="diode")]
"""


def script(name, *words):
    return [sys.executable, "-u", ROOT / "plans" / f"{name}.py", *words]


def campaign(name, *words):
    os.chdir(tempfile.mkdtemp(dir=Path.cwd()))  # Each try has a store of its own.
    done = subprocess.run(
        script(name, "--seed", str(fresh()), *words), capture_output=True, text=True
    )
    always(done.returncode == 0, done.stderr)
    runs = list_runs("focal-runs")
    assert {run.stop["exit_status"] for run in runs} == {"success"}
    return done.stdout, [run.start for run in runs]


def test_every_campaign_has_a_test():
    for path in (ROOT / "plans").glob("[!_]*.py"):
        assert f"test_{path.stem}" in globals()


@usually
def test_robustness(capsys):
    motors = ROOT / "devices" / "motors.py"
    out, starts = campaign("robustness", "--bench", motors, "--evaluations", "400")
    assert [start["plan_name"] for start in starts] == ["focal", "scan_modes"]
    # That bench's Hessian has the trace 2.2, and the noise is 0.05 by default.
    assert float(re.search(r"each control costs (\S+)", out)[1]) == pytest.approx(
        2.2 * 0.05**2 / 2, rel=0.1
    )
    assert "The tolerances for a loss" in out and out.count("agrees") == 2

    assert main(["hessian", "--json"]) == 0  # The latest run is a scan, which has no Hessian.
    assert json.loads(capsys.readouterr().out)["uid"] == starts[0]["uid"]


@usually
def test_reduced_basis():
    out, starts = campaign("reduced_basis", "-n", "8", "--evaluations", "1500", "--rounds", "2")
    assert [start["plan_name"] for start in starts] == ["focal"] * 3
    assert [start["plan_args"].get("prior") for start in starts[1:]] == [starts[0]["uid"]] * 2
    signals = list(map(float, re.findall(r"the signal is (\S+)", out)))
    assert signals == pytest.approx([1, 1], abs=0.03)


@usually
def test_overnight(capsys, tmp_path):
    capsys.readouterr()
    (tmp_path / "bench.py").write_text(CREEPING)
    words = [
        "--bench",
        tmp_path / "bench.py",
        "--evaluations",
        "500",
        "--shots",
        "300",
        "--surveys",
        "2",
    ]
    _, starts = campaign("overnight", *words)
    with Path("overnight.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["uid"] for row in rows] == [start["uid"] for start in starts[1:]]
    assert [row["changed"] for row in rows] == ["", "optimum"]
    assert float(rows[1]["loss_at_first_optimum"]) == pytest.approx(0.01, rel=0.2)

    assert main(["compare", "1", "2", "--check"]) == 0
    assert capsys.readouterr().out.startswith("They agree")
    assert main(["compare", "1", "--check", "--json"]) == 3
    found = json.loads(capsys.readouterr().out)
    assert found["changed"] == ["optimum"] and found["later"] == starts[2]["uid"]
    assert main(["compare", "3"]) == 1
    assert "taken separately" in capsys.readouterr().err


def test_parameter_study():
    out, (start,) = campaign("parameter_study", "-n", "4", "--evaluations", "300", "--workers", "1")
    assert len(Path("study.jsonl").read_text().splitlines()) == 36
    assert "c_cov {c_cov:g}, alpha {alpha:g}".format(**start["focal"]["settings"]) in out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("overnight --shots 0", "at least 1"),
        ("robustness --share 5", "between 0 and 1"),
        ("parameter_study --bench missing.py", "no bench file"),
    ],
)
def test_a_slip_shows_before_any_work(words, cause):
    done = subprocess.run(script(*words.split()), capture_output=True, text=True)
    assert done.returncode and cause in done.stderr and "Traceback" not in done.stderr
    assert not list(Path().iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("budget", "cue", "ending"), [(100_000, "home", "abort"), (100, "done", "success")]
)
def test_ctrl_c_ends_a_search_or_a_wait_cleanly(budget, cue, ending):
    options = {"evaluations": budget, "seed": SEED + 7, "md": {"sample": "BBO"}}
    Path("bench.py").write_text(f"{CREEPING}options = {options}")
    command = script("reduced_basis", "--bench", "bench.py", "--minutes", "60")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            assert any(cue in line for line in process.stdout)
            process.send_signal(signal.SIGINT)
            out = process.communicate(timeout=60)[0]
        finally:
            process.kill()
    assert process.returncode == 130 and "Stopped." in out and "Traceback" not in out
    ((start, stop),) = list_runs("focal-runs")
    assert stop["exit_status"] == ending and not stop.get("interrupted")
    settings = start["focal"]["settings"]
    assert (settings["evaluations"], settings["seed"], start["sample"]) == (
        budget,
        str(SEED + 7),
        "BBO",
    )
