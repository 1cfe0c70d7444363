"""What `_tiled` and `_tiled_plugins` take for granted, and that no other module does."""

import ast
import contextlib
import importlib
import sqlite3
from importlib.metadata import version
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count
from databroker import Broker
from ophyd.sim import SynSignalWithRegistry

import focal_orch

# What the libraries' own manuals tell their users to import.
DOCUMENTED = {
    "bluesky_tiled_plugins.exporters": {"json_seq_exporter"},
    "databroker": {"Broker"},
    "databroker.queries": {"Key", "TimeRange"},
    "tiled.catalog": {"from_uri"},
    "tiled.client": {"Context", "from_context", "from_uri"},
    "tiled.client.composite": {"CompositeClient"},
    "tiled.client.utils": {"ClientError"},
    "tiled.config": {"Authentication"},
    "tiled.queries": {"Key"},
    "tiled.server.app": {"build_app"},
    "tiled.structures.array": {"ArrayStructure", "BuiltinDtype"},
    "tiled.structures.core": {"Spec", "StructureFamily"},
    "tiled.structures.data_source": {"DataSource"},
}
MODULES = {"tiled": "_tiled", "bluesky_tiled_plugins": "_tiled_plugins", "databroker": None}


@contextlib.contextmanager
def relied_on(name, library="tiled"):
    """Gives that member of the library's module, and fails by name if the block does."""
    try:
        yield getattr(importlib.import_module(f"focal_orch.store.{MODULES[library]}"), name)
    except Exception as error:
        pytest.fail(
            f"{library} {version(library)} has changed what {MODULES[library]}.{name} relies on, "
            f"so mend that: {error!r}"
        )


@pytest.fixture(scope="module")
def run(shared_store, tmp_path_factory):
    """A stored run with a camera, and its documents."""
    folder, documents = str(tmp_path_factory.mktemp("frames")), []
    camera = SynSignalWithRegistry(lambda: np.eye(2), name="camera", save_path=folder)
    RE = RunEngine(context_managers=[])
    (uid,) = RE(count([camera], 2), [shared_store, lambda *pair: documents.append(pair)])
    return shared_store.catalog[uid], documents


def test_each_librarys_internals_are_imported_by_its_own_module_alone():
    strays = []
    for path in Path(focal_orch.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                module = getattr(node, "module", None) or alias.name
                owner = MODULES.get(module.split(".")[0], path.stem)
                if owner != path.stem and alias.name not in DOCUMENTED.get(module, ()):
                    strays.append(f"{path.name}: {module}.{alias.name}")
    assert not strays


def test_urls_name_the_files_that_they_were_made_of():
    from sqlalchemy import make_url

    for path in Path("/lab/100%20 é/c.db"), PureWindowsPath(r"C:\lab\50%41 é\c.db"):
        with relied_on("database_url") as database_url:
            assert make_url(database_url(path)).database == str(path)
    with relied_on("survives_as_uri") as survives:
        assert survives(Path("50%20 é+;").absolute())
        assert not survives(Path("run #3").absolute())


def test_the_catalog_keeps_its_data_where_we_look_for_it(shared_store, begin):
    uid = begin(shared_store).shots(range(2)).stop()
    path = shared_store._folder.catalog
    with relied_on("arrays_of") as arrays_of:
        assert (arrays_of(path / "arrays", uid) / "primary" / "mask").is_dir()
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        with contextlib.closing(sqlite3.connect(path / "catalog.db")) as original:
            original.backup(database)
        with relied_on("is_current") as is_current:
            assert is_current(database)
        with relied_on("storage_uris") as uris, relied_on("relocate") as relocate:
            for old in uris(path / "arrays", path / "tables.db"):
                before = database.total_changes
                relocate(database, old, "elsewhere")
                assert database.total_changes > before
                assert old not in "\n".join(
                    line for line in database.iterdump() if "focal_location" not in line
                )


def test_requests_and_answers_pass_through_our_hooks(shared_store, begin):
    run = begin(shared_store, gap=np.inf).shots(range(2))
    with relied_on("on_metadata"):
        assert shared_store.catalog[run.uid].start["gap"] == np.inf
    with relied_on("read_growing_arrays"):
        earlier = shared_store.catalog[run.uid]["primary"]["mask"]
        run.shots([2]).stop()
        assert earlier.read().shape == (2, 4)
    context, sent = shared_store.catalog.context, []
    with relied_on("needs_api_key") as needs_api_key:
        assert needs_api_key(context)
    with relied_on("around_requests") as around_requests, pytest.MonkeyPatch.context() as patch:
        patch.setattr(context.http_client, "send", context.http_client.send)
        around_requests(context, lambda send, r, **how: sent.append(r) or send(r, **how))
        earlier.read()
        with relied_on("httpx") as httpx:
            assert isinstance(sent[0], httpx.Request)


def test_a_look_inside_a_run_is_announced_and_no_other(shared_store, begin, monkeypatch):
    uid, seen = begin(shared_store).shots(range(2)).stop(), []
    catalog = shared_store.catalog
    array, hooks = catalog[uid]["primary"]["mask"], catalog.context.http_client.event_hooks
    monkeypatch.setitem(hooks, "request", list(hooks["request"]))
    with relied_on("before_reading_runs") as before_reading_runs:
        before_reading_runs(catalog.context, seen.append)
        run = catalog[uid].base
        assert list(catalog[-1].documents()) and not seen
        for look in lambda: list(run), lambda: run["primary"], array.read:
            look()
            assert set(seen) == {uid}
            seen.clear()


def test_the_apps_one_override_is_idle(shared_store):
    with relied_on("skip_idle_overrides"):
        overrides = shared_store.catalog.context.http_client.app.dependency_overrides
        assert len(overrides) == 1 and not overrides


def test_our_export_answers_for_documents(run):
    with relied_on("formats_with"):
        assert [d["uid"] for n, d in run[0].documents() if n == "event"] == [
            d["uid"] for n, d in run[1] if n == "event"
        ]


def test_our_client_classes_stay_in_use(shared_store, run):
    uid = run[0].start["uid"]
    with relied_on("Classes"):
        assert "data" in run[0].v2["primary"]
        assert "camera" in shared_store.catalog[uid]["primary"]
    with relied_on("CLIENTS", "bluesky_tiled_plugins") as clients:
        assert isinstance(shared_store.catalog, clients["CatalogOfBlueskyRuns"])
        assert isinstance(run[0]["primary"], clients["BlueskyEventStream"])
        assert run[0]["primary"].read()["camera"].shape == (2, 2, 2)
        assert Broker(shared_store.catalog)[uid].v2.v3.start["uid"] == uid


def test_a_later_descriptor_is_found_where_we_put_it(shared_store, begin):
    run = begin(shared_store).shots([0])
    later = run.streams["primary"].descriptor_doc | {"uid": "later"}
    shared_store("descriptor", later)
    with relied_on("CONFIGURATION_UPDATES", "bluesky_tiled_plugins"):
        assert shared_store.catalog[run.stop()].descriptors[-1]["uid"] == "later"


def test_a_cameras_documents_become_a_data_source(run):
    with relied_on("external_data", "bluesky_tiled_plugins") as external_data:
        (key, source), *others = external_data(run[1]).items()
        assert (key, source.structure.shape, others) == (("primary", "camera"), (2, 2, 2), [])
