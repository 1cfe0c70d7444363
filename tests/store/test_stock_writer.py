"""The plans with Bluesky's own TiledWriter and Tiled's own client, and with no catalog at all."""

import copy
import dataclasses
import json

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count
from bluesky.preprocessors import run_wrapper
from bluesky_tiled_plugins import TiledWriter
from event_model import pack_event_page
from ophyd.sim import SynAxis, SynSignal, SynSignalWithRegistry
from tiled.catalog import from_uri
from tiled.client import Context, from_context
from tiled.config import Authentication
from tiled.server.app import build_app

from focal_orch import recover_hessian
from focal_orch._runs import StoredRun, read_history, stored_result
from focal_orch._runs._sources import sources
from focal_orch.devices import simulated_bench
from focal_orch.plans import focal, resume, survey
from focal_orch.plans._engine import Engine
from focal_orch.plans._records import Streams
from focal_orch.store._catalog import plain_client
from focal_orch.store._embedded import _API_KEY
from focal_orch.store._journal import frame
from focal_orch.store._publication import Publication
from seeds import SEED


@pytest.fixture
def stock(request, tmp_path):
    """A plain catalog with tables in this kind of database, and its stock client."""
    tables = f"{getattr(request, 'param', 'sqlite')}:///{tmp_path / 'tables.db'}"
    tree = from_uri(
        f"sqlite:///{tmp_path / 'catalog.db'}",
        writable_storage=[str(tmp_path / "arrays"), tables],
        readable_storage=[str(tmp_path)],
        specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
        init_if_not_exists=True,
    )
    # Tiled keeps its key per process, so this catalog must have that of the embedded ones.
    app = build_app(tree, authentication=Authentication(single_user_api_key=_API_KEY))
    with Context.from_app(app, api_key=_API_KEY) as context:
        yield from_context(context)


def engine(*callbacks):
    """A RunEngine, and the list that gathers its documents."""
    RE, documents = RunEngine(context_managers=[]), []
    RE.subscribe(lambda name, doc: documents.append((name, doc)))
    for callback in callbacks:
        RE.subscribe(callback)
    return RE, documents


def motors():
    axes = [SynAxis(name="x"), SynAxis(name="Stage")]  # To SQL, that is one of our fields.
    axes[0].velocity.put(np.inf)

    def peak():
        return 5 - 2 * (axes[0].position - 0.1) ** 2 - axes[1].position ** 2

    return [SynSignal(peak, name="diode", kind="hinted")], axes


def public(result):
    return {key: value for key, value in dataclasses.asdict(result).items() if key[0] != "_"}


@pytest.mark.slow
@pytest.mark.parametrize(("stock", "n"), [("duckdb", 4), ("sqlite", None)], indirect=["stock"])
def test_a_search_runs_recovers_and_resumes(stock, n, caplog):
    RE, documents = engine(TiledWriter(stock))
    bench = simulated_bench("shg", n=n or 2, seed=SEED)
    detectors, controls = (bench.detectors, bench.slm) if n else motors()
    options = {} if n else {"bounds": (-1, 1)}
    (first,) = RE(focal(detectors, controls, evaluations=250, seed=SEED + 1, **options))
    stored = stored_result(StoredRun(stock[first]))
    np.testing.assert_equal(public(stored), public(stored_result(StoredRun(documents))))

    (second,) = RE(resume(stock[first], detectors, controls, evaluations=300))
    result = recover_hessian(stock[second])
    assert result.evaluations == 300
    np.testing.assert_equal(public(result), public(stored_result(StoredRun(documents))))
    assert "velocity" not in caplog.text
    if n:  # The writer keeps this short array in its table.
        masks = StoredRun(stock[second]).read("primary")["slm"]
        np.testing.assert_array_equal(masks, StoredRun(documents).read("primary")["slm"])
    else:
        assert result.eigenvalues == pytest.approx([4, 2], rel=0.02)


def test_the_plans_own_numbers_come_back_in_any_shape(stock):
    values = {
        "count": np.int64(3),
        "gap": np.array(np.nan),
        "one": np.array([0.5]),
        "square": np.array([[1.0, np.nan], [np.inf, 4.0]]),
        "long": np.arange(17.0),
    }

    def plan():
        streams = Streams((yield from Engine.attached()))
        for _ in range(2):
            yield from streams.write("state", values)

    (uid,) = engine(TiledWriter(stock))[0](run_wrapper(plan()))
    expected = {name: np.array([value] * 2) for name, value in values.items()}
    np.testing.assert_equal(sources(stock[uid])[0].read("state"), expected)

    # A writer that is killed leaves arrays that are ahead of the table.
    stock[uid]["state"]["long"].patch(np.ones((1, 17)), offset=2, extend=True)
    np.testing.assert_equal(sources(stock[uid])[0].read("state"), expected)


def test_the_store_gives_every_node_the_runs_tags_and_the_run_its_specs(stock, tmp_path):
    camera = SynSignalWithRegistry(lambda: np.eye(2), name="camera", save_path=str(tmp_path))
    trace = SynSignal(lambda: np.arange(3.0), name="trace")
    RE, documents = engine()
    (uid,) = RE(count([camera, trace]), tiled_access_tags=["user:ada"], tiled_specs=["XAS"])
    journal = tmp_path / "journal"
    journal.write_bytes(b"".join(frame(*document) for document in documents))
    asked = {}

    def note(request):
        if request.method == "POST" and b"access_tags" in request.content:
            body = json.loads(request.content)
            asked[body["id"]] = body["access_tags"]

    stock.context.http_client.event_hooks["request"].append(note)
    publication = Publication(plain_client(stock.context, []), journal, documents[0][1])
    publication.advance(journal.stat().st_size, all_streams=True)
    publication.finish(documents[-1][1])
    assert asked == {key: ["user:ada"] for key in (uid, "primary", "internal", "trace", "camera")}
    assert [spec.name for spec in stock[uid].specs] == ["XAS", "BlueskyRun"]


@pytest.fixture(scope="module")
def emitted():
    """The documents of a survey, of another plan, and of the survey resumed from its documents."""
    (RE, documents), (detectors, axes) = engine(), motors()
    RE(survey(detectors, axes, evaluations=100, bounds=(-1, 1), seed=SEED + 1))
    first = list(documents)
    RE(count(detectors))
    RE(resume(first, detectors, axes, evaluations=140))
    return first, documents


def test_documents_stand_for_the_last_run_of_their_chain(emitted):
    first, everything = emitted
    assert stored_result(StoredRun(iter(first))).evaluations == 100
    run = StoredRun(everything)
    assert [link.start["plan_name"] for link in run.chain()] == ["survey", "resume"]
    assert run.chain()[0].latest().uid == run.uid
    assert stored_result(run).eigenvalues == pytest.approx([4, 2], rel=0.02)
    with pytest.raises(LookupError, match="among its documents"):
        StoredRun(everything[len(first) :]).chain()


def test_documents_may_be_paged_repeated_or_have_been_json(emitted):
    first, _ = emitted
    expected = StoredRun(first).read("primary")
    paged = [("event_page", pack_event_page(d)) if n == "event" else (n, d) for n, d in first]
    text = json.dumps(first, default=np.ndarray.tolist).replace("NaN", "null")
    for documents in paged, first + first, json.loads(text):
        np.testing.assert_equal(StoredRun(documents).read("primary"), expected)
        errors = StoredRun(documents).read("generations")["error"]
        np.testing.assert_equal(errors, StoredRun(first).read("generations")["error"])


def test_shots_that_were_taken_again_count_once_though_the_note_of_that_is_lost(emitted):
    first, _ = emitted
    shots = [doc for name, doc in first if name == "event" and "setpoint" in doc["data"]]
    dark = [shot | {"data": shot["data"] | {"objective": -1.0}} for shot in shots[20:23]]
    rows = enumerate([*shots[:20], *dark, *shots[20:30]], 1)
    killed = [pair for pair in first if pair[0] in ("start", "descriptor")]
    killed += [("event", shot | {"seq_num": number}) for number, shot in rows]
    values = read_history(killed).shots.values
    assert values.tolist() == [shot["data"]["objective"] for shot in shots[:30]]


def test_documents_that_are_not_one_search_are_refused(emitted):
    first, everything = emitted
    other = copy.deepcopy(first[0])
    other[1]["uid"] = "another"
    counted = [pair for pair in everything if pair[1].get("plan_name") == "count"]
    for documents, error, message in [
        ([*first, other], ValueError, "2 FOCAL searches"),
        (first[1:], ValueError, "no start document"),
        (counted, ValueError, "is a count run"),
        ([doc for _, doc in first], TypeError, r"\(name, document\) pairs"),
        ("a uid", TypeError, "expected a run"),
    ]:
        with pytest.raises(error, match=message):
            StoredRun(documents)
