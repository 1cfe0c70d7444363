import dataclasses
import threading

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted
from databroker import Broker

from focal_orch import open_store, recover_hessian
from focal_orch._runs import StoredRun, stored_result
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, resume, survey
from seeds import SEED


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A run's store, opened afresh, and the events that the run emitted."""
    folder, events = tmp_path_factory.mktemp("recover"), []
    bench, RE = simulated_bench("shg", n=3, seed=SEED), RunEngine(context_managers=[])
    with open_store(folder) as store:
        plan = focal(bench.detectors, bench.slm, evaluations=400, seed=SEED + 1)
        (uid,) = RE(plan, {"all": [store], "event": [lambda _, doc: events.append(doc["data"])]})
    with open_store(folder) as store:
        RE.subscribe(store)
        yield (
            store,
            store.catalog[uid],
            [event for event in events if "setpoint" in event],
            RE,
            bench,
        )


def public(result):
    return {key: value for key, value in dataclasses.asdict(result).items() if key[0] != "_"}


def test_shots_come_back_bit_for_bit(lab):
    _, run, shots, *_ = lab
    data = run["primary"].read()
    for field in "slm", "setpoint", "photodiode", "objective":
        assert data[field].values.tobytes() == np.array([shot[field] for shot in shots]).tobytes()


def test_the_recovered_result_is_the_one_computed_during_the_run(lab):
    store, run, *_ = lab
    stored = stored_result(StoredRun(run))
    assert stored.method == "fit" and stored.wavelengths.shape == (3,)
    pairs = list(run.documents())
    for form in run, run.v2, Broker(store.catalog)[run.start["uid"]], run.documents(), pairs:
        np.testing.assert_equal(public(recover_hessian(form)), public(stored))


@pytest.mark.slow
def test_a_run_that_is_still_open(tmp_path):
    bench, RE = simulated_bench("shg", n=3, seed=SEED), RunEngine(context_managers=[])

    def pause(name, doc):
        if doc["data"].get("evaluation") == 350:
            threading.Thread(target=RE.request_pause, args=(True,)).start()

    with open_store(tmp_path) as store:
        RE.subscribe(store)
        with pytest.raises(RunEngineInterrupted):
            RE(focal(bench.detectors, bench.slm, evaluations=3000, seed=SEED + 1), {"event": pause})
        used = recover_hessian(store.catalog[-1]).evaluations
        assert 350 <= used < 3000
        paused = store.catalog[-1]
        with pytest.raises(ValueError, match="still going on"):
            RunEngine(context_managers=[])(resume(paused, bench.detectors, bench.slm))
        RE.stop()
        RE(resume(paused, bench.detectors, bench.slm, evaluations=used + 150))


def test_any_generation_and_any_regularization(lab):
    _, run, shots, *_ = lab
    generation = max(shot["generation"] for shot in shots if shot["stage"] == "home")
    early = recover_hessian(run, "covariance", generation=generation)
    assert early.method == "covariance"
    assert early.evaluations == sum(shot["generation"] <= generation for shot in shots)
    filtered = recover_hessian(run, generation=generation, regularization="tikhonov", epsilon=1.0)
    assert filtered.eigenvalues[0] < early.eigenvalues[0]
    with pytest.raises(ValueError, match="generation must be from 0 to"):
        recover_hessian(run, generation=10_000)


@pytest.mark.slow
def test_runs_are_pooled_and_no_shot_counts_twice(lab):
    store, run, _, RE, bench = lab
    (uid,) = RE(survey(bench.detectors, bench.slm, evaluations=200, seed=SEED + 2))
    (longer,) = RE(resume(store.catalog[uid], bench.detectors, bench.slm, evaluations=300))
    runs = [run, run, store.catalog[uid], store.catalog[longer]]
    pooled = recover_hessian(runs)
    assert pooled.evaluations == 700
    np.testing.assert_array_equal(pooled.matrix, recover_hessian([run, runs[-1]]).matrix)
    with pytest.raises(ValueError, match="fitted whole"):
        recover_hessian(runs, "covariance")


def test_a_format_from_a_newer_release_is_refused(lab, begin):
    store, *_ = lab
    uid = begin(store, focal={"format": 4}).stop()
    with pytest.raises(ValueError, match="newer release"):
        recover_hessian(store.catalog[uid])
