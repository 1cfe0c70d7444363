import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from focal_orch import learn_hessian
from focal_orch.cli import main
from focal_orch.physics import Ellipse
from focal_orch.search._resolve import table_defaults
from focal_orch.study import run_study, summarise
from focal_orch.study._pool import local_pool
from seeds import SEED

SMALL = {"n": 4, "c_cov": [0.05, 0.1], "seeds": 2, "evaluations": 200}
FLAGS = ["-n", "4", "--c-cov", "0.05,0.1", "--seeds", "2", "--evaluations", "200"]


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


@pytest.fixture
def threads():
    with Counting(2) as executor:
        yield executor


@pytest.fixture
def path(tmp_path):
    return tmp_path / "étude 1.jsonl"


@pytest.fixture
def expected(tmp_path):
    with ThreadPoolExecutor(1) as executor:
        return run_study(tmp_path / "expected", executor=executor, **SMALL)


def test_every_combination_runs_once_with_its_defaults_recorded(path, threads):
    rows = run_study(
        path,
        n=[4, 6],
        rank=[2, None],
        alpha=[None, 0.1],
        seeds=2,
        evaluations=300,
        executor=threads,
    )
    assert len(rows) == threads.submitted == len(path.read_text().splitlines()) == 16
    assert {(row["n"], row["rank"]) for row in rows} == {(4, 2), (4, 4), (6, 2), (6, 6)}
    assert (rows[0]["c_cov"], rows[0]["alpha"]) == table_defaults(4, 2)
    assert len({row["spectrum_error"] for row in rows}) == 16


def test_the_scores_tell_learning_from_none(path, threads):
    rows = run_study(
        path, n=6, c_cov=[1e-9, 0.05], alpha=0.2257, evaluations=3000, executor=threads
    )
    best, idle = summarise(rows)
    # A covariance that stays round is off by the spread of the true spectrum.
    assert idle["spectrum_error"] == pytest.approx(np.linspace(0, 4, 6).std(), abs=1e-3)
    assert best["c_cov"] == 0.05 and best["seeds"] == 3
    assert best["spectrum_low"] < best["spectrum_error"] < best["spectrum_high"] < 0.7
    assert best["loss"] < idle["loss"]


def test_an_interrupted_study_goes_on_where_it_was(path, threads, expected):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(path, executor=threads, progress=interrupt, **SMALL)
    path.write_bytes(path.read_bytes()[:-20])  # as a kill in mid-write leaves it
    threads.submitted = 0
    assert run_study(path, executor=threads, **SMALL) == expected
    assert threads.submitted == 3
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 4


def test_a_file_that_an_editor_saved_is_still_read_and_extended(path, threads, expected):
    path.write_bytes(b"\xef\xbb\xbf" + "\r\n\r\n".join(map(json.dumps, expected[:3])).encode())
    for _ in range(2):
        assert run_study(path, executor=threads, **SMALL) == expected
    assert threads.submitted == 1


@pytest.mark.parametrize("content", [b"my notes", b'{"n": 4}', b"[1]\n", b"\xff\xfe{\0"])
def test_another_file_is_left_alone(path, threads, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="line 1"):
        run_study(path, executor=threads, **SMALL)
    assert path.read_bytes() == content


def test_a_second_writer_is_refused(path, threads):
    def intrude(done, total):
        run_study(path, executor=threads, **SMALL)

    with pytest.raises(OSError, match="another study"):
        run_study(path, executor=threads, progress=intrude, **SMALL)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"c_cov": [0.1, 2]}, "c_cov must"),
        ({"rank": 5}, "rank must"),
        ({"alpha": []}, "at least one"),
        ({"noise": -1}, "noise must"),
        ({"noise": None}, "noise must"),
        ({"evaluations": 3}, "cover a population"),
        ({"seeds": 100_000}, "the limit is"),
        ({"workers": 2}, "cannot go with an executor"),
    ],
)
def test_bad_values_are_refused_before_anything_runs(path, threads, changes, message):
    with pytest.raises(ValueError, match=message):
        run_study(path, executor=threads, **SMALL | changes)
    assert not path.exists()


@pytest.mark.slow
def test_local_workers_have_one_thread_and_the_parent_keeps_its_own(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    with local_pool(1) as pool:
        assert pool.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
    assert os.environ["OPENBLAS_NUM_THREADS"] == "7"


@pytest.mark.slow
def test_the_command_runs_on_local_processes(path, expected, capsys):
    assert main(["study", str(path), *FLAGS, "--workers", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == summarise(expected)
    assert main(["study", str(path), *FLAGS]) == 0
    assert "Medians of 2 seeds" in capsys.readouterr().out
    assert main(["study", str(path), *FLAGS, "-o", str(path)]) == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("kill", [False, True])
def test_the_command_survives_ctrl_c_and_a_kill(path, kill):
    words = ["study", str(path), "-n", "4", "--seeds", "30", "--evaluations", "3000"]
    command = [sys.executable, "-m", "focal_orch.cli", *words, "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as study:
        while not (path.exists() and path.stat().st_size):
            assert study.poll() is None
            time.sleep(0.02)
        study.kill() if kill else os.killpg(study.pid, signal.SIGINT)
        errors = study.communicate(timeout=60)[1]  # ends only once the workers have gone too
    assert kill or (study.returncode == 130 and b"Traceback" not in errors)
    before = path.read_text()
    assert before.count("\n") < 30
    assert main(words) == 0
    assert path.read_text().startswith(before) and path.read_text().count("\n") == 30


@pytest.mark.slow
def test_the_command_runs_on_a_dask_cluster(path, expected, capsys, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        local_directory=tmp_path,
    ) as cluster:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        assert (
            main(["study", str(path), *FLAGS, "--dask", cluster.scheduler_address, "--json"]) == 0
        )
        assert cluster.scheduler.n_tasks == 4
    assert json.loads(capsys.readouterr().out) == summarise(expected)


@pytest.mark.slow
def test_learn_hessian_does_not_depend_on_the_number_of_workers():
    def learn(executor):
        f = Ellipse(3, condition=10).signal
        return learn_hessian(
            f, [1, 1, 1], evaluations=300, maximize=False, seed=SEED + 1, executor=executor
        )

    alone = learn(None)
    for pool in ThreadPoolExecutor(1), ThreadPoolExecutor(5), local_pool(2):
        with pool as executor:
            result = learn(executor)
        assert np.array_equal(result.matrix, alone.matrix)
        assert np.array_equal(result.optimum, alone.optimum)
