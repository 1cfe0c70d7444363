from bluesky import RunEngine
from bluesky.plans import count

from focal_orch.lab import open_lab


def test_a_lab_follows_the_environment_and_leaves_the_run_engine_usable(tmp_path, monkeypatch):
    monkeypatch.setenv("FOCAL_BENCH", "ellipse")
    monkeypatch.setenv("FOCAL_STORE", str(tmp_path / "runs"))
    RE = RunEngine({"scan_id": 40}, context_managers=[])
    with open_lab(n=3, RE=RE) as lab:
        assert lab.RE is RE and lab.bench.controls.limits == (-5, 5)
        assert len(lab.bench.controls.read()["slm"]["value"]) == 3
        (uid,) = RE(count(lab.bench.detectors))
        assert lab.store.catalog[uid].start["scan_id"] == 1
    RE(count(lab.bench.detectors))
    assert [path.stem for path in (tmp_path / "runs" / "journal").iterdir()] == [uid]
