"""Against a real `tiled serve` on loopback, from the configuration that we ship."""

import logging
import math
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from bluesky import RunEngine
from databroker import Broker
from databroker.queries import Key
from tiled.client import from_uri
from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH

from focal_orch import recover_hessian
from focal_orch.cli import main
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, resume
from focal_orch.store import open_store
from focal_orch.store._listing import find_run

pytestmark = pytest.mark.slow

CONFIG = Path(__file__).parents[2] / "profiles" / "tiled-server.yml"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Server:
    def __init__(self, folder):
        self.folder, self.port, self.key = folder, free_port(), secrets.token_hex(32)
        self.url = f"http://127.0.0.1:{self.port}"
        self.process = None

    def start(self):
        if self.process is not None:
            return
        self.process = subprocess.Popen(
            [sys.executable, "-m", "tiled", "serve", "config", CONFIG, "--port", str(self.port)],
            cwd=self.folder,
            env=os.environ | {"TILED_SINGLE_USER_API_KEY": self.key},
        )
        while True:
            assert self.process.poll() is None
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.1)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
        self.process = None


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("server"))
    yield server
    server.kill()


@pytest.fixture
def server(installed, monkeypatch, tmp_path):
    installed.start()
    monkeypatch.setenv("TILED_API_KEY", installed.key)
    monkeypatch.setattr("focal_orch.store._location.user_data_path", lambda *_, **__: tmp_path)
    return installed


def test_runs_reach_the_server_and_stock_clients_read_them(server, begin, count_shots):
    with open_store(server.url) as store:
        run = begin(store, sample="BBO", gap=math.nan, scan_id=41).shots(range(3))
        run.event("other", x=1)
        assert run.uid in store.catalog
        run.event("other", x=0.5)
        uid = run.stop()
        assert math.isnan(store.catalog[uid].start["gap"])
    catalog = from_uri(server.url)
    with catalog.context:
        assert list(catalog.search(Key("sample") == "BBO")) == [uid]
        assert count_shots(catalog[-1]) == 3
        assert [name for name, _ in catalog[uid].documents()].count("event") == 5
        assert catalog[uid]["other"].read()["x"].values.tolist() == [1, 0.5]
    assert find_run(server.url, 41) == uid


def test_a_plan_takes_a_run_on_the_server_by_its_uid(server, monkeypatch):
    RE, bench = RunEngine(context_managers=[]), simulated_bench("ellipse", n=2)
    with open_store(server.url) as store:
        (first,) = RE(focal(bench.detectors, bench.controls, evaluations=20), store)
        monkeypatch.setenv("FOCAL_STORE", server.url)
        with pytest.raises(LookupError, match="has no run 'nobody'"):
            RE(resume("nobody", bench.detectors, bench.controls))
        assert store.catalog[first].stop
        (second,) = RE(resume(first, bench.detectors, bench.controls, evaluations=30), store)
    clients, families = (
        DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"],
        "container composite array table",
    )
    bare = from_uri(server.url, {family: clients[family] for family in families.split()})
    with bare.context:
        assert not hasattr(bare[second], "documents")
        assert recover_hessian(bare[second]).evaluations == 30


def test_a_servers_copy_stays(server, begin, count_shots, tmp_path, capsys):
    with open_store(server.url, journal=tmp_path / "local") as store:
        uid = begin(store).shots(range(3)).stop()
        with pytest.raises(ValueError, match="server stay"):
            store.delete(uid)
    assert main(["delete", uid, "--yes", "--store", str(tmp_path / "local")]) == 0
    assert "server's copy stays" in capsys.readouterr().out
    with open_store(server.url, journal=tmp_path / "local") as store:
        assert count_shots(store.catalog[uid]) == 3


def test_the_latest_run_on_a_server_after_the_clock_was_set_back(server, begin, monkeypatch):
    with open_store(server.url) as store:
        begin(store).stop()
        now = time.time
        monkeypatch.setattr(time, "time", lambda: now() - 3600)
        uid = begin(store).stop()
    assert find_run(server.url) == uid


def test_scan_ids_go_on_from_another_machine(server, begin, tmp_path):
    with open_store(server.url) as store:
        begin(store, scan_id=100).stop()
    with open_store(server.url, journal=tmp_path / "elsewhere") as store:
        assert store.next_scan_id() == 101


def test_the_key_is_checked_and_never_kept(server, begin, tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    monkeypatch.delenv("TILED_API_KEY")
    wrong = secrets.token_hex(32)
    with pytest.raises(PermissionError, match="refused the API key") as refusal:
        open_store(server.url, api_key=wrong)
    with pytest.raises(PermissionError, match="needs an API key"):
        open_store(server.url)
    with open_store(f"{server.url}?api_key={server.key}") as store:
        begin(store).shots(range(3)).stop()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert any(path.suffix == ".journal" for path in files)
    seen = f"{caplog.text} {refusal.value} {store} {files} {[path.read_bytes() for path in files]}"
    assert server.key not in seen
    assert wrong not in seen


def test_an_address_that_has_never_answered(tmp_path):
    with pytest.raises(ConnectionError, match="cannot be reached"):
        open_store(f"http://127.0.0.1:{free_port()}", journal=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot freeze a process by signal")
def test_a_server_that_hangs(server, begin, count_shots):
    with open_store(server.url) as store:
        run = begin(store).shots(range(10))
        assert count_shots(store.catalog[run.uid]) == 10
        server.process.send_signal(signal.SIGSTOP)
        try:
            run.shots(range(10, 1000)).stop()
        finally:
            server.process.send_signal(signal.SIGCONT)
        assert count_shots(store.catalog[run.uid]) == 1000


def test_a_server_that_dies_is_brought_up_to_date(server, begin, count_shots, caplog):
    with open_store(server.url) as store:
        first = begin(store).shots(range(10))
        assert count_shots(store.catalog[first.uid]) == 10
        server.kill()
        first.shots(range(10, 1000)).stop()
        second = begin(store).shots(range(5))
        assert "The shots are safe" in caplog.text
        server.start()
        # Nothing asks the store to catch up: it does so by itself.
        catalog = from_uri(server.url)
        with catalog.context:
            for _ in range(600):
                if second.uid in list(catalog):
                    break
                time.sleep(0.2)
            assert count_shots(catalog[first.uid]) == 1000
        second.shots(range(5, 20))
        server.kill()
        second.stop()

    with open_store(server.url) as store:  # The server is down from start to end.
        third = begin(store, scan_id=store.next_scan_id()).shots(range(7))
        third.stop()

    server.start()
    with open_store(server.url) as store:
        runs = list(store.catalog.values())[-3:]
        assert [count_shots(run) for run in runs] == [1000, 20, 7]
        assert [run.stop["exit_status"] for run in runs] == ["success"] * 3
        assert len(Broker(store.catalog)[second.uid].table()) == 20
