"""What a release stored opens, whole, in every later one. Never rewrite these fixtures."""

import hashlib
import math
import shutil
from pathlib import Path

import pytest
from bluesky import RunEngine

from focal_orch import open_store, recover_hessian
from focal_orch.devices import simulated_bench
from focal_orch.plans import resume


def digest(run):
    shots = run["primary"].read()
    data = shots["setpoint"].values.tobytes() + shots["objective"].values.tobytes()
    return hashlib.sha256(data).hexdigest()[:16]


def test_format_1_opens_fits_and_resumes(tmp_path):
    """A simulated SHG run in three controls, killed at shot 250 and resumed to 450."""
    folder = shutil.copytree(Path(__file__).parent / "fixtures" / "format-1", tmp_path / "store")
    bench = simulated_bench("shg", n=3, seed=0)
    with open_store(folder) as store:
        killed, resumed = store.catalog["58d13bfa"], store.catalog["62d4dd3a"]
        assert killed.stop["interrupted"]
        assert (digest(killed), digest(resumed)) == ("7a582e5033d18e14", "73858705f4b8fa0b")
        assert resumed.start["sample"] == "BBO é"
        assert math.isnan(resumed.start["gap"])
        assert resumed.start["focal"]["settings"]["seed"] == str(2**100)
        stored = resumed["result"].read()["eigenvalues"].values[0]
        assert stored[0] == pytest.approx(0.87370638)

        result = recover_hessian(resumed)
        assert result.evaluations == 450
        assert result.eigenvalues[0] == pytest.approx(stored[0], rel=0.1)
        (uid,) = RunEngine()(resume(resumed, bench.detectors, bench.slm, evaluations=500), store)
        assert recover_hessian(store.catalog[uid]).evaluations == 500
