import shutil
import time

import pytest
from bluesky import RunEngine
from bluesky.plans import count
from ophyd.sim import det

from focal_orch._runs import StoredRun
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, resume
from focal_orch.store import open_store
from focal_orch.store._folder import Folder
from focal_orch.store._journal import frame
from focal_orch.store._listing import find_run, list_runs


def put(folder, uid, when, scan_id):
    folder.journal(uid).write_bytes(frame("start", {"uid": uid, "time": when, "scan_id": scan_id}))


def order(folder):
    return "".join(run.start["uid"] for run in list_runs(folder.path))


@pytest.mark.parametrize(
    ("times", "scan_ids"),
    [
        pytest.param([50, 10, 20, 60], [1, 2, 3, 4], id="the clock is set back"),
        pytest.param([10, 20, 30, 40], [1, 2, 3, 1], id="the ids begin again"),
        pytest.param([10, 20, 30, 40], [41, 42, 1, 2], id="two series of ids"),
        pytest.param([10, 20, 40, 30], [1, 1, 2, 3], id="both"),
        pytest.param([10, 20, 30, 40], [1, 2, 3, None], id="no id"),
    ],
)
def test_runs_of_older_releases_go_by_their_ids_and_times(tmp_path, times, scan_ids):
    folder = Folder(tmp_path, create=True)
    for run in zip("dcba", times, scan_ids, strict=True):
        put(folder, *run)
    assert order(folder) == "dcba"


def test_runs_of_older_releases_among_listed_ones(tmp_path):
    folder = Folder(tmp_path, create=True)
    put(folder, "a", 50, 1)
    for uid, when in ("b", 30), ("c", 20):
        folder.list_last(uid)
        put(folder, uid, when, 1)
    put(folder, "d", 60, 1)
    put(folder, "z", 5, 1)  # copied in from another store
    assert order(folder) == "zabcd"
    with (tmp_path / "order").open("ab") as torn:
        torn.write(b"\n\xff\0")
    folder.list_last("e")
    put(folder, "e", 1, 1)
    assert order(folder) == "zabcde"


@pytest.mark.slow
def test_the_latest_run_is_the_one_taken_last_also_after_a_rebuild(tmp_path, monkeypatch):
    now, uids = time.time, []
    with open_store(tmp_path) as store:
        for hours in range(3):
            monkeypatch.setattr(time, "time", lambda hours=hours: now() - 3600 * hours)
            uids += RunEngine(context_managers=[])(count([det]), store)  # Each is scan 1.
    assert [find_run(tmp_path, name) for name in (-3, -2, None, 1)] == [*uids, uids[-1]]
    shutil.rmtree(tmp_path / "catalog")
    with open_store(tmp_path) as store:
        assert list(store.catalog) == uids


@pytest.mark.slow
def test_of_two_runs_that_go_on_from_one_the_later_is_the_one_taken_last(tmp_path, monkeypatch):
    RE, bench, now, first = RunEngine(context_managers=[]), simulated_bench("shg", 2), time.time, []
    devices = bench.detectors, bench.controls
    with open_store(tmp_path) as store:
        RE.subscribe(store)
        (uid,) = RE(focal(*devices, evaluations=5), lambda *document: first.append(document))
        RE(resume(first, *devices, evaluations=6))
        monkeypatch.setattr(time, "time", lambda: now() - 3600)
        (last,) = RE(resume(first, *devices, evaluations=7))
        assert StoredRun(store.catalog[uid]).latest().uid == last
