"""Detectors that write their own files: the k-th row must have the k-th frame."""

import asyncio
import contextlib
import functools
import io
import itertools
import math
import re
import shutil
from collections import defaultdict

import h5py
import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.simulators import summarize_plan
from bluesky.utils import RunEngineInterrupted, new_uid
from ophyd.sim import NullStatus, SynSignalWithRegistry
from ophyd.status import Status

from focal_orch import recover_hessian
from focal_orch._runs import StoredRun
from focal_orch.live import Progress
from focal_orch.plans import characterise, focal, resume
from focal_orch.views._provenance import _link
from seeds import SEED

BRIEF = {"evaluations": 3, "population": 4, "survey": 0, "seed": SEED + 1, "retake": 1}
LONGER = BRIEF | {"evaluations": 8}


def shown(knobs):
    """What a frame holds, so that it can be told from any other setting's."""
    return round(1e6 * knobs[0])


class DatumCamera:
    """Like an area detector with an HDF5 plugin. `faults` maps a trigger's number to a word."""

    name, parent, field = "cam", None, "cam_image"

    def __init__(self, knobs, folder):
        self.knobs, self.folder, self.faults, self.triggers = knobs, folder, {}, 0

    def stage(self):
        self.uid, self.frames, self.late = new_uid(), [], []
        resource = {"spec": "AD_HDF5", "root": str(self.folder), "resource_path": self.uid}
        self.documents = [("resource", resource | {"uid": self.uid, "resource_kwargs": {}})]

    def unstage(self):
        with h5py.File(self.folder / self.uid, "w") as file:
            file["entry/data/data"] = np.multiply.outer(self.frames, np.ones((2, 3)))

    def trigger(self):
        self.triggers += 1
        fault = self.faults.get(self.triggers)
        if fault == "raise":
            raise OSError("busy")
        self.late += [shown(self.knobs.value)] * (fault not in ("no frame", "hang"))
        while self.late and fault != "late":
            number = len(self.frames)
            self.frames.append(self.late.pop(0))
            datum = {"resource": self.uid, "datum_kwargs": {"point_number": number}}
            self.documents.append(("datum", datum | {"datum_id": f"{self.uid}/{number}"}))
        if fault in (None, "read"):
            return NullStatus()
        status = Status()
        if fault not in ("hang", "late"):
            status.set_exception(OSError("overheated"))
        return status

    def read(self):
        if self.faults.get(self.triggers) == "read":
            raise OSError("unplugged")
        return {self.field: {"value": f"{self.uid}/{len(self.frames) - 1}", "timestamp": 0.0}}

    def describe(self):
        key = {"source": "test", "dtype": "array", "dtype_numpy": "<f8", "shape": [2, 3]}
        return {self.field: key | {"external": "FILESTORE:"}}

    def collect_asset_docs(self):
        documents, self.documents = self.documents, []
        return documents


def stream_camera(knobs, folder):
    """ophyd-async's own simulated detector, which also notes what its frames have seen."""
    core, sim = pytest.importorskip("ophyd_async.core"), pytest.importorskip("ophyd_async.sim")

    class Generator(sim.PatternGenerator):
        def open_file(self, *args):
            camera.frames = []
            super().open_file(*args)

        def generate_point(self):
            camera.frames.append(shown(knobs.value))
            return 1.0

    paths = core.StaticPathProvider(core.UUIDFilenameProvider(), folder)
    generator = Generator(sleep=lambda _: asyncio.sleep(0.001))
    camera = sim.SimBlobDetector(paths, generator, name="blob")
    camera.field = "blob"
    call_in_bluesky_event_loop(camera.connect())
    return camera


class Album:
    """Works out from a run's documents which frame each row has."""

    def __init__(self):
        self.resources, self.datums, self.indices = {}, {}, defaultdict(list)

    def __call__(self, name, doc):
        if name.endswith("resource"):
            self.resources[doc["uid"]] = doc
        elif name == "datum":
            assert doc["resource"] in self.resources
            self.datums[doc["datum_id"]] = next(iter(doc["datum_kwargs"].values()))
        elif name == "stream_datum":
            assert doc["seq_nums"]["start"] == doc["indices"]["stop"]
            key = self.resources[doc["stream_resource"]]["data_key"]
            self.indices[key] += range(doc["indices"]["start"], doc["indices"]["stop"])
        elif name == "event":
            for key in doc["filled"]:
                self.indices[key].append(self.datums.pop(doc["data"][key]))


def finish(RE, lab, plan):
    """Run a plan to its end, through any pauses."""
    lab.album, go = Album(), lambda: RE(plan, [lab, lab.album])
    while True:
        with contextlib.suppress(RunEngineInterrupted):
            go()
        if RE.state == "idle":
            return
        go = RE.resume


def assert_own_frames(lab, *cameras):
    rows = lab.events["primary"]
    for camera in cameras:
        assert lab.album.indices[camera.field] == list(range(len(rows)))
        assert len(camera.frames) == len(rows)
        for row, frame in zip(rows, camera.frames, strict=True):
            assert row["fault"] or frame == shown(row["setpoint"])


def pause(RE):
    RE.loop.create_task(RE._request_pause_coro())


def suspend(RE):
    RE.request_suspend(lambda: asyncio.sleep(0))


@pytest.fixture(params=[DatumCamera, stream_camera])
def make_camera(request, RE, tmp_path):
    return lambda lab: request.param(lab.knobs, tmp_path)


def interrupt_everywhere(RE, new_lab, make_cameras, interrupt):
    def run():
        cameras = make_cameras(lab := new_lab())
        finish(RE, lab, focal([cameras[0], lab.diode, *cameras[1:]], lab.knobs, **BRIEF))
        assert lab.stop["exit_status"] == "success"
        assert_own_frames(lab, *cameras)
        return lab

    messages = []
    RE.msg_hook = messages.append
    clean, spare_frames = run(), 0
    assert not any(clean.column("fault"))
    for number in range(len(messages) - 4):
        sent = itertools.count()
        RE.msg_hook = lambda msg, n=number, sent=sent: next(sent) == n and interrupt(RE)
        lab = run()
        for field in "evaluation", "setpoint", "objective", "fault":
            assert [row[field] for row in lab.told] == clean.column(field)
        spare_frames += any(lab.column("fault"))
    assert spare_frames


@pytest.mark.parametrize("kind", [DatumCamera, pytest.param(stream_camera, marks=pytest.mark.slow)])
def test_a_pause_at_every_message_leaves_each_row_its_own_frame(RE, new_lab, tmp_path, kind):
    interrupt_everywhere(RE, new_lab, lambda lab: [kind(lab.knobs, tmp_path)], pause)


@pytest.mark.slow
@pytest.mark.parametrize("interrupt", [pause, suspend])
def test_two_cameras_stay_in_step_whatever_message_is_interrupted(RE, new_lab, tmp_path, interrupt):
    def both(lab):
        return [DatumCamera(lab.knobs, tmp_path), stream_camera(lab.knobs, tmp_path)]

    interrupt_everywhere(RE, new_lab, both, interrupt)


def test_a_spare_frame_is_reported_as_no_suspension_and_no_bad_reading(RE, new_lab, tmp_path):
    lab, documents, log = new_lab(), [], io.StringIO()
    RE.subscribe(lambda *document: documents.append(document))
    RE.subscribe(Progress(log))
    camera, pause_once = DatumCamera(lab.knobs, tmp_path), functools.cache(lambda: pause(RE))
    RE.msg_hook = lambda msg: camera.triggers == 2 and pause_once()
    finish(RE, lab, focal([lab.diode, camera], lab.knobs, **BRIEF))
    assert len(lab.events["discarded"]) == 1
    assert not re.search(r"\bbad\b", log.getvalue())  # A uid may spell it.
    listed = _link(StoredRun(documents))
    (note,) = listed["notes"]
    assert note.startswith("Spare camera frames") and listed["shots"] == "3"


@pytest.mark.parametrize("shot", [1, 3])
@pytest.mark.parametrize("failing", ["read", "trigger", "move"])
def test_a_bad_shot_s_row_has_a_frame(RE, new_lab, make_camera, failed_status, shot, failing):
    camera = make_camera(lab := new_lab())
    if failing == "move":
        move, moves = lab.knobs.set, itertools.count(1)
        lab.knobs.set = lambda x: failed_status(OSError()) if next(moves) == shot else move(x)
    else:
        lab.diode.faults[shot] = OSError() if failing == "read" else failed_status(OSError())
    finish(RE, lab, focal([lab.diode, camera], lab.knobs, **LONGER))
    assert [bool(fault) for fault in lab.column("fault")] == [i == shot for i in range(1, 9)]
    assert_own_frames(lab, camera)


@pytest.mark.parametrize("shot", [1, 3])
@pytest.mark.parametrize("fault", ["raise", "no frame", "after its frame", "hang", "late", "read"])
def test_a_camera_s_own_failure_is_one_bad_reading(RE, new_lab, tmp_path, shot, fault):
    camera = DatumCamera((lab := new_lab()).knobs, tmp_path)
    camera.faults[shot] = fault
    timeout = 0.5 if fault in ("hang", "late") else None
    finish(RE, lab, focal([camera, lab.diode], lab.knobs, timeout=timeout, **LONGER))
    assert [row["fault"][:4] for row in lab.told] == ["cam:" * (i == shot) for i in range(1, 9)]
    assert len(lab.events["discarded"]) == (fault == "late")
    assert_own_frames(lab, camera)


def test_a_streamed_frame_that_comes_late_gets_a_row_of_its_own(RE, new_lab, tmp_path):
    camera = stream_camera((lab := new_lab()).knobs, tmp_path)
    generator, triggers = camera.pattern_generator, itertools.count(1)
    write = generator.write_images_to_file

    async def late_once():
        trigger = next(triggers)
        if trigger == 3:
            await asyncio.sleep(0)
            raise OSError("stalled")
        for _ in range(1 + (trigger == 4)):
            await write()

    generator.write_images_to_file = late_once
    core = pytest.importorskip("ophyd_async.core")
    RE(bps.prepare(camera, core.TriggerInfo(collection_timeout=1.5), wait=True))
    finish(RE, lab, focal([camera, lab.diode], lab.knobs, **LONGER))
    assert [bool(row["fault"]) for row in lab.told] == [i == 3 for i in range(1, 9)]
    assert lab.column("row", "discarded") == [4]
    assert_own_frames(lab, camera)


def test_a_camera_that_gives_no_more_frames_stops_the_run(RE, new_lab, tmp_path):
    camera = DatumCamera((lab := new_lab()).knobs, tmp_path)
    camera.faults = dict.fromkeys(range(3, 20), "no frame")
    with pytest.raises(RuntimeError, match=r"none came in 4 more tries from cam: .*overheated"):
        finish(RE, lab, focal([camera, lab.diode], lab.knobs, max_failures=4, **LONGER))
    assert len(lab.events["primary"]) == 2
    assert_own_frames(lab, camera)


def test_a_detector_that_writes_no_file_gets_no_extra_rows(RE, new_lab):
    lab = new_lab()
    lab.diode.collect_asset_docs = list
    RE.msg_hook = lambda msg: msg.command == "trigger" and lab.diode.triggers == 2 and pause(RE)
    finish(RE, lab, focal(*lab.devices, **LONGER))
    assert (lab.diode.triggers, lab.column("evaluation")) == (9, list(range(1, 9)))


def test_ophyd_s_own_camera_keeps_its_order(RE, new_lab, tmp_path):
    lab = new_lab()
    camera = SynSignalWithRegistry(
        lambda: np.full((2, 2), shown(lab.knobs.value)), name="image", save_path=str(tmp_path)
    )
    lab.diode.faults[1] = OSError()
    RE.msg_hook = lambda msg: (
        msg.command == "trigger"
        and lab.diode.triggers == 3
        and (msg.obj is lab.diode and pause(RE))
    )
    finish(RE, lab, focal([camera, lab.diode], lab.knobs, objective="diode", **LONGER))
    files = sorted(tmp_path.glob("*.npy"), key=lambda path: int(path.stem.split("_")[-1]))
    camera.field, camera.frames = "image", [np.load(path)[0, 0] for path in files]
    assert len(files) == 9
    assert_own_frames(lab, camera)


@pytest.mark.parametrize("stock", ["ophyd", "ophyd-async"])
def test_an_objective_that_needs_a_frame_from_a_file_is_refused(RE, lab, tmp_path, stock):
    def diode(readings):
        seen.append(readings["diode"])
        return seen[-1]

    if stock == "ophyd":
        camera = SynSignalWithRegistry(lambda: np.ones((2, 2)), name="blob", save_path=tmp_path)
    else:
        camera = stream_camera(lab.knobs, tmp_path)
    devices, seen = ([camera, lab.diode], lab.knobs), []
    for objective in lambda readings: readings["blob"].sum(), lambda r: r.get(camera.name), "blob":
        with pytest.raises(ValueError, match=r"'blob', a frame|not one of the devices' scalar"):
            RE(focal(*devices, evaluations=10, x0=[1, 1], objective=objective))
    assert (lab.knobs.moves, lab.start) == (0, None)
    RE(focal(*devices, evaluations=4, objective=diode))
    assert seen == lab.column("diode")


def test_a_prepared_detector_keeps_its_settings(RE, new_lab, tmp_path):
    core = pytest.importorskip("ophyd_async.core")
    camera = stream_camera((lab := new_lab()).knobs, tmp_path)

    def frames_per_shot():
        finish(RE, run := new_lab(), focal([camera, lab.diode], lab.knobs, **BRIEF))
        assert run.album.indices["blob"] == [0, 1, 2]
        return len(camera.frames) / 3

    def prepared_count():
        yield from bps.stage(camera, wait=True)
        yield from bps.prepare(camera, core.TriggerInfo(collections_per_event=4), wait=True)
        yield from bps.trigger(camera, wait=True)
        yield from bps.unstage(camera, wait=True)

    summarize_plan(focal([camera, lab.diode], lab.knobs, **BRIEF))
    assert frames_per_shot() == 1
    settings = core.TriggerInfo(livetime=0.25, collections_per_event=2, number_of_events=3)
    RE(bps.prepare(camera, settings, wait=True))
    assert [frames_per_shot(), frames_per_shot()] == [2, 2]
    assert camera.pattern_generator._exposure == 0.25
    RE(prepared_count())  # What another plan has used up is not the user's wish for ours.
    assert frames_per_shot() == 1


def test_characterise_takes_a_camera(RE, new_lab, make_camera):
    camera = make_camera(lab := new_lab())
    events = itertools.count(1)
    RE.msg_hook = lambda msg: msg.command == "create" and next(events) == 5 and pause(RE)
    finish(RE, lab, characterise([lab.diode, camera], lab.knobs, shots=10, max_wait=0.001))
    assert lab.column("row", "discarded") == [5]
    assert_own_frames(lab, camera)


@pytest.mark.slow
def test_the_catalog_has_each_row_s_frame_after_an_abort_and_a_resume(RE, new_lab, tmp_path, store):
    def interrupt(msg):
        if msg.command == "create" and lab.diode.triggers in (5, 9) and RE.state == "running":
            lab.diode.triggers += 1
            pause(RE)

    lab, RE.msg_hook = new_lab(), interrupt
    datums, streamed = DatumCamera(lab.knobs, tmp_path), stream_camera(lab.knobs, tmp_path)
    devices, lab.diode.faults = (
        ([lab.diode, datums, streamed], lab.knobs),
        {1: OSError(), 14: math.nan},
    )
    with pytest.raises(RunEngineInterrupted):
        RE(focal(*devices, **BRIEF | {"evaluations": 16}))
    with pytest.raises(RunEngineInterrupted):
        RE.resume()
    (first,), frames = RE.abort(), datums.frames
    assert streamed.frames == frames
    (second,) = RE(resume(store.catalog[first], *devices))
    assert streamed.frames == datums.frames
    for uid, taken in (first, frames), (second, datums.frames):
        data = store.catalog[uid]["primary"].read()
        assert data["cam_image"].values[:, 0, 0].tolist() == taken
        assert len(data["blob"]) == len(taken)
        good = data["fault"].values == ""
        assert [shown(x) for x in data["setpoint"].values[good]] == np.array(taken)[good].tolist()
    assert len(frames) + len(datums.frames) == 18
    assert recover_hessian(store.catalog[second]).evaluations == 16


@pytest.mark.slow
def test_a_kill_between_a_frame_and_its_row_leaves_the_others_readable(
    RE, new_lab, tmp_path, open_store
):
    def what_a_kill_leaves(msg):
        if msg.command == "save" and len(cameras[0].frames) == 3 and not killed.exists():
            shutil.copytree(live, killed, ignore=shutil.ignore_patterns("catalog", "locks"))

    lab, live, killed = new_lab(), tmp_path / "live", tmp_path / "killed"
    cameras = [DatumCamera(lab.knobs, tmp_path), stream_camera(lab.knobs, tmp_path)]
    RE.msg_hook = lambda msg: lab.diode.triggers and what_a_kill_leaves(msg)
    with open_store(live) as store:
        (uid,) = RE(focal([lab.diode, *cameras], lab.knobs, **BRIEF), store)
    with open_store(killed) as store:
        data = store.catalog[uid]["primary"].read()
        assert data["cam_image"].values[:, 0, 0].tolist() == cameras[0].frames[:2]
        assert data["blob"].values.sum(axis=(1, 2, 3)).tolist() == data["blob-sum"].values.tolist()
        assert len(data["blob"]) == 2
