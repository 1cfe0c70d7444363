import os
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from bluesky import RunEngine


@pytest.fixture(scope="module")
def engine():
    return RunEngine(context_managers=[])


@pytest.fixture
def benches():
    return Path(__file__).parents[2] / "devices"


@pytest.fixture(scope="session")
def own_ports():
    """Channel Access on ports that no other IOC on this machine uses."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("EPICS_CA_SERVER_PORT", "EPICS_CA_REPEATER_PORT"):
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", 0))
                patch.setenv(name, str(probe.getsockname()[1]))
        patch.setenv("EPICS_CAS_BEACON_PORT", os.environ["EPICS_CA_REPEATER_PORT"])
        yield


class Ioc:
    """`focal ioc` in another process."""

    def __init__(self):
        self.prefix, self.process = f"T{uuid.uuid4().hex[:8]}:", None

    def start(self, *flags):
        self.kill()
        command = [sys.executable, "-m", "focal_orch.cli", "ioc", "--prefix", self.prefix]
        command += map(str, flags)
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        assert "Serving" in self.process.stdout.readline()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.communicate()
            self.process = None


@pytest.fixture
def ioc(own_ports):
    pytest.importorskip("caproto")
    server = Ioc()
    yield server
    server.kill()
