import shutil
import threading

import pytest
from databroker import Broker
from databroker.queries import Key

from focal_orch.store import _rebuild, open_store
from focal_orch.store._publication import Publication


@pytest.fixture
def uids(tmp_path, begin):
    """Of runs with 1, 2 and 3 shots, in a store that has lost its catalog."""
    with open_store(tmp_path) as store:
        taken = [begin(store, scan_id=n).shots(range(n)).stop() for n in (1, 2, 3)]
    shutil.rmtree(tmp_path / "catalog")
    return taken


@pytest.fixture
def never_idle(monkeypatch):
    monkeypatch.setattr(_rebuild, "_IDLE_SECONDS", 1e6)


def complete(folder):
    return {path.name for path in (folder / "catalog" / "complete").glob("*")}


def test_a_rebuild_holds_up_neither_a_new_run_nor_reading_an_old_one(
    tmp_path, uids, never_idle, begin, count_shots, capsys, caplog
):
    with open_store(tmp_path) as store:
        new = begin(store).shots(range(5)).stop()
        assert list(store.catalog.search(Key("stop.exit_status") == "success")) == [*uids, new]
        assert complete(tmp_path) == {new}
        assert count_shots(store.catalog[2]) == 2
    assert complete(tmp_path) == {new, uids[1]}
    assert "2 of 3 runs are left" in capsys.readouterr().err

    open_store(tmp_path).close()
    assert complete(tmp_path) == {*uids, new}
    shown = capsys.readouterr()
    assert "1 of 2 runs" in shown.err and "2 of 2 runs" in shown.err
    assert not shown.out and not caplog.records


@pytest.mark.slow
def test_every_way_to_read_a_run_brings_its_shots(tmp_path, uids, never_idle):
    with open_store(tmp_path) as store:
        assert list(store.catalog[1]) == ["primary"]
        assert Broker(store.catalog)[2].table()["number"].tolist() == [0, 1]
        assert store.catalog.v2[3]["primary"]["data"]["number"].read().tolist() == [0, 1, 2]


@pytest.mark.slow
def test_a_rebuild_goes_on_unasked_but_not_during_a_run(tmp_path, uids, begin, monkeypatch):
    done, stops, finish = threading.Event(), [], Publication.finish

    def watched(self, stop):
        finish(self, stop)
        stops.append(stop["run_start"])
        if len(stops) == 4:
            done.set()

    monkeypatch.setattr(Publication, "finish", watched)
    with open_store(tmp_path) as store:
        run = begin(store).shots(range(2))
        assert len(store.catalog) == 4
        done.wait(3 * _rebuild._IDLE_SECONDS)
        run.stop()
        assert done.wait(120)
    assert stops == [run.uid, *reversed(uids)]


@pytest.mark.slow
def test_a_run_that_cannot_be_copied_is_not_read_as_empty(
    tmp_path, uids, never_idle, count_shots, monkeypatch, caplog
):
    def refuse(*_, **__):
        raise OSError("no room")

    with monkeypatch.context() as patch, open_store(tmp_path) as store:
        patch.setattr(Publication, "advance", refuse)
        with pytest.raises(OSError, match="no room"):
            store.catalog[3]["primary"]
        assert [name for name, _ in store.catalog[3].documents()].count("event") == 3
    assert len(caplog.records) == 3
    with open_store(tmp_path) as store:
        assert count_shots(store.catalog[3]) == 3


@pytest.mark.slow
def test_two_processes_rebuild_at_once_and_one_is_never_closed(
    tmp_path, uids, python, begin, count_shots
):
    script = """
        store = open_store(sys.argv[1])
        print(len(store.catalog[1]["primary"].read()["number"]))
        input()
    """
    other = python(script, tmp_path)
    with open_store(tmp_path) as store:
        assert other.stdout.readline() == "1\n"
        begin(store).shots(range(4)).stop()
        print(file=other.stdin, flush=True)
        assert [count_shots(run) for run in store.catalog.values()] == [1, 2, 3, 4]
    assert other.wait(120) == 0


@pytest.mark.slow
def test_python_may_exit_while_a_run_is_being_copied(tmp_path, uids, python):
    script = """
        import atexit, logging, threading
        from focal_orch.store._publication import Publication
        logging.basicConfig(stream=sys.stdout)
        copying, advance = threading.Event(), Publication.advance
        Publication.advance = lambda *args, **how: copying.set() or advance(*args, **how)
        atexit.register(open_store(sys.argv[1]).close)  # as `open_lab` does
        copying.wait()
    """
    leaving = python(script, tmp_path)
    assert (leaving.wait(120), leaving.stdout.read()) == (0, "")
    assert uids[-1] in complete(tmp_path)
