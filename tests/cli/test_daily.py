"""The commands of every day after the first: --basis, --prior and focal lock."""

import argparse
import csv
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from bluesky import Msg, RunEngine
from bluesky.preprocessors import msg_mutator

from focal_orch import open_store
from focal_orch.cli import main
from focal_orch.cli._arguments import seconds
from focal_orch.cli._options import _bounds, basis_from, default_budget
from focal_orch.devices import simulated_bench
from focal_orch.store._listing import list_runs
from seeds import SEED, fresh, usually

pytestmark = pytest.mark.usefixtures("elsewhere")

BENCH = """
import numpy as np
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

rng = np.random.default_rng(0)
controls = [x := SoftPositioner(name="x", limits=(-2, 2), init_pos=0.1)]
light = SynSignal(lambda: np.exp(-((x.position - {peak}) ** 2)) + rng.normal(0, 1e-3), name="light")
detectors = [light, SynSignal(lambda: x.position, name="heat")]
options = dict(objective="light", x0=[-0.3], evaluations=100, max_drop=0.5, {options})
"""


@pytest.fixture
def focal(capsys):
    def command(line, status=0):
        capsys.readouterr()
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return command


def bench(peak=0, options=""):
    Path("bench.py").write_text(BENCH.format(peak=peak, options=options), encoding="utf-8")


def column(pattern, name):
    (path,) = Path().glob(pattern)
    with path.open(encoding="utf-8-sig") as file:
        return np.array([float(row[name]) for row in csv.DictReader(file)])


def test_a_time_is_seconds_or_has_a_unit():
    assert list(map(seconds, ["90", "0.5s", "30m", "8 h"])) == [90, 0.5, 1800, 28_800]
    for text in "8:00", "-1", "nan", "5ms":
        with pytest.raises(argparse.ArgumentTypeError):
            seconds(text)


@pytest.mark.parametrize(
    "text",
    [
        "tilt (mm),focus\n1,0.5\n0,-1\n-1,0.5\n",
        "Actuator;tilt (mm);focus\n1;1;0,5\n2;0;-1\n3;-1;0,5\n",
        ",tilt (mm),focus\n0,1,0.5\n1,0,-1\n2,-1,0.5\n",
        "name\ttilt (mm)\tfocus\nleft\t1\t0.5\nmiddle\t0\t-1\nright\t-1\t0.5\n",
    ],
)
def test_a_basis_file_may_label_its_rows(text):
    Path("shapes.csv").write_text(text, encoding="utf-8")
    basis = basis_from("shapes.csv")
    assert (basis.names, basis.units) == (("tilt", "focus"), ("mm", ""))
    assert basis.matrix.tolist() == [[1, 0.5], [0, -1], [-1, 0.5]]


def test_bounds_by_name_do_not_drop_the_benchs():
    merged = _bounds({"GDD": -5}, {"GDD": 5}, {"x": (0, 1)}, True)
    assert merged == {"x": (0, 1), "GDD": (-5, 5)}
    with pytest.raises(ValueError, match="would drop"):
        _bounds({"GDD": -5}, {"GDD": 5}, (0, 1), True)


def test_the_default_budget_goes_by_the_shapes():
    shaper = simulated_bench("shg", 64, seed=SEED)
    assert default_budget(RunEngine(), shaper, {"basis": basis_from("dispersion:5")}) == 240


@pytest.mark.slow
@usually
def test_a_first_day_the_next_morning_and_a_night(focal):
    store = f"--store runs{fresh()}"
    out, err = focal(f"run shg -n 32 --basis dispersion --dispersion 200 --noise 0.003 {store}")
    assert "32 controls in 2 shapes (GDD, TOD), 160 shots." in err
    report, export, night, morning = re.findall(r"(?m)^    focal (.*)", out)
    page = Path(focal(report).out.strip()).read_text(encoding="utf-8")
    assert "2 shapes of 32 controls" in page and "The best phases" in page
    uid = export.split()[1]
    focal(export)
    assert len(column(f"*{uid}-setting.csv", "basis_GDD")) == 32
    out, err = focal(f"{morning} --dispersion 300")
    assert f"40 shots, starting from run {uid}" in err
    assert float(re.search(r"Signal after: +([\d.]+)", out)[1]) > 0.97
    assert "Lock: Held\n" in focal(f"{night} --evaluations 100 --wander 0.02").out
    assert json.loads(focal(f"resume --evaluations 150 --json {store}").out)["evaluations"] == 150
    assert "FOCAL lock" in Path(focal(f"report {store}").out.strip()).read_text(encoding="utf-8")
    assert json.loads(focal(f"hessian --json {store}").out)["evaluations"] == 40


@pytest.mark.slow
def test_a_lock_keeps_to_the_bench_and_the_run_and_ctrl_c_is_its_end(focal, monkeypatch):
    bench()
    focal("run bench.py --limits heat=,1.9")
    bench(0.3, "bounds={'x': (-1, 0.15)}, max_move=0.2, md={'sample': 'BBO'}, timeout=7")
    moves = []

    def pause(msg):
        moves.extend(msg.args[:1] if msg.command == "set" else ())
        if msg.command == "checkpoint" and len(moves) >= 150 and not paused:
            paused.append(True)
            return Msg("pause")
        return msg

    paused = []
    engine = RunEngine(preprocessors=[lambda plan: msg_mutator(plan, pause)])
    monkeypatch.setattr("focal_orch._bluesky.new_run_engine", lambda: engine)
    out, err = focal("lock --bench bench.py --limits light=,5")
    assert "until Ctrl-C" in err and "stopped by the user" in out
    assert "sent to the last good centre" in out and re.search(r"resume \w+ --bench bench.py", out)
    assert max(moves) <= 0.15 and np.abs(np.diff([0.1, *moves])).max() <= 0.2 + 1e-9
    start = list_runs("focal-runs")[-1].start
    handling = start["focal"]["handling"]
    assert (start["sample"], handling["timeout"]) == ("BBO", 7)
    assert handling["limits"] == {"heat": [None, 1.9], "light": [None, 5]}
    bench(options="limit={'heat': (None, 1)}")  # A slip in a safety keyword must not pass.
    assert "limit" in focal("lock --bench bench.py --evaluations 5", status=1).err


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run --prior 1 --goal optimum", "lock 1 --evaluations 40"])
def test_a_bench_file_does_not_loosen_what_the_prior_kept_to(focal, command):
    bench(options="bounds=(-1.5, 1.5), allowed=lambda x: x[0] > -1")
    focal("run --bench bench.py --bounds -1.5 0.4 --max-move 0.5")
    bench(peak=0.9, options="bounds=(-1.2, 1.5), allowed=lambda x: x[0] > -1, max_move=1")
    focal(f"{command} --bench bench.py")
    settings = list_runs("focal-runs")[-1].start["focal"]["settings"]
    assert (settings["low"], settings["high"], settings["max_move"]) == ([-1.2], [0.4], [0.5])


@pytest.mark.slow
def test_a_simulated_shaper_fires_in_bursts_through_every_command(focal):
    focal("run shg -n 8 --burst 50 --evaluations 600 --store runs")
    focal("resume --evaluations 900 --store runs")
    focal("lock --evaluations 60 --store runs")
    focal("report 2 --store runs -o page.html")
    with open_store("runs") as store:
        for run, shots in zip(store.catalog.values(), (600, 300, 60), strict=True):
            sizes = [len(doc["time"]) for name, doc in run.documents() if name == "event_page"]
            assert sum(sizes) == shots and 1 < max(sizes) <= 50
    assert "needs burst" in focal("run shg --rate 1000", status=1).err
