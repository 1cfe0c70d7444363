"""The plan, through every route to hardware."""

from contextlib import suppress

import numpy as np
import pytest
from bluesky.plans import count
from bluesky.utils import FailedStatus

from focal_orch import open_store, recover_hessian
from focal_orch._runs import StoredRun, stored_result
from focal_orch.devices import load_bench, simulated_bench
from focal_orch.plans import focal, resume
from seeds import SEED, usually

pytestmark = pytest.mark.slow

EPICS_BENCHES = ["epics_shaper", "async_epics_shaper"]
LOCAL_BENCHES = ["simulated", "own_drivers", "sequencer", "slmsuite_panel", "motors"]


@pytest.fixture
def store(engine, tmp_path):
    with open_store(tmp_path / "runs") as store:
        token = engine.subscribe(store)
        yield store
        engine.unsubscribe(token)


@pytest.fixture(params=EPICS_BENCHES)
def load_edited(request, ioc, benches, tmp_path):
    """Edit a shipped bench file as a lab would: its prefix, its size and its patience."""
    if request.param.startswith("async"):
        pytest.importorskip("aioca")

    def load(size, timeout=10):
        text = (benches / f"{request.param}.py").read_text(encoding="utf-8")
        text = text.replace("FOCAL:", ioc.prefix).replace("n=80", f"{size}, timeout={timeout}")
        (tmp_path / "bench.py").write_text(text.replace("shots=1", f"timeout={timeout}"), "utf-8")
        return load_bench(tmp_path / "bench.py", timeout=60)

    return load


def shots(run):
    table = run["primary"].read()
    return table["slm"].to_numpy(), table["photodiode"].to_numpy()


def test_every_shipped_bench_is_run_here(benches):
    assert {path.stem for path in benches.glob("*.py")} == {*EPICS_BENCHES, *LOCAL_BENCHES}


@pytest.mark.parametrize("name", LOCAL_BENCHES)
@usually
def test_a_shipped_bench_climbs(engine, benches, name):
    if name == "slmsuite_panel":
        pytest.importorskip("slmsuite")
    bench, documents = load_bench(benches / f"{name}.py"), []
    budget = 300 if name == "motors" else 1200
    plan = focal(bench.detectors, bench.controls, evaluations=budget, **bench.options)
    engine(plan, lambda *document: documents.append(document))
    result = stored_result(StoredRun(documents))
    assert result.signal == pytest.approx(1, abs=0.1)
    if name == "motors":
        x, y = np.array([motor.position for motor in bench.controls]) - [0.2, 1]
        assert x**2 + 0.2 * x * y + 0.1 * y**2 < 0.005  # Less is lost than one shot's noise.
    elif name != "sequencer":  # It has no calibration.
        assert 700 < result.wavelengths[0] < 780 < result.wavelengths[-1] < 860


def test_a_slow_coarse_ioc_gives_the_very_run_that_the_simulator_does(
    engine, store, ioc, load_edited
):
    ioc.start("-n", 4, "--settle-time", 0.01, "--lag", 0.01, "--bits", 8, "--seed", SEED)
    runs = []
    for bench in load_edited("n=4, bits=8"), simulated_bench("shg", 4, bits=8, seed=SEED):
        plan = focal(
            bench.detectors, bench.controls, evaluations=120, x0=[0, 2, 0, 1], seed=SEED + 1
        )
        runs.append(store.catalog[engine(plan)[0]])
    for remote, local in zip(*map(shots, runs), strict=True):
        assert np.array_equal(remote, local)
    remote, local = map(recover_hessian, runs)
    assert np.array_equal(remote.matrix, local.matrix)


def test_an_ioc_that_dies_stops_the_run_and_it_resumes(engine, store, ioc, load_edited):
    flags = "-n", 4, "--noise", 0
    ioc.start(*flags)
    bench, uids = load_edited("n=4", timeout=3), []

    def kill_at_shot_60(name, document):
        if name == "start":
            uids.append(document["uid"])
        if name == "event" and "slm" in document["data"] and document["seq_num"] == 60:
            ioc.kill()

    plan = focal(bench.detectors, bench.controls, evaluations=150, seed=SEED + 1, max_failures=2)
    with pytest.raises(RuntimeError, match=f"slm.*{ioc.prefix}"):
        engine(plan, kill_at_shot_60)
    stopped = store.catalog[uids[0]]
    _, readings = shots(stopped)
    assert np.isfinite(readings).tolist() == [True] * 60 + [False] * 2

    ioc.start(*flags)
    wait_until_answering(engine, bench)
    (uid,) = engine(resume(stopped, bench.detectors, bench.controls))
    masks, readings = shots(store.catalog[uid])
    truth = simulated_bench("shg", 4, seed=SEED)
    assert 60 < len(readings) <= 150 - 62
    assert readings == pytest.approx(truth.true_signal(masks), abs=2e-3)
    assert recover_hessian(store.catalog[uid]).evaluations == 150


def wait_until_answering(engine, bench):
    """Channel Access finds a restarted IOC by searches that grow ever rarer."""
    for _ in range(120):
        with suppress(TimeoutError, FailedStatus):
            return engine(count([bench.controls, *bench.detectors]))
    pytest.fail("the devices did not reconnect")
