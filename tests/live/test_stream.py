import asyncio
import contextlib
import io
import pickle
import threading
import time

import msgpack
import numpy as np
import pytest
import zmq
from bluesky import RunEngine
from bluesky.callbacks.zmq import RemoteDispatcher
from event_model import compose_run
from hypothesis import given
from hypothesis import strategies as st

from focal_orch.devices import simulated_bench
from focal_orch.live import Broadcast, Progress, Watcher, _backlog, serialize
from focal_orch.live._ledger import decode
from focal_orch.live._network import new_keys
from focal_orch.plans import focal


def uids(documents):
    return [doc["uid"] for _, doc in documents]


def send(callback, documents):
    for name, doc in documents:
        callback(name, doc)


def bulky_run(events, size=2000):
    run = compose_run()
    key = {"source": "test", "dtype": "string", "shape": []}
    stream = run.compose_descriptor(name="primary", data_keys={"x": key})
    shot = stream.compose_event(data={"x": "." * size}, timestamps={"x": 0})
    shots = [shot | {"uid": str(i), "seq_num": i + 1} for i in range(events)]
    stop = run.compose_stop() | {"num_events": {"primary": events}}
    head = [("start", run.start_doc), ("descriptor", stream.descriptor_doc)]
    return [*head, *(("event", shot) for shot in shots), ("stop", stop)]


def until(polled, done, timeout=60):
    """The documents that come until `done` is true of them."""
    found, deadline = [], time.monotonic() + timeout
    for document in polled:
        found.append(document) if document else time.sleep(0.002)
        if done(found):
            return found
        assert time.monotonic() < deadline, f"still waiting after {len(found)} documents"


def stopped(found):
    return bool(found) and found[-1][0] == "stop"


@contextlib.contextmanager
def plain_proxy(address, watcher):
    """A bare outgoing socket, once the watcher is known to listen to it."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 0
        socket.bind(f"tcp://{address}")
        with contextlib.closing(watcher.poll()) as polled:
            until(polled, lambda _: socket.poll(0))
            yield socket, polled


def message(name, doc):
    return b" ".join([b"", name.encode(), serialize(doc)])


def test_a_late_watcher_gets_the_latest_run_whole_and_in_order(address, documents):
    async def follow(broadcast):
        found = []
        async for name, doc in watcher:
            if not found:
                send(broadcast, documents[400:])
            found.append((name, doc))
            if name == "stop":
                return found

    watcher = Watcher(address)
    with Broadcast(address) as broadcast:
        send(broadcast, bulky_run(3) + documents[:400])
        found = asyncio.run(asyncio.wait_for(follow(broadcast), 60))
    assert uids(found) == uids(documents)
    for (_, got), (_, sent) in zip(found, documents, strict=True):
        np.testing.assert_equal(got.get("data"), sent.get("data"))
    assert (watcher.missed, watcher.malformed) == (0, 0)


def test_a_watcher_outlives_one_broadcast_and_follows_the_next(address):
    with contextlib.closing(Watcher(address).poll()) as polled:
        assert next(polled) is None
        for run in bulky_run(5), bulky_run(7):
            with Broadcast(address) as broadcast:
                send(broadcast, run)
                assert uids(until(polled, stopped)) == uids(run)


@pytest.mark.parametrize("kept", [True, False])
def test_a_stalled_watcher_holds_nothing_up(address, kept, monkeypatch, caplog):
    monkeypatch.setattr("focal_orch.live._broadcast._QUEUE", 10)
    if not kept:
        monkeypatch.setattr(_backlog, "_LIMIT", 0)
    run, watcher = bulky_run(4000, size=10_000), Watcher(address)
    with Broadcast(address) as broadcast, contextlib.closing(watcher.poll()) as polled:
        send(broadcast, run[:2])
        found = until(polled, lambda found: len(found) == 2)
        send(broadcast, run[2:])  # far more than every queue on the way holds
        found += until(polled, stopped)
    if kept:
        assert uids(found) == uids(run)
    else:
        assert len(found) < len(run) and "Missed" in caplog.text
    assert watcher.missed == len(run) - len(found)


def test_it_says_when_the_broadcast_goes_away_in_mid_run(address, caplog):
    run, watcher = bulky_run(5), Watcher(address)
    with contextlib.closing(watcher.poll()) as polled:
        with Broadcast(address) as broadcast:
            send(broadcast, run[:4])
            until(polled, lambda found: len(found) == 4)
        until(polled, lambda _: watcher.incomplete)
    assert watcher.incomplete == {run[0][1]["uid"]}
    assert "went away" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("sent", [5, 8], ids=["going on", "ended"])
def test_a_run_is_whole_again_once_its_broadcast_is_back_in_reach(address, sent):
    run, watcher = bulky_run(5), Watcher(address)
    with Broadcast(address) as broadcast, contextlib.closing(watcher.poll()) as polled:
        send(broadcast, run[:4])
        until(polled, lambda found: len(found) == 4)
        watcher._lose({run[0][1]["uid"]})  # as a break in the network has it
        send(broadcast, run[4:sent])
        until(polled, lambda found: len(found) == sent - 4 and not watcher.incomplete)
    assert watcher.missed == 0


def test_on_a_plain_proxy_gaps_and_a_missed_beginning_are_counted(address, caplog):
    earlier, run, watcher = bulky_run(4), bulky_run(10), Watcher(address, catch_up=False)
    sent = run[:4] + run[7:10] + run[-1:]
    with plain_proxy(address, watcher) as (socket, polled):
        for document in earlier[3:] + sent:
            socket.send(message(*document))
        assert uids(until(polled, stopped)) == uids(sent)
    assert watcher.missed == 3 + 5
    assert "beginning" in caplog.text


def test_a_point_taken_again_is_news_and_a_repeat_is_not(address):
    *run, stop = bulky_run(2)
    again = ("event", run[-1][1] | {"uid": "again", "time": time.time() + 1})
    with plain_proxy(address, Watcher(address, catch_up=False)) as (socket, polled):
        for document in [*run, *run, again, again, stop]:
            socket.send(message(*document))
        assert uids(until(polled, stopped)) == uids([*run, again, stop])


def test_malformed_messages_are_skipped(address, caplog):
    run, watcher = bulky_run(2), Watcher(address, catch_up=False)
    junk = [
        b"",
        b"\xff \xff \xff",
        b" start " + pickle.dumps(run[0][1]),
        b" event " + msgpack.packb([1]),
        message("nonsense", {}),
        message("stop", {"run_start": 3}),
        message("event", run[2][1] | {"seq_num": "one"}),
        message(*run[1])[:-5],
    ]
    with plain_proxy(address, watcher) as (socket, polled):
        for data in [message(*run[0]), *junk, *(message(*document) for document in run[1:])]:
            socket.send(data)
        assert uids(until(polled, stopped)) == uids(run)
    assert watcher.malformed == len(junk)
    assert len(caplog.records) == 1


@given(st.sampled_from([b"start", b"event", b"event_page", b"stop"]), st.binary())
def test_any_bytes_are_refused_in_one_way(name, payload):
    with pytest.raises(ValueError, match="not a Bluesky document"):
        decode(b" " + name + b" " + payload)


def test_blueskys_own_dispatcher_can_listen(address, documents):
    found, dispatcher = [], RemoteDispatcher(address, deserializer=msgpack.unpackb, strict=True)
    dispatcher.subscribe(lambda name, doc: found.append((name, doc)))

    def listen():
        with contextlib.suppress(asyncio.CancelledError):
            dispatcher.start()

    thread = threading.Thread(target=listen, daemon=True)
    with Broadcast(address) as broadcast:
        thread.start()
        until(iter(lambda: send(broadcast, bulky_run(0)), 0), lambda _: found)
        send(broadcast, documents)
    until(iter(lambda: None, 0), lambda _: found[-1][1]["uid"] == documents[-1][1]["uid"])
    dispatcher.stop()
    thread.join()
    assert uids(found[-len(documents) :]) == uids(documents)


def test_what_msgpack_lacks_is_sent_plainly_and_the_rest_as_text():
    doc = {"array": np.eye(2), "seed": 2**100, "tags": {"a"}, "z": 1j}
    expected = {"array": [[1, 0], [0, 1]], "seed": str(2**100), "tags": ["a"], "z": "1j"}
    assert msgpack.unpackb(serialize(doc)) == expected
    odd = {"uid": "a", "thing": slice(2), "table": np.ones(2, [("x", "f8")])}
    expected = {"uid": "a", "thing": "slice(None, 2, None)", "table": {"x": [1, 1]}}
    assert msgpack.unpackb(serialize(odd)) == expected


def test_finished_runs_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(_backlog, "_CARRY_OVER", 1000)
    with contextlib.closing(_backlog.Backlog()) as backlog:
        place = backlog.answer(b"")[0]
        for run in bulky_run(3), (last := bulky_run(2)):
            send(lambda name, doc: backlog.add(name, doc, serialize(doc)), run)
        assert uids(map(decode, backlog.answer(place)[1:])) == uids(last)


def test_only_a_watcher_with_the_keys_is_admitted(address, tmp_path):
    for name in "ours [1]", "theirs", "stranger":
        new_keys(tmp_path / name)
    (tmp_path / "stranger/server.key").write_bytes((tmp_path / "ours [1]/server.key").read_bytes())
    run = bulky_run(3)
    with Broadcast(address, keys=tmp_path / "ours [1]") as broadcast:
        send(broadcast, run)
        with contextlib.closing(Watcher(address, keys=tmp_path / "ours [1]").poll()) as polled:
            assert uids(until(polled, stopped)) == uids(run)
        for keys in None, tmp_path / "theirs", tmp_path / "stranger":
            with pytest.raises(ConnectionError, match="refused"):
                until(Watcher(address, keys=keys).poll(), bool)


def test_mistakes_are_refused_clearly(address, tmp_path, monkeypatch):
    with Broadcast(address), pytest.raises(OSError, match="cannot broadcast on"):
        Broadcast(address)
    monkeypatch.delattr(zmq, "Context")  # Nothing below may get as far as a socket.
    with pytest.raises(ValueError, match="needs keys"):
        Broadcast("0.0.0.0:5588")
    with pytest.raises(FileNotFoundError, match="--new-keys"):
        Broadcast(address, keys=tmp_path)
    with pytest.raises(ValueError, match="not an address"):
        Watcher("lab-pc")
    with pytest.raises(FileExistsError):
        new_keys(tmp_path)


def test_a_run_in_bursts_is_followed_shot_by_shot(address):
    bench, shown = simulated_bench("shg", n=8, burst=20), io.StringIO()
    with Broadcast(address) as broadcast:
        plan = focal(bench.detectors, bench.controls, evaluations=60, survey=0, population=20)
        RunEngine(context_managers=[])(plan, [broadcast, Progress(shown)])
        with contextlib.closing((follower := Watcher(address)).poll()) as polled:
            pages = [doc for name, doc in until(polled, stopped) if name == "event_page"]
    assert [np.shape(page["data"]["setpoint"]) for page in pages] == [(20, 8)] * 3
    assert not (follower.missed or follower.malformed) and "done: 60/60 shots" in shown.getvalue()
    for field, wrong in ("time", [0.0]), ("seq_num", ["1"] * 20), ("data", {"x": 1}), ("data", 1):
        with pytest.raises(ValueError, match="not a Bluesky document"):
            decode(b" event_page " + serialize(pages[0] | {field: wrong}))
