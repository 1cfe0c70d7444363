import shutil
import sqlite3
from contextlib import closing

import pytest
from adbc_driver_sqlite.dbapi import connect

from focal_orch.store import open_store
from focal_orch.store._listing import list_runs
from focal_orch.store._publication import Publication


def holdings(folder):
    """The files that bear a run's name, and the rows of the catalog and of its tables."""
    found = {"files": set(folder.rglob("*-*-*-*-*"))}
    with closing(sqlite3.connect(folder / "catalog" / "catalog.db")) as catalog:
        for name in "nodes", "data_sources", "assets":
            (found[name],) = catalog.execute(f"SELECT count(*) FROM {name}").fetchone()
    # Python's own SQLite must not open this file while Tiled's has it open.
    with connect(str(folder / "catalog" / "tables.db")) as database, database.cursor() as tables:
        tables.execute("SELECT name FROM sqlite_master WHERE name GLOB 'table_*'")
        found["rows"] = 0
        for (name,) in tables.fetchall():
            tables.execute(f"SELECT count(*) FROM {name}")
            found["rows"] += tables.fetchone()[0]
    return found


def resuming(uid):
    return {"focal": {"format": 3, "resumes": uid}}


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_run_goes_whole_and_no_other_is_copied_again(
    shared_store, begin, count_shots, monkeypatch, by_hand
):
    kept, folder = begin(shared_store).shots(range(2)).stop(), shared_store._folder
    before = holdings(folder.path)
    uid = begin(shared_store).shots(range(3)).stop()
    assert all(value != before[key] for key, value in holdings(folder.path).items())
    monkeypatch.delattr(Publication, "advance")
    folder.journal(uid).unlink() if by_hand else shared_store.delete(uid[:8])
    assert shared_store.catalog[-1].start["uid"] == kept
    assert holdings(folder.path) == before
    assert count_shots(shared_store.catalog[kept]) == 2


def test_a_deleted_scan_id_is_not_given_again(shared_store, begin):
    begin(shared_store, scan_id=700).stop()
    shared_store.delete(700)
    assert shared_store.next_scan_id() == 701


def test_what_may_not_go_keeps_all_the_others(shared_store, begin):
    alone, first = (begin(shared_store, scan_id=5).stop() for _ in range(2))
    second = begin(shared_store, **resuming(first)).stop()
    third = begin(shared_store, **resuming(second))
    for name, refusal in [
        (first, f"add {second[:8]} {third.uid[:8]}$"),
        (third.uid, "still being written"),
        (5, "Several runs have scan id 5"),
        (first[:4], "5 characters|runs have a uid"),
        (None, "no run"),
    ]:
        with pytest.raises((ValueError, LookupError), match=refusal):
            shared_store.delete(alone, name)
    shared_store.delete()
    assert list(shared_store.catalog)[-4:] == [alone, first, second, third.stop()]
    shared_store.delete(first, third.uid, second)
    assert list(shared_store.catalog)[-1] == alone


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        "focal_orch.store._deletion:sync",
        "tiled.client.container:Container.delete_contents",
        "tiled.catalog.adapter:delete_physical_asset",
    ],
)
def test_a_delete_that_is_killed_is_finished_at_the_next_opening(
    tmp_path, python, begin, count_shots, caplog, step
):
    with open_store(tmp_path) as store:
        first = begin(store).shots(range(2)).stop()
        before = holdings(tmp_path)
        uid = begin(store).shots(range(3)).stop()
    script = """
        import os, pkgutil
        module, _, path = sys.argv[3].partition(":")
        owner, _, name = path.rpartition(".")
        setattr(pkgutil.resolve_name(f"{module}:{owner}"), name, lambda *_, **__: os._exit(9))
        open_store(sys.argv[1]).delete(sys.argv[2])
    """
    assert python(script, tmp_path, uid, step).wait(120) == 9
    (tmp_path / "locks" / f"{uid}.lock").unlink(missing_ok=True)
    with open_store(tmp_path) as store:
        assert [(key, count_shots(run)) for key, run in store.catalog.items()] == [(first, 2)]
    assert holdings(tmp_path) == before
    assert not caplog.records


@pytest.mark.slow
def test_deleting_during_a_rebuild_with_another_store_open(tmp_path, begin, count_shots, caplog):
    with open_store(tmp_path) as store:
        gone, kept = (begin(store).shots(range(n)).stop() for n in (2, 3))
    shutil.rmtree(tmp_path / "catalog")
    with open_store(tmp_path) as other:
        assert len(other.catalog) == 2
        with open_store(tmp_path) as store:
            store.delete(gone)
        assert [(key, count_shots(run)) for key, run in other.catalog.items()] == [(kept, 3)]
    assert [run.start["uid"] for run in list_runs(tmp_path)] == [kept]
    assert not caplog.records


@pytest.mark.slow
def test_only_a_journal_that_is_known_to_be_gone_takes_its_run_along(tmp_path, begin, count_shots):
    with open_store(tmp_path) as store:
        uid = begin(store).shots(range(2)).stop()
        store.catalog.create_container("another-writers")
    (tmp_path / "journal").rename(tmp_path / "unmounted")
    with open_store(tmp_path) as store:
        assert count_shots(store.catalog[uid]) == 2
        (tmp_path / "journal").mkdir()
        assert list(store.catalog) == ["another-writers"]
