import gc
import os
import signal
from types import SimpleNamespace

# Channel Access broadcasts by default. This must come before anything imports ophyd or NumPy.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    FOCAL_ADDRESS="off",
    MPLBACKEND="Agg",
    OPENBLAS_NUM_THREADS="1",  # each core has tests of its own to run
)

import hypothesis
import numpy as np
import pytest

pytest.register_assert_rewrite("designs")

import seeds  # noqa: E402
from focal_orch.search import _resolve  # noqa: E402

hypothesis.settings.register_profile("seeded", database=None, deadline=None, derandomize=False)
hypothesis.settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Searches that are given no seed follow the shift too.
_resolve.secrets = SimpleNamespace(randbits=lambda bits: seeds.fresh())


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.option.hypothesis_seed = config.option.hypothesis_seed or str(seeds.SEED)


def pytest_collection_finish():
    # The collector would otherwise keep walking through all that the libraries have built.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    seeds.rewind()


@pytest.fixture
def elsewhere(monkeypatch, tmp_path):
    monkeypatch.delenv("FOCAL_STORE", raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(seeds.fresh())
