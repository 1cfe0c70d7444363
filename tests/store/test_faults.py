"""Faults that need a second process: kills, a full disk, and sharing a folder."""

import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from databroker import Broker

from focal_orch.store import open_store
from focal_orch.store._listing import list_runs
from seeds import SEED

pytestmark = pytest.mark.slow

# Reports each shot once it is emitted, and keeps the catalog busy so that kills land mid-write.
ENDLESS = """
    import threading
    store = open_store(sys.argv[1])
    run = Run(store)
    print(run.uid)

    def publish():
        while True:
            store.catalog

    threading.Thread(target=publish, daemon=True).start()
    for number in range(10**6):
        run.shots([number])
        print(number)
        time.sleep(0.005)
"""


def test_kill_at_any_moment(tmp_path, python, count_shots):
    emitted = {}
    for delay in (0, *np.random.default_rng(SEED).uniform(0.05, 1.5, 3)):
        writer = python(ENDLESS, tmp_path)
        uid = writer.stdout.readline().strip()
        writer.stdout.readline()
        time.sleep(delay)
        writer.kill()
        emitted[uid] = 1 + len(writer.stdout.readlines())
        writer.wait()
    with open_store(tmp_path) as store:
        assert list(store.catalog) == list(emitted)
        for uid, run in store.catalog.items():
            assert (run.stop["exit_status"], run.stop["interrupted"]) == ("abort", True)
            assert count_shots(run) == run.stop["num_events"]["primary"]
            # The kill may fall between storing a shot and reporting it.
            assert count_shots(run) - emitted[uid] in (0, 1)


def test_kill_during_the_repair(tmp_path, python, begin, count_shots):
    with open_store(tmp_path) as store:
        uid = begin(store).shots(range(50_000)).stop()
    shutil.rmtree(tmp_path / "catalog")
    repairer = python("open_store(sys.argv[1]).close()", tmp_path)
    while repairer.poll() is None and not (tmp_path / "catalog/arrays" / uid).exists():
        time.sleep(0.01)
    repairer.kill()
    repairer.wait()
    assert not (tmp_path / "catalog/complete" / uid).exists()
    with open_store(tmp_path) as store:
        assert count_shots(store.catalog[uid]) == 50_000
        assert store.catalog[uid].stop["exit_status"] == "success"


def test_querying_while_another_process_writes(tmp_path, python, count_shots):
    writer = python(ENDLESS, tmp_path)
    uid = writer.stdout.readline().strip()
    with open_store(tmp_path) as store:
        while not (uid in store.catalog and "primary" in store.catalog[uid].base):
            time.sleep(0.05)
        while not store.catalog[uid]["primary"].read():
            time.sleep(0.05)
        counts = []
        for _ in range(12):
            counts += [count_shots(store.catalog[uid]), len(Broker(store.catalog)[uid].table())]
        assert counts == sorted(counts)
        assert counts[0] < counts[-1]
        assert "stop" not in store.catalog[uid].metadata
        assert list_runs(tmp_path)[0].stop is None

        writer.kill()
        writer.wait()
        assert store.catalog[uid].stop["interrupted"]


def test_two_writers_in_a_new_store(tmp_path, python, count_shots):
    script = """
        import tiled.server.app, focal_orch.store._embedded
        print("ready")
        input()
        store = open_store(sys.argv[1])  # Never closed, as at an interactive prompt.
        for _ in range(3):
            Run(store, scan_id=store.next_scan_id()).shots(range(500)).stop()
    """
    writers = [python(script, tmp_path / "runs") for _ in range(2)]
    assert [writer.stdout.readline() for writer in writers] == ["ready\n"] * 2
    for writer in writers:
        print(file=writer.stdin, flush=True)
    assert [writer.wait(300) for writer in writers] == [0, 0]
    assert len(list((tmp_path / "runs/catalog/complete").iterdir())) == 6
    with open_store(tmp_path / "runs") as store:
        runs = list(store.catalog.values())
        assert sorted(run.start["scan_id"] for run in runs) == [1, 2, 3, 4, 5, 6]
        assert [count_shots(run) for run in runs] == [500] * 6


def test_a_store_that_is_open_twice_still_shows_its_rows_to_others(tmp_path, python, begin):
    script = """
        with open_store(sys.argv[1]) as store:
            print([len(run["primary"].read()["number"]) for run in store.catalog.values()])
    """
    with open_store(tmp_path) as first:
        begin(first).shots(range(2)).stop()
        with open_store(tmp_path) as second:
            begin(second).shots(range(3)).stop()
            assert python(script, tmp_path).stdout.read() == "[2, 3]\n"


FILL = """
    import numpy as np
    from bluesky import RunEngine
    from bluesky.plans import count
    from ophyd.sim import SynSignal

    rng = np.random.default_rng(0)
    camera = SynSignal(lambda: rng.random(4000), name="camera")
    emitted = []
    RE = RunEngine()
    RE.subscribe(lambda name, doc: emitted.append(doc["data"]["camera"]), "event")

    def fill(store):
        RE.subscribe(store)
        try:
            RE(count([camera], 2000))
        except OSError as error:
            print(error)

    def report():
        with open_store(sys.argv[1]) as store:
            run = store.catalog[-1]
            stored = run["primary"].read()["camera"].values
            assert len(stored) > 50 and np.array_equal(stored, emitted[: len(stored)])
            print(run.stop["exit_status"], "lost", len(emitted) - len(stored))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of a file")
def test_a_journal_that_cannot_grow(tmp_path, python):
    script = """
    import resource
    unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
    with open_store(sys.argv[1]) as store:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4_000_000, unlimited[1]))
        fill(store)
    resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
    report()
    """
    message, outcome = python(FILL + script, tmp_path).stdout.readlines()
    assert "The disk is full" in message
    assert outcome == "abort lost 1\n"


def with_own_mount(command, *paths):
    """A prefix that runs a program with a mount that only it sees."""
    prefix = ["unshare", "-rm", "sh", "-c", f'{command} && shift && exec "$@"', "sh", *paths]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("this system does not let a user mount a filesystem")
    return prefix


def test_a_full_disk_stops_the_run_and_still_opens(tmp_path, python):
    script = """
    import os
    with open_store(sys.argv[1]) as store:
        fill(store)
    with open(sys.argv[1] + "/junk", "wb", buffering=0) as junk:
        try:
            while True:
                junk.write(os.urandom(4096))
        except OSError:
            pass
    report()
    """
    tiny = with_own_mount('mount -t tmpfs -o size=12m tiny "$1"', tmp_path)
    message, outcome = python(FILL + script, tmp_path, under=tiny).stdout.readlines()
    assert "The disk is full" in message
    assert outcome == "fail lost 0\n"


def test_a_read_only_store(tmp_path, python, begin):
    with open_store(tmp_path) as store:
        uid = begin(store).shots(range(3)).uid
    # As a killed writer leaves it: no stop document, and a lock that nobody holds.
    journal = tmp_path / "journal" / f"{uid}.journal"
    journal.write_bytes(journal.read_bytes()[:-1])
    (tmp_path / "locks" / f"{uid}.lock").touch()
    script = """
        with open_store(sys.argv[1]) as store:
            print(store.catalog[-1]["primary"].read()["number"].values.tolist())
    """
    read_only = with_own_mount('mount --bind -o ro "$1" "$1"', tmp_path)
    assert python(script, tmp_path, under=read_only).stdout.read() == "[0, 1, 2]\n"


def test_a_read_only_catalog_is_used_and_only_what_it_lacks_is_copied(tmp_path, python, begin):
    with open_store(tmp_path) as store:
        whole, lacking, deleted = (begin(store).shots(range(n)).stop() for n in (2, 3, 4))
    (tmp_path / "catalog" / "complete" / lacking).unlink()
    (tmp_path / "journal" / f"{deleted}.journal").unlink()
    script = """
        import json, logging
        from focal_orch.store._publication import Publication
        logging.basicConfig(stream=sys.stdout)  # A warning would spoil the JSON.
        copied, finish = [], Publication.finish
        Publication.finish = lambda *both: copied.append(both[1]["run_start"]) or finish(*both)
        with open_store(sys.argv[1]) as store:
            masks = {uid: run["primary"].read()["mask"] for uid, run in store.catalog.items()}
        numbers = {uid: (7 * mask[:, 0]).values.tolist() for uid, mask in masks.items()}
        print(json.dumps([copied, numbers]))
    """
    read_only = with_own_mount('mount --bind -o ro "$1" "$1"', tmp_path)
    copied, masks = json.load(python(script, tmp_path, under=read_only).stdout)
    assert (copied, masks) == ([lacking], {whole: [0, 1], lacking: [0, 1, 2]})


def test_a_read_only_view_of_a_store_that_is_being_written(tmp_path, python, begin):
    script = """
        with open_store(sys.argv[1]) as store:
            runs = store.catalog.values()
            print([(len(run["primary"].read()["mask"]), "stop" in run.metadata) for run in runs])
    """
    with open_store(tmp_path) as store:
        begin(store).shots(range(2)).stop()
        assert begin(store).shots(range(3)).uid in store.catalog
        read_only = with_own_mount('mount --bind -o ro "$1" "$1"', tmp_path)
        seen = python(script, tmp_path, under=read_only).stdout.read()
    assert seen == "[(2, True), (3, False)]\n"


def test_commands_that_write_refuse_a_read_only_store_before_loading_bluesky(
    tmp_path, python, begin
):
    with open_store(tmp_path) as store:
        begin(store, scan_id=1).stop()
    script = """
        from focal_orch.cli import main
        sys.stderr = sys.stdout
        for line in "run shg", "resume", "lock", "delete 1 --yes":
            assert main([*line.split(), "--store", sys.argv[1]]) == 1
        assert main(["run", "shg", "--store", sys.argv[1] + "/new/runs"]) == 1
        print({"bluesky", "tiled"} & set(sys.modules))
    """
    read_only = with_own_mount('mount --bind -o ro "$1" "$1"', tmp_path)
    *refusals, loaded = python(script, tmp_path, under=read_only).stdout.readlines()
    assert [f"{tmp_path} is read-only" in line for line in refusals] == [True] * 5
    assert loaded == "set()\n"
