"""A real RE Manager and a real Redis, both on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from focal_orch import open_store, recover_hessian
from seeds import SEED

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("redis-server") or os.environ.get("CI")), reason="needs redis-server"
    ),
]
BENCH = """
from focal_orch.devices import simulated_bench
bench = simulated_bench("shg", n=3, settle_time=0.01)
detectors, controls = bench.detectors, bench.controls
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, what):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


class Manager:
    def __init__(self, address):
        self.address = address

    def ask(self, method, **params):
        from bluesky_queueserver.manager.comms import zmq_single_request

        return zmq_single_request(method, params, zmq_server_address=self.address)[0] or {}

    def order(self, method, **params):
        reply = self.ask(method, **params)
        assert reply.get("success"), reply
        return reply

    def wait(self, **wanted):
        until(lambda: wanted.items() <= self.ask("status").items(), wanted)

    def queue(self, name, *args, **kwargs):
        item = {"item_type": "plan", "name": name, "args": args, "kwargs": kwargs}
        self.order("queue_item_add", item=item, user="tester", user_group="primary")


@pytest.fixture
def manager(tmp_path):
    shutil.copytree(ROOT / "profiles", tmp_path / "profiles")
    (tmp_path / "bench.py").write_text(BENCH)
    redis, control, info = free_port(), free_port(), free_port()
    redis_server = ["redis-server", "--bind", "127.0.0.1", "--port", str(redis), "--save", ""]
    re_manager = [
        Path(sys.executable).with_name("start-re-manager"),
        "--config=profiles/queueserver/config.yml",
        f"--redis-addr=127.0.0.1:{redis}",
        f"--zmq-control-addr=tcp://127.0.0.1:{control}",
        f"--zmq-info-addr=tcp://127.0.0.1:{info}",
    ]
    env = os.environ | {"FOCAL_BENCH": "bench.py", "FOCAL_STORE": "runs", "FOCAL_ADDRESS": "off"}
    with running(redis_server, cwd=tmp_path):
        until(lambda: listening(redis), "Redis")
        with running(re_manager, cwd=tmp_path, env=env):
            manager = Manager(f"tcp://127.0.0.1:{control}")
            manager.wait(manager_state="idle")
            manager.order("environment_open")
            manager.wait(manager_state="idle", worker_environment_exists=True)
            yield manager


def test_a_queued_run_is_paused_resumed_extended_and_stored(manager, tmp_path):
    md = {"sample": "slm"}  # A device's name, which must stay text.
    keywords = {"evaluations": 600, "seed": SEED + 1, "objective": "photodiode", "md": md}
    manager.queue("focal", ["photodiode"], "slm", **keywords)
    manager.queue("resume", evaluations=650)
    manager.queue("survey", evaluations=100)
    manager.queue("characterise", max_wait=0.05)
    manager.order("queue_start")
    until(lambda: manager.ask("re_runs").get("run_list"), "the run to open")
    manager.order("re_pause", option="immediate")
    manager.wait(manager_state="paused")
    assert manager.ask("status")["items_in_history"] == 0
    manager.order("re_resume")
    until(lambda: manager.ask("status").get("manager_state") == "idle", "the queue to end")
    results = [item["result"] for item in manager.order("history_get")["items"]]
    assert [result["exit_status"] for result in results] == ["completed"] * 4, results
    manager.order("environment_close")
    manager.wait(manager_state="idle", worker_environment_exists=False)

    with open_store(tmp_path / "runs", create=False) as store:
        first, second = (store.catalog[result["run_uids"][0]] for result in results[:2])
        assert first.start["sample"] == "slm"
        assert first["primary"].read()["evaluation"].values.tolist() == list(range(1, 601))
        assert recover_hessian(second).evaluations == 650
