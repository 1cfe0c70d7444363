import json
import os
import shutil
import sqlite3
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count, scan
from bluesky.utils import RunEngineInterrupted
from databroker import Broker
from databroker.queries import Key, TimeRange
from ophyd.sim import NullStatus, SynAxis, SynGauss, SynSignalWithRegistry

from focal_orch.store import open_store


@pytest.fixture
def RE(shared_store):
    engine = RunEngine(context_managers=[])
    engine.subscribe(shared_store)
    engine.scan_id_source = shared_store.next_scan_id
    return engine


@pytest.fixture
def motor():
    return SynAxis(name="motor")


@pytest.fixture
def det(motor):
    return SynGauss("det", motor, "motor", center=0, Imax=1)


def test_databroker_queries(shared_store, RE, det, motor):
    catalog = shared_store.catalog  # Taken early: the end of a run must complete it.
    (first,) = RE(count([det], 2), sample="BBO")
    between = time.time()
    emitted = []
    (second,) = RE(scan([det], motor, -1, 1, 5), lambda *pair: emitted.append(pair), sample="KDP")

    assert catalog[-1].start["uid"] == second
    assert catalog[second[:8]].stop["exit_status"] == "success"
    assert catalog[catalog[first].start["scan_id"]].start["uid"] == first
    assert list(catalog.search(Key("sample") == "BBO")) == [first]
    assert list(catalog.search({"sample": "KDP", "plan_name": "scan"})) == [second]
    with pytest.raises(ValueError, match="only ask for equal"):
        catalog.search({"scan_id": {"$gt": 0}})
    assert list(catalog.search(TimeRange(since=between))) == [second]
    assert [header.uid for header in Broker(catalog)(sample="KDP")] == [second]
    header = Broker(catalog)[-1]
    assert header.table()["motor"].tolist() == [-1, -0.5, 0, 0.5, 1]
    assert header.config_data("det")["primary"][0]["det_Imax"] == 1
    assert len(list(header.events())) == 5
    stored = [(name, doc["uid"]) for name, doc in catalog[second].documents()]
    assert stored == [(name, doc["uid"]) for name, doc in emitted]
    # Neither Broker nor the old layout changes what later look-ups give.
    assert "data" in catalog.v2[second]["primary"]
    assert "motor" in catalog[second]["primary"]


def test_nested_runs(shared_store, RE, det, motor):
    @bpp.set_run_key_decorator("outer")
    @bpp.run_decorator()
    def outer():
        yield from bps.trigger_and_read([motor])
        yield from bpp.set_run_key_wrapper(count([det], 3), "inner")
        yield from bps.trigger_and_read([motor])

    tables = [Broker(shared_store.catalog)[uid].table() for uid in RE(outer())]
    assert [(len(table), "det" in table) for table in tables] == [(2, False), (3, True)]


def test_a_change_of_configuration(shared_store, RE, det):
    @bpp.run_decorator()
    def plan():
        yield from bps.trigger_and_read([det])
        yield from bps.configure(det, {"Imax": 2})
        yield from bps.trigger_and_read([det])

    header = Broker(shared_store.catalog)[RE(plan())[0]]
    assert [config["det_Imax"] for config in header.config_data("det")["primary"]] == [1, 2]
    assert header.table()["det"].tolist() == [1, 2]


def test_a_camera_that_writes_its_own_files(shared_store, RE, det, tmp_path):
    image = np.arange(6.0).reshape(2, 3)
    camera = SynSignalWithRegistry(lambda: image, name="camera", save_path=str(tmp_path))
    (uid,) = RE(count([camera, det], 2))
    run = shared_store.catalog[uid]
    np.testing.assert_array_equal(run["primary"]["camera"].read(), [image, image])
    assert len(Broker(shared_store.catalog)[uid].table()) == 2
    assert {"resource", "datum_page"} <= {name for name, _ in run.documents()}


def test_a_growing_run_is_up_to_date_in_its_own_process(shared_store, begin, count_shots):
    run = begin(shared_store).shots(range(3))
    assert count_shots(shared_store.catalog[run.uid]) == 3
    assert "stop" not in shared_store.catalog[run.uid].metadata
    run.shots(range(3, 5)).stop()
    assert count_shots(shared_store.catalog[run.uid]) == 5


@pytest.mark.slow
def test_the_catalog_follows_a_run_unasked(shared_store, begin, count_shots):
    catalog = shared_store.catalog
    run = begin(shared_store).shots(range(3))
    run.event("other", x=1.0)
    for _ in range(600):
        with suppress(KeyError):
            if catalog[run.uid]["primary"].read():
                break
        time.sleep(0.2)
    assert count_shots(catalog[run.uid]) == 3
    assert catalog[run.stop()]["other"].read()["x"].item() == 1


def test_a_busy_catalog_does_not_hold_up_shots(shared_store, begin, count_shots):
    with shared_store._folder.lock("catalog"):
        run = begin(shared_store).shots(range(2000))
    assert count_shots(shared_store.catalog[run.stop()]) == 2000


def test_an_idle_journal_is_synced_without_another_document(shared_store, begin, monkeypatch):
    synced = threading.Event()
    run = begin(shared_store)
    journal = shared_store._folder.journal(run.uid)
    size = journal.stat().st_size
    fsync = os.fsync

    def spy(descriptor):
        fsync(descriptor)
        status = os.fstat(descriptor)
        if os.path.samestat(status, journal.stat()) and status.st_size > size:
            synced.set()

    monkeypatch.setattr(os, "fsync", spy)
    run.shots([0])
    assert synced.wait(30)
    run.stop()


def test_a_run_cannot_be_stored_twice(shared_store, begin):
    run = begin(shared_store)
    run.stop()
    with pytest.raises(ValueError, match="already in the store"):
        shared_store("start", run.bundle.start_doc)


@pytest.mark.slow
def test_moving_and_copying(tmp_path, begin, count_shots, caplog):
    with open_store(tmp_path / "first") as store:
        uid = begin(store).shots(range(3)).stop()
    copy = shutil.copytree(tmp_path / "first", tmp_path / "données d'été 100%20 +;")
    moved = (tmp_path / "first").rename(tmp_path / "first again")
    with open_store(copy) as one, open_store(moved) as other:
        begin(one).shots(range(2)).stop()
        assert [count_shots(run) for run in one.catalog.values()] == [3, 2]
        assert list(other.catalog) == [uid]
        assert count_shots(other.catalog[uid]) == 3
    assert not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("name", ["50%25 {é} & [1]", "run #3?"])
def test_a_folder_of_any_name(tmp_path, begin, count_shots, caplog, monkeypatch, name):
    monkeypatch.setattr("focal_orch.store._files.user_cache_path", lambda *_, **__: tmp_path / "c")
    folder = tmp_path / "lab" / name.replace("?", "" if os.name == "nt" else "?")
    with open_store(folder) as store:
        uid = begin(store).shots(range(3)).stop()
    assert list(folder.parent.iterdir()) == [folder]
    assert (folder / "catalog" / "complete" / uid).exists()
    for place in folder, shutil.copytree(folder, tmp_path / "plain"):
        with open_store(place) as store:
            assert count_shots(store.catalog[uid]) == 3
    assert not caplog.records


@pytest.mark.slow
def test_an_awkward_name_where_no_link_can_be_made(
    tmp_path, begin, count_shots, caplog, monkeypatch
):
    (cache := tmp_path / "a file").touch()
    monkeypatch.setattr("focal_orch.store._files.user_cache_path", lambda *_, **__: cache)
    with open_store(tmp_path / "#3") as store:
        uid = begin(store).shots(range(3)).stop()
        assert count_shots(store.catalog[uid]) == 3
    assert "cannot be made a link" in caplog.text
    assert (tmp_path / "#3" / "journal" / f"{uid}.journal").exists()


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux")
def test_a_closed_store_keeps_no_file_open(tmp_path, begin, count_shots):
    """Windows would refuse to move or delete its folder."""
    with open_store(tmp_path) as store:
        assert count_shots(store.catalog[begin(store).shots(range(3)).stop()]) == 3
    files = [path.resolve() for path in Path("/proc/self/fd").iterdir()]
    assert not [path for path in files if path.is_relative_to(tmp_path)]


def test_a_table_signal_is_stored_whole(shared_store, RE):
    core = pytest.importorskip("ophyd_async.core")

    class Steps(core.Table):
        repeats: core.Array1D[np.int32]
        delay: core.Array1D[np.float64]

    class Sequencer(core.StandardReadable):
        def __init__(self):
            with self.add_children_as_readables(core.StandardReadableFormat.CONFIG_SIGNAL):
                self.loaded = core.soft_signal_rw(Steps, Steps(**columns))
            with self.add_children_as_readables():
                self.done = core.soft_signal_rw(Steps, Steps(**columns))
            super().__init__("sequencer")

    columns = {"repeats": [1, 2], "delay": [0.1, np.inf]}
    with core.init_devices():
        device = Sequencer()
    (uid,) = RE(count([device], 2))
    stream = shared_store.catalog[uid]["primary"]
    assert [json.loads(text) for text in stream.read()["sequencer-done"].values] == [columns] * 2
    assert stream.metadata["configuration"]["sequencer"]["data"]["sequencer-loaded"] == columns
    header = Broker(shared_store.catalog)[uid]
    assert [event["data"]["sequencer-done"] for event in header.events()] == [columns] * 2
    assert len(header.table()) == 2


def edited(statement):
    def damage(catalog):
        with closing(sqlite3.connect(catalog / "catalog.db")) as database, database:
            database.execute(statement)

    return damage


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        shutil.rmtree,
        lambda path: (path / "tables.db").write_text("junk" * 999),
        edited("UPDATE alembic_version SET version_num = 'future'"),
        edited("DELETE FROM alembic_version"),
    ],
)
def test_the_catalog_is_rebuilt_from_the_journals(tmp_path, begin, count_shots, damage):
    with open_store(tmp_path) as store:
        begin(store).shots(range(3)).stop()
        begin(store).stop()
        order = list(store.catalog)
    damage(tmp_path / "catalog")
    with open_store(tmp_path) as store:
        assert list(store.catalog) == order
        assert count_shots(store.catalog[order[0]]) == 3


@pytest.mark.slow
def test_a_second_store_leaves_a_live_run_alone(tmp_path, begin, count_shots):
    with open_store(tmp_path) as writer:
        run = begin(writer, scan_id=writer.next_scan_id()).shots(range(3))
        assert run.uid in writer.catalog
        with open_store(tmp_path) as other:
            assert "stop" not in other.catalog[run.uid].metadata
            assert other.next_scan_id() == 2
        run.shots([3])
    with pytest.raises(ValueError, match="closed"):
        writer.catalog  # noqa: B018
    with open_store(tmp_path) as store:
        stored = store.catalog[run.uid]
        assert stored.stop["interrupted"]
        assert count_shots(stored) == 4
    with pytest.raises(ValueError, match="closed"):
        stored["primary"].read()


@pytest.mark.slow
def test_stores_that_were_left_subscribed(tmp_path, det, caplog, monkeypatch):
    monkeypatch.setattr("focal_orch.store._store._open_stores", {})
    RE = RunEngine(context_managers=[])
    with open_store(tmp_path) as first, open_store(tmp_path) as second:
        RE.subscribe(first)
        RE.subscribe(second)
        RE(count([det], 2))
    assert not caplog.records
    with pytest.raises(ValueError, match="store is closed"):
        RE(count([det]))
    with open_store(tmp_path) as third:
        with pytest.raises(ValueError, match="store is closed"):
            RE(count([det]))  # Nothing would store it.
        RE.subscribe(third)
        RE(count([det], 3))
        assert [len(header.table()) for header in Broker(third.catalog)[[-2, -1]]] == [2, 3]
    assert "still subscribed" in caplog.text


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "focal-store.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="format 2, from a newer"):
        open_store(tmp_path)
    assert len(list(tmp_path.iterdir())) == 1


def test_places_that_are_no_store(tmp_path):
    with pytest.raises(FileNotFoundError, match="no store at"):
        open_store(tmp_path / "typo", create=False)
    with pytest.raises(ValueError, match="http"):
        open_store("ftp://127.0.0.1/runs")
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="is a file"):
        open_store(tmp_path / "file")
    (tmp_path / "catalog").mkdir()
    with pytest.raises(FileExistsError, match="not a store"):
        open_store(tmp_path)


@pytest.mark.parametrize("published", [False, True])
def test_a_collect_that_is_rewound_is_stored_once(shared_store, RE, published):
    class Flyer:
        name, parent, fired = "flyer", None, 0

        def kickoff(self):
            self.fired += 1
            return NullStatus()

        def complete(self):
            return NullStatus()

        def describe_collect(self):
            return {"y": {"source": "test", "shape": [], "dtype": "number"}}

        def collect_pages(self):
            for _ in range(2):
                yield {"data": {"y": [self.fired] * 3}, "timestamps": {"y": [0.0] * 3}}

    def bursts(flyer):
        yield from bps.declare_stream(flyer, name="primary", collect=True)
        for burst in range(3):
            yield from bps.checkpoint()
            yield from bps.kickoff(flyer, wait=True)
            yield from bps.collect(flyer, name="primary")
            if burst == 1:
                yield from bps.pause()

    with pytest.raises(RunEngineInterrupted):
        RE(bpp.run_wrapper(bursts(Flyer())))
    if published:
        assert shared_store.catalog[-1]["primary"].read().sizes["time"] == 12
    (uid,) = RE.resume()
    rows = shared_store.catalog[uid]["primary"].read()
    assert rows["y"].values.tolist() == [1] * 6 + [3] * 6 + [4] * 6
    assert shared_store.catalog[uid].stop["num_events"] == {"primary": 18}
