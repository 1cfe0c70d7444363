import socket

import pytest
from bluesky import RunEngine

from focal_orch.devices import simulated_bench
from focal_orch.plans import focal


@pytest.fixture
def address():
    """A loopback address whose port, and the next one, are free."""
    while True:
        with socket.socket() as first, socket.socket() as second:
            first.bind(("127.0.0.1", 0))
            port = first.getsockname()[1]
            try:
                second.bind(("127.0.0.1", port + 1))
            except OSError:
                continue
        return f"127.0.0.1:{port}"


@pytest.fixture(scope="session")
def documents():
    """All the documents of a short run with a survey."""
    bench, engine, found = simulated_bench("shg", n=4), RunEngine(), []
    plan = focal(bench.detectors, bench.controls, evaluations=700, seed=1)
    engine(plan, lambda name, doc: found.append((name, doc)))
    return found
