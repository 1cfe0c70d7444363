"""The plans beside a beamline's own software. `.ci/run` also runs these on its older versions."""

import contextlib
import inspect
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

from focal_orch import Basis, plans, recover_hessian
from focal_orch._runs import StoredRun
from focal_orch.plans import focal, lock, resume, survey
from seeds import fresh


def bench(names=("x", "y")):
    motors = [SoftPositioner(name=name, init_pos=0.2, limits=(-1, 1)) for name in names]
    rng = np.random.default_rng(fresh())
    detector = SynSignal(
        lambda: rng.normal(3 - sum(m.position**2 for m in motors), 1e-3), name="light"
    )
    return [detector], motors


@pytest.mark.slow
def test_the_plans_and_the_fit_need_only_bluesky_and_scipy():
    absent = "databroker tiled bluesky_tiled_plugins zmq ophyd h5py xarray rich matplotlib pyarrow"
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({absent!r}.split()))\n"
        "from focal_orch import fit_hessian, recover_hessian\n"
        "from focal_orch.plans import *"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not os.environ.get("FOCAL_TEST_BEAMLINE"), reason="needs an older Tiled")
def test_beside_an_older_tiled_a_command_works_or_says_what_it_needs(tmp_path, capsys):
    from focal_orch.cli import main

    rows = (f"{x},{100 * np.exp(-((x - 0.2) ** 2))}" for x in np.linspace(-2, 2, 21))
    (tmp_path / "scan.csv").write_text("\n".join(["tilt,counts", *rows]))
    assert main(["fit", str(tmp_path / "scan.csv"), "--signal", "counts"]) == 0
    assert "tilt" in capsys.readouterr().out
    for command in ["run", "shg"], ["runs"], ["report"]:
        assert main([*command, "--store", str(tmp_path / "runs")]) == 1
        assert "store needs tiled 0.2.23 or later" in capsys.readouterr().err


@pytest.fixture
def mongo(RE):
    """A catalog in MongoDB's layout, of whichever databroker is installed."""
    mongomock = pytest.importorskip("mongomock")
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("ignore")
        import databroker

        if databroker.__version__.startswith("1."):
            from databroker._drivers.mongo_normalized import BlueskyMongoCatalog

            client = mongomock.MongoClient()
            catalog = BlueskyMongoCatalog(client.runs, client.assets)
            RE.subscribe(catalog.v1.insert)
        else:
            from databroker.mongo_normalized import MongoAdapter
            from tiled.client import Context, from_context
            from tiled.config import Authentication
            from tiled.server.app import build_app

            from focal_orch.store._embedded import _API_KEY  # Tiled keeps one key per process.

            RE.subscribe((adapter := MongoAdapter.from_mongomock()).get_serializer())
            app = build_app(adapter, authentication=Authentication(single_user_api_key=_API_KEY))
            catalog = from_context(stack.enter_context(Context.from_app(app, api_key=_API_KEY)))
        yield catalog


@pytest.mark.slow
def test_runs_in_a_mongodb_read_back_whole_and_resume(RE, lab, mongo):
    detectors, motors = bench()
    (first,) = RE(focal(detectors, motors, evaluations=40))
    stored = {stream: mongo[first][stream].read() for stream in lab.events}
    assert stored.keys() >= {"primary", "generations", "checkpoints", "result"}
    for stream, events in lab.events.items():
        for field in events[0]:
            np.testing.assert_array_equal(stored[stream][field], lab.column(field, stream))
    assert len(mongo.v1[first].table()) == 40
    assert isinstance(lab.events["result"][0]["matrix"], np.ndarray)  # as subscribers expect

    (second,) = RE(resume(mongo[first], detectors, motors, evaluations=60))
    for run in mongo[second], mongo.v1[second]:
        result = recover_hessian(run)
        assert result.evaluations == 60
        np.testing.assert_allclose(result.matrix, 2 * np.eye(2), atol=0.05)
    assert StoredRun(mongo.v1[first]).latest().uid == second
    (night,) = RE(lock(mongo[first], detectors, motors, evaluations=30))
    assert mongo[night].metadata["start"]["focal"]["lock"]["prior"] == second
    assert mongo[night]["track"].read().sizes["time"] == len(lab.events["track"])


def test_the_defaults_that_a_server_fills_in_lift_no_limit(RE, lab):
    def with_defaults(plan, *args, **keywords):
        call = inspect.signature(plan).bind(*args, **keywords)
        call.apply_defaults()
        RE(plan(**call.arguments), lambda *document: documents.append(document))
        return lab.start["focal"]["handling"]

    documents, devices, given = [], bench(), {"limits": {"light": [0, None]}, "timeout": 9}
    first = with_defaults(focal, *devices, evaluations=5, **given)
    assert first.items() > given.items()
    assert with_defaults(resume, documents[:], *devices, evaluations=8) == first
    assert (
        with_defaults(resume, documents[:], *devices, evaluations=9, limits=None)["limits"] is None
    )


@pytest.mark.slow
def test_blueapi_runs_each_plan_from_the_names_of_its_devices(RE, lab):
    blueapi = pytest.importorskip("blueapi.core.context")
    from blueapi.worker.task import Task

    def run(name, **params):
        names = {"detectors": ["light"], "controls": ["x", "y"]}
        Task(name=name, params=names | params).do_task(context)
        assert (lab.start["plan_name"], lab.stop["exit_status"]) == (name, "success")

    context, (detectors, motors), documents = blueapi.BlueskyContext(run_engine=RE), bench(), []
    context.with_plan_module(plans)
    for device in *detectors, *motors:
        context.register_device(device)
    for name in plans.__all__:
        assert "controls" in context.plans[name].model.model_json_schema()["required"]
    run("characterise", shots=10, max_wait=0.01)
    run("survey", evaluations=20)
    token = RE.subscribe(lambda *document: documents.append(document))
    run("focal", evaluations=60, x0=0.4, bounds={"x": [-0.5, 1]}, limits={"light": [0, None]})
    RE.unsubscribe(token)
    assert [motor.position for motor in motors] == pytest.approx([0, 0], abs=0.02)
    run("reoptimise", run=documents, sweeps=1)
    run("scan_modes", run=documents, modes=[1], points=7, repeats=2)
    for name, given in ("resume", {"run": documents}), ("lock", {"prior": documents}):
        run(name, evaluations=70, **given)
        assert lab.start["focal"]["handling"]["limits"] == {"light": [0, None]}


@pytest.mark.slow
@pytest.mark.parametrize("in_basis", [False, True])
def test_names_may_hold_dots_and_slashes(RE, lab, store, tmp_path, in_basis):
    from focal_orch.views import export, write_report

    devices, names = bench(), ["flow (l/min)", "stage.x"]
    options = {keyword: {names[0]: 0.1} for keyword in ("x0", "on_abort", "max_move")}
    options |= {"names": names, "bounds": dict.fromkeys(names, (-0.9, 0.9))}
    if in_basis:
        options["basis"] = Basis([[1, 1], [1, -1]], names := ["(a+b)/2", "0.5 (a-b)"])
        options["bounds"][names[0]] = (-0.5, 0.5)
    (first,) = RE(focal(*devices, evaluations=40, **options))
    bounds = {"bounds": options["bounds"]}
    (second,) = RE(resume(store.catalog[first], *devices, evaluations=60, **bounds))
    run = store.catalog[second]
    assert list(recover_hessian(run).names) == names
    for plan in (
        lambda: lock(run, *devices, evaluations=30, **bounds),
        lambda: plans.reoptimise(run, *devices, **bounds),
        lambda: survey(*devices, evaluations=20, prior=run, **bounds),
    ):
        (uid,) = RE(plan())
        assert store.catalog[uid].stop["exit_status"] == "success"
    write_report(store.catalog[uid], tmp_path / "report.html")
    for suffix in "nc", "csv", "mat":
        export(run, tmp_path / f"result.{suffix}")
    for pattern in "report.html", "result*.csv":
        text = "".join(file.read_text("utf-8") for file in tmp_path.glob(pattern))
        assert all(name in text for name in names)


@pytest.mark.parametrize(("name", "md"), [("stage.x", None), ("x", {"ring": {"mA/h": 3}})])
def test_a_key_that_bluesky_cannot_store_is_refused_before_a_move(RE, name, md):
    detectors, motors = bench([name])
    with pytest.raises(ValueError, match=r"'stage\.x'|'mA/h'"):
        RE(focal(detectors, motors, evaluations=9, x0=0.5, md=md))
    assert motors[0].position == 0.2
