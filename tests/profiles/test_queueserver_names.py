"""The profile in the RE Manager's own loader and parser, which need no Redis."""

import runpy
import warnings
from pathlib import Path

import pytest

STARTUP = Path(__file__).parents[2] / "profiles" / "queueserver" / "startup.py"
BENCH = """
from ophyd import Component, Device
from ophyd.sim import SynAxis, SynSignal
from ophyd_async.sim import PatternGenerator, SimStage

class Mount(Device):
    tip = Component(SynAxis)
    tilt = Component(SynAxis)

mount, stage = Mount(name="mount"), SimStage(PatternGenerator(), name="sample-stage")
controls = [mount.tip, stage.x]
detectors = [SynSignal(lambda: -mount.tip.position**2, name="light")]
"""


@pytest.fixture(scope="module")
def queued(tmp_path_factory):
    """A function from a queue's item to its run's start document."""
    pytest.importorskip("ophyd_async")
    ops = pytest.importorskip("bluesky_queueserver.manager.profile_ops")
    folder = tmp_path_factory.mktemp("queueserver")
    (folder / "bench.py").write_text(BENCH)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "unclosed file.*startup.py")  # the loader's
        patch.setenv("FOCAL_BENCH", str(folder / "bench.py"))
        patch.setenv("FOCAL_STORE", str(folder / "runs"))
        names = ops.load_startup_script(str(STARTUP))
    plans, devices, plans_in_nspace, devices_in_nspace = ops.existing_plans_and_devices_from_nspace(
        nspace=names
    )
    permissions = ops.load_user_group_permissions(
        str(STARTUP.with_name("user_group_permissions.yaml"))
    )
    plans, devices = ops.load_allowed_plans_and_devices(
        existing_plans=plans, existing_devices=devices, user_group_permissions=permissions
    )

    def run(*args, **kwargs):
        plan = ops.prepare_plan(
            {"name": "focal", "args": args, "kwargs": kwargs, "user_group": "primary"},
            plans_in_nspace=plans_in_nspace,
            devices_in_nspace=devices_in_nspace,
            allowed_plans=plans,
            allowed_devices=devices,
        )
        starts = []
        names["RE"](
            plan["callable"](*plan["args"], **plan["kwargs"]),
            {"start": lambda _, start: starts.append(start)},
        )
        return starts[0]

    with names["_lab"]:
        yield run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controls", "motors"),
    [
        (["mount.tip", "sample_stage.x"], ["mount_tip", "sample-stage-x"]),
        (["mount.tilt", "sample_stage.y"], ["mount_tilt", "sample-stage-y"]),
        (["mount_tip", "sample_stage_x"], ["mount_tip", "sample-stage-x"]),
    ],
)
def test_parts_are_named_by_their_paths_and_keywords_stay_text(queued, controls, motors):
    start = queued(["light"], controls, evaluations=4, survey=0, climb="focal", objective="light")
    assert start["motors"] == motors
    assert start["plan_args"]["climb"] == "focal"


@pytest.mark.slow
def test_a_resume_keeps_the_tighter_of_its_latest_limits_and_the_bench_files(tmp_path, monkeypatch):
    pytest.importorskip("ophyd_async")
    options = 'options = {"limits": {"light": (-9, 5)}, "on_abort": "best"}'
    (tmp_path / "bench.py").write_text(BENCH + options)
    monkeypatch.setenv("FOCAL_BENCH", str(tmp_path / "bench.py"))
    monkeypatch.setenv("FOCAL_STORE", str(tmp_path / "runs"))
    names = runpy.run_path(str(STARTUP))
    with names["_lab"] as lab:
        short = {"evaluations": 2, "survey": 0, "on_abort": "stay", "limits": None}
        (first,) = lab.RE(names["focal"](**short))
        lab.RE(names["resume"](first, evaluations=4, on_abort="stay", limits={"light": (-8, 7)}))
        (last,) = lab.RE(names["resume"](first, evaluations=6))
        handling = lab.store.catalog[last].start["focal"]["handling"]
    assert (handling["limits"], handling["on_abort"]) == ({"light": [-8, 5]}, "best")
