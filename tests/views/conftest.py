from types import SimpleNamespace

import pytest
from bluesky import RunEngine
from matplotlib import pyplot
from ophyd import Signal
from ophyd.sim import SynAxis

from focal_orch import open_store
from focal_orch._runs import StoredRun, stored_result
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, resume
from seeds import SEED, first_that


class Meter(Signal):
    """Reads a bowl of three motors in nA, until its cable comes off."""

    def __init__(self, motors, good):
        super().__init__(name="meter", kind="hinted")
        self.motors, self.good = motors, good

    def read(self):
        if not self.good:
            raise OSError("no <i>cable</i>;=1+1")
        self.good -= 1
        loss = sum(k * motor.position**2 for k, motor in enumerate(self.motors, 1))
        return {"meter": {"value": 5.0 - loss, "timestamp": 0.0}}

    def describe(self):
        return {"meter": {"source": "test", "dtype": "number", "shape": [], "units": "nA"}}


@pytest.fixture(scope="package")
def runs(tmp_path_factory):
    """A whole run; one that failed in its climb, and its sequel; and one with no shots."""
    engine, bench = RunEngine(), simulated_bench("shg", n=6, seed=SEED)
    motors = [SynAxis(name=name) for name in ("=x", r"$\oops$", "_z")]
    md = {"sample": "<script>alert(1)</script>", "<b>µ": "=1+1 試料 {{ 7 * 7 }}"}
    meter, uids = Meter(motors, good=60), []
    options = {"evaluations": 100, "survey": 0, "sigma0": 0.2, "max_failures": 2, "md": md}

    def search():
        return store.catalog[engine(focal(bench.detectors, bench.controls, evaluations=1000))[0]]

    with open_store(folder := tmp_path_factory.mktemp("store")) as store:
        engine.subscribe(store)
        whole = first_that(lambda run: stored_result(StoredRun(run)).trusted, search)
        engine.subscribe(lambda name, start: uids.append(start["uid"]), "start")
        with pytest.raises(RuntimeError, match="cable"):
            engine(focal([meter], motors, seed=SEED + 1, **options))
        meter.good = 1000
        engine(resume(store.catalog[uids[0]], [meter], motors))

        def stop_at_once(name, doc):
            if name == "descriptor":
                raise OSError("at once")

        with pytest.raises(OSError, match="at once"):
            engine(focal(bench.detectors, bench.controls, evaluations=100), stop_at_once)
        failed, resumed, empty = (store.catalog[uid] for uid in uids)
        yield SimpleNamespace(
            whole=whole, failed=failed, resumed=resumed, empty=empty, md=md, folder=folder
        )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
