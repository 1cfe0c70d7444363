import argparse
import contextlib
import gc
import io
import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from bluesky import Msg, RunEngine
from bluesky.preprocessors import msg_mutator
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

from focal_orch import open_store
from focal_orch.cli import _run, main
from focal_orch.cli._ending import parked, resume_line
from focal_orch.cli._flags import HANDLING, SEARCH
from focal_orch.cli._options import default_budget
from focal_orch.devices import simulated_bench
from focal_orch.plans._guard import Handling
from focal_orch.search._settings import Options
from focal_orch.store._listing import list_runs
from seeds import SEED, fresh, usually

MOTORS = Path(__file__).parents[2] / "devices" / "motors.py"
pytestmark = pytest.mark.usefixtures("elsewhere")


def focal(*words):
    """The exit status, the output and the errors of a command."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(word) for word in words])
        except SystemExit as exit:
            status = exit.code
    return status, out.getvalue(), err.getvalue()


def as_json(*words):
    status, out, err = focal(*words, "--json")
    assert status == 0, err
    return json.loads(out, parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A store with one run, and what `focal run` said of it."""
    store = tmp_path_factory.mktemp("cli") / "my runs"
    flags = f"-n 3 --evaluations 200 --seed {SEED} --bounds -1e1 10,10,10 --no-broadcast".split()
    md = ["--md", "sample=1.10", "--md", "power=2.5", "--md", "note=a\n\x1b[2Jb"]
    return store, as_json("run", "shg", *flags, *md, "--store", store)


def test_help_loads_nothing_heavy():
    script = "import sys; from focal_orch.cli import main; main([]); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"run", "resume", "runs", "hessian"} <= set(words)
    assert not {"numpy", "bluesky", "tiled", "matplotlib"} & set(words)


def test_garbage_is_collected_again_after_a_store_fails_to_open():
    Path("file").touch()
    assert focal("run", "shg", "-n", 2, "--store", "file")[0] == 1
    assert gc.isenabled()


def test_every_keyword_has_a_flag():
    keywords = {*Options.__annotations__, *Handling.__annotations__} - {"allowed"}  # a function
    assert keywords <= {*SEARCH, *HANDLING}


def test_hessian_gives_what_run_gave(stored, monkeypatch):
    store, result = stored
    monkeypatch.setenv("FOCAL_STORE", str(store))
    assert (result["evaluations"], result["scan_id"], len(result["matrix"])) == (200, 1, 3)
    assert as_json("hessian", result["uid"][:6]) == result
    assert focal("hessian", "--method", "covariance", "-o", "result.txt") == (0, "", "")
    text = Path("result.txt").read_text(encoding="utf-8")
    assert "Leading eigenvalues" in text and "NOT trusted" in text and result["uid"] in text


@pytest.mark.parametrize(
    ("flags", "found"),
    [
        ("", 1),
        ("--since 1h --plan focal --md sample=1.10 --md power=2.5", 1),
        ("--md focal.settings.evaluations=200", 1),
        ("--md sample=1.1", 0),
        ("--until 1h", 0),
        ("--since 2999-01-01", 0),
        ("--plan survey", 0),
    ],
)
def test_runs_filters(stored, flags, found):
    assert len(as_json("runs", "--store", stored[0], *flags.split())) == found


def test_a_file_named_json_holds_json(stored):
    assert focal("runs", "--store", stored[0], "-o", "runs.json") == (0, "", "")
    assert json.loads(Path("runs.json").read_text(encoding="utf-8"))[0]["uid"] == stored[1]["uid"]


def test_runs_shows_one_plain_row_a_run(stored):
    heading, row = focal("runs", "--store", stored[0])[1].splitlines()
    assert heading.startswith("scan id") and row.isprintable()
    assert re.match(rf"1 +{stored[1]['uid'][:8]} .* focal +success +200 .*sample=1.10", row)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("rnu", "invalid choice"),
        ("run", "name one bench"),
        ("run sgh", "choose shg"),
        ("run shg --evaluations many", "invalid int"),
        ("run shg --evaluations 1000000000", "limit"),
        ("run shg -n 3 --x0 1,2", "x0 has 2 controls"),
        ("run shg --x0 1;2", "not a number"),
        ("run shg --md sample", "KEY=VALUE"),
        ("run shg --md uid=1", "md cannot"),
        ("run shg -o nowhere/result.txt", "folder that exists"),
        ("hessian -o hessian.csv", "text or JSON, not .csv"),
        ("report -o report.pdf", "must end in .html"),
        ("run --bench missing.py", "no bench file"),
        ("run --bench missing.py --noise 0", "simulated bench only"),
        ("runs", "no store"),
        ("runs --since lately", "not a time"),
        ("hessian", "no store"),
        ("resume", "no store"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing_behind(command, cause):
    status, out, err = focal(*command.split())
    assert status in (1, 2) and not out
    assert len(err.splitlines()) == 1 and cause in err
    assert not list(Path().iterdir())


def test_a_run_that_is_not_there_gets_one_line(stored):
    status, _, err = focal("hessian", 7, "--store", stored[0])
    assert (status, err) == (1, "focal hessian: The store has no run 7.\n")


@pytest.mark.parametrize(("n", "budget"), [(3, 2000), (80, 6000), (640, 48_000)])
def test_the_default_budget_goes_by_the_controls(n, budget):
    assert default_budget(RunEngine(), simulated_bench("shg", n, seed=SEED), {}) == budget


@pytest.mark.parametrize(
    ("store", "shown"), [("why?", "why?"), ("http://127.0.0.1:1?api_key=abc", "http://127.0.0.1:1")]
)
def test_a_line_to_type_names_the_whole_folder_and_no_key(store, shown):
    args = argparse.Namespace(store=store, bench=None, spectrum=None)
    assert shlex.split(resume_line(args, "abcdef"))[-2:] == ["--store", shown]


@pytest.mark.slow
def test_a_run_opens_by_saying_what_it_does():
    status, out, err = focal("run", "shg", "-n", 2, "--evaluations", 20, "--survey", 0, "--json")
    assert status == 0 and json.loads(out)["evaluations"] == 20
    lines = err.splitlines()
    assert lines[lines.index("Simulated SHG: 2 controls, 20 shots.") + 1].startswith("Run ")


def test_a_store_among_other_things_is_announced(stored, capsys):
    for quiet in stored[0], "new", ".", "http://127.0.0.1:1":
        _run._announce_new_store(str(quiet))
    assert not capsys.readouterr().err
    _run._announce_new_store(str(stored[0].parent))
    err = capsys.readouterr().err
    assert err.startswith("Making a new store") and err.endswith(f"--store {stored[0]}\n")


@pytest.mark.slow
@usually
def test_a_hopeless_run_is_warned_of_once_and_its_ending_says_how_to_mend_it(caplog):
    caplog.clear()
    status, out, _ = focal(
        "run", "shg", "-n", 4, "--evaluations", 16, "--bench-seed", seed := fresh()
    )
    assert status == 0 and "NOT trusted" in out and str(Path("focal-runs").resolve()) in out
    assert sum("16 shots is likely too small" in message for message in caplog.messages) == 1
    extend, *others = (shlex.split(line) for line in re.findall(r"(?m)^    focal (.*)", out))
    assert extend[0] == "resume" and others
    status, out, _ = focal(*extend)
    assert status == 0 and "2,000 evaluations: trusted" in out and "focal resume" not in out
    before, after = map(float, re.findall(r"Signal (?:before|after): +([\d.]+)", out))
    bench = simulated_bench("shg", 4, seed=seed)
    assert before == pytest.approx(bench.true_signal(bench.slm.read()["slm"]["value"]), abs=0.04)
    assert after == pytest.approx(1, abs=0.01)
    assert [focal(*words)[0] for words in others] == [0] * len(others)


@pytest.mark.slow
def test_a_resumed_simulation_keeps_its_faults():
    flags = "-n 2 --evaluations 40 --survey 0 --detector-memory 0.2 --backlash 0.01"
    as_json("run", "ellipse", *flags.split())
    uid = as_json("resume", "--evaluations", 50)["uid"]
    with open_store("focal-runs") as store:
        recorded = store.catalog[uid]["primary"].metadata["configuration"]["photodiode"]["data"]
    assert (recorded["photodiode_detector_memory"], recorded["photodiode_backlash"]) == (0.2, 0.01)


@pytest.mark.slow
def test_a_bench_file_is_run_only_when_the_user_names_it():
    bench = Path("bench.py")
    bench.write_text(MOTORS.read_text(encoding="utf-8") + "print('loaded')\n", encoding="utf-8")
    assert as_json("run", "--bench", bench, "--evaluations", 40, "--survey", 0)["evaluations"] == 40
    status, _, err = focal("resume", "--evaluations", 50)
    assert status == 1 and "give --bench FILE" in err and "loaded" not in err
    assert as_json("resume", "--evaluations", 50, "--bench", bench)["evaluations"] == 50


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_a_stopped_run_is_resumed_on_a_rebuilt_bench(how):
    flags = (
        f"run ellipse -n 2 --rotated --bench-seed {SEED + 5} --evaluations 150 --settle-time 0.04"
    )
    command = [sys.executable, "-m", "focal_orch.cli", *flags.split(), "--store", "my runs"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        with contextlib.suppress(subprocess.TimeoutExpired):
            while "running" not in focal("runs", "--store", "my runs")[1]:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    assert process.wait(0.2) is None
            process.wait(1)
        process.send_signal(getattr(signal, how))
        err = process.communicate(timeout=120)[1]
    words = ["resume", "--store", "my runs"]
    if how == "SIGINT":
        assert process.returncode == 130 and "Traceback" not in err
        assert "paus" not in err.lower() and "Aborting" not in err and "Stopping after" in err
        assert "The controls were left at the last shot" in err
        words = shlex.split(err.partition("To go on: focal ")[2])
    result = as_json(*words)
    first, second = as_json("runs", "--store", "my runs")
    assert first["status"] == {"SIGINT": "abort", "SIGKILL": "interrupted"}[how]
    assert second["resumes"] == first["uid"]
    assert first["shots"] > 0 and first["shots"] + second["shots"] == result["evaluations"] == 150


@pytest.mark.slow
@pytest.mark.parametrize(
    ("choice", "said", "place"),
    [
        ("stay", "left at the last shot", None),
        ("start", "back to where they were", 0.5),
        ("0.25", "sent to that setting", 0.25),
    ],
)
def test_a_stopped_run_says_where_the_controls_are(monkeypatch, choice, said, place):
    x, shots = SoftPositioner(name="x", init_pos=0.5, limits=(-2, 2)), []
    light = SynSignal(lambda: 1 - x.position**2, name="light")
    bench = SimpleNamespace(detectors=[light], controls=[x], options={})
    monkeypatch.setattr("focal_orch.devices.load_bench", lambda _: bench)

    def pause(msg):
        if msg.command == "trigger":
            shots.append(x.position)
        return Msg("pause") if msg.command == "checkpoint" and len(shots) == 30 else msg

    engine = RunEngine(preprocessors=[lambda plan: msg_mutator(plan, pause)])
    monkeypatch.setattr("focal_orch._bluesky.new_run_engine", lambda: engine)
    status, out, err = focal("run", "bench.py", "--on-abort", choice, "--seed", SEED + 1, "--json")
    assert (status, out) == (130, "") and said in err
    assert "bench.py: 1 control, 120 shots." in err
    assert x.position == (shots[-1] if place is None else place)


def test_a_stopped_run_with_limits_may_have_stepped_back():
    assert "last good one" in parked({"on_abort": "best", "limits": {"heat": [None, 5]}})
    assert parked({"on_abort": "best", "limits": None}).endswith("the best setting so far.")


@pytest.mark.slow
def test_a_dead_detector_ends_the_command_with_its_name_and_the_way_on():
    Path("bench.py").write_text(
        "from focal_orch.devices import SLM, Photodiode\n"
        "controls, detectors = SLM(print, n=2, pixels=2), [Photodiode(lambda: 1 / 0, name='pd')]\n"
    )
    command = [sys.executable, "-m", "focal_orch.cli", "run", "bench.py", "--max-failures", "2"]
    process = subprocess.run(command, capture_output=True, text=True, timeout=240, check=False)
    assert (process.returncode, process.stdout) == (1, "") and "Traceback" not in process.stderr
    last = process.stderr.splitlines()[-1]
    assert re.search(
        "2 bad readings.*pd: ZeroDivisionError.*focal resume .* --bench bench.py", last
    )


@pytest.mark.slow
def test_a_run_that_is_going_on_is_not_resumed(stored):
    with open_store("focal-runs") as store:
        store("start", list_runs(stored[0])[0].start)
        assert len(store.catalog) == 1
        status, _, err = focal("resume")
    assert status == 1 and "still going on" in err
