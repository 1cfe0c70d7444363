import os
import socket

import pytest
from bluesky import RunEngine

from focal_orch._runs import StoredRun, stored_result
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal
from seeds import first_that, fresh

# Below the ports that the system hands out, so that no other socket takes one before a test does.
PORTS = iter(range(20_000 + os.getpid() % 100 * 100, 32_000, 2))


@pytest.fixture
def address():
    """A loopback address whose port, and the next one, are free."""
    for port in PORTS:
        with socket.socket() as first, socket.socket() as second:
            try:
                first.bind(("127.0.0.1", port))
                second.bind(("127.0.0.1", port + 1))
            except OSError:
                continue
        return f"127.0.0.1:{port}"
    pytest.fail("there is no free pair of ports")


@pytest.fixture(scope="session")
def documents():
    """All the documents of a short run with a survey."""

    def search():
        bench, found = simulated_bench("shg", n=4, noise=0.005, seed=fresh()), []
        plan = focal(bench.detectors, bench.controls, evaluations=700)
        RunEngine()(plan, lambda name, doc: found.append((name, doc)))
        return found

    def on_top(found):
        rows = (doc.get("data", {}) for _, doc in found)
        centres = [row["objective"] for row in rows if row.get("stage") == "reference"]
        return stored_result(StoredRun(found)).trusted and min(centres, default=0) > 0.975

    return first_that(on_top, search)
