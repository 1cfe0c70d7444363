import numpy as np
import pytest

from focal_orch.store._folder import Folder
from focal_orch.store._journal import frame
from focal_orch.store._listing import find_run, list_runs

STARTS = [
    {"uid": "abc-1", "time": 10.0, "scan_id": 1, "plan_name": "count", "grid": np.arange(2)},
    {"uid": "abd-2", "time": 20.0, "scan_id": 7, "plan_name": "focal", "sample": {"name": "BBO"}},
    {"uid": "5551-3", "time": 30.0, "scan_id": 1, "plan_name": "focal"},
]


@pytest.fixture
def folder(tmp_path):
    folder = Folder(tmp_path, create=True)
    for start in STARTS:
        folder.journal(start["uid"]).write_bytes(frame("start", start))
    return folder


@pytest.mark.parametrize(
    ("filters", "times"),
    [
        ({}, [10, 20, 30]),
        ({"since": 20, "until": 30}, [20]),
        ({"plan_name": "focal"}, [20, 30]),
        ({"metadata": {"sample.name": "BBO"}}, [20]),
        ({"metadata": {"grid": [0, 1]}}, [10]),
        ({"metadata": {"sample": None}}, []),
    ],
)
def test_filters(folder, filters, times):
    assert [run.start["time"] for run in list_runs(folder.path, **filters)] == times


def test_only_runs_without_a_writer_are_interrupted(folder):
    with folder.lock("abd-2"):
        stops = [run.stop and run.stop["interrupted"] for run in list_runs(folder.path)]
    assert stops == [True, None, True]


@pytest.mark.parametrize(
    ("name", "uid"),
    [
        (None, "5551-3"),
        (-3, "abc-1"),
        ("7", "abd-2"),
        (1, "5551-3"),
        ("abc", "abc-1"),
        ("5551", "5551-3"),
    ],
)
def test_finding(folder, name, uid):
    assert find_run(folder.path, name) == uid


@pytest.mark.parametrize(
    ("name", "message"),
    [("ab", "2 runs"), ("x", "no run"), (5, "no run"), (-4, "no run"), ("", "no run")],
)
def test_not_finding(folder, name, message):
    with pytest.raises(LookupError, match=message):
        find_run(folder.path, name)


def test_stray_and_damaged_files_hide_no_other_run(folder, caplog):
    for name in ("abc-1 (copy)", "abc-1-copy", "._abc-1"):
        (folder.journals / f"{name}.journal").write_bytes(frame("start", STARTS[0]))
    folder.journal("abd-2").write_bytes(b"damage" + frame("stop", {}))
    assert [run.start["uid"] for run in list_runs(folder.path)] == ["abc-1", "5551-3"]
    assert "abd-2.journal has lost its start" in caplog.text


def test_listing_makes_no_store(tmp_path):
    with pytest.raises(FileNotFoundError, match="no store"):
        list_runs(tmp_path / "typo")
    assert not list(tmp_path.iterdir())
