"""All that we use of Tiled beyond its documented interface.

tests/store/test_internals.py checks each assumption, and names the one that an upgrade breaks.
The server's modules are imported on use, as a store on a server needs none of them.
"""

import contextlib
import copy
import re
import sqlite3
import threading
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

from tiled.client import Context
from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH
from tiled.client.context import httpx as httpx  # It differs between releases of Tiled.
from tiled.utils import ensure_uri, path_from_uri


class Classes(dict[str, Any]):
    """Client classes by spec. Copies of Tiled's own table share state, so that one look at
    `run.v2`, which `Broker` takes, switches every later run to the old layout."""

    def set(self, spec: str, load: Callable[[], Any]) -> None:
        self[spec] = load()

    def __missing__(self, structure_family: str) -> Any:
        return DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"][structure_family]


def read_growing_arrays(context: Context) -> None:
    """Tiled answers a request for a whole array with error 500 if the array has just grown."""

    def ask_for_known_rows(request: Any) -> None:
        query = request.url.params
        rows = query.get("expected_shape", "").split(",")[0]
        if "/array/full/" in request.url.path and rows.isdigit() and "slice" not in query:
            request.url = request.url.copy_add_param("slice", f"0:{rows}")

    context.http_client.event_hooks["request"].append(ask_for_known_rows)


def on_metadata(context: Context, change: Callable[[dict[str, Any]], None]) -> None:
    """Have each node's metadata changed in place as it arrives."""

    def hook(response: Any) -> None:
        decode = response.json

        def json() -> Any:
            content = decode()
            data = content.get("data") if isinstance(content, dict) else None
            for item in data if isinstance(data, list) else [data]:
                if isinstance(item, dict):
                    change(item.get("attributes", {}).get("metadata") or {})
            return content

        if "/metadata/" in response.request.url.path or "/search/" in response.request.url.path:
            response.json = json

    context.http_client.event_hooks["response"].append(hook)


def around_requests(context: Context, wrapper: Callable[..., Any]) -> None:
    """Send every request as ``wrapper(send, request, **how)``."""
    send = context.http_client.send
    context.http_client.send = lambda request, **how: wrapper(send, request, **how)


def before_reading_runs(context: Context, prepare: Callable[[str], None]) -> None:
    """Call ``prepare(uid)`` before each request for what is inside a run, but for its documents."""

    def hook(request: Any) -> None:
        inside = re.match(
            r"/api/v1/(?:metadata(?=/.+/.)|search|\w+/full)/([^/]+)", request.url.path
        )
        if inside and "json-seq" not in f"{request.url.query} {request.headers.get('accept')}":
            prepare(inside[1])

    context.http_client.event_hooks["request"].append(hook)


def before_exit(work: Callable[[], None]) -> None:
    """Have this done as Python exits, while the catalogs that are open by now still answer.

    Tiled stops them by the same hook, which comes before those of `atexit`.
    """
    threading._register_atexit(work)  # type: ignore[attr-defined]  # noqa: SLF001


def needs_api_key(context: Context) -> bool:
    authentication = context.server_info.authentication
    return bool(authentication.required and not authentication.providers)


def database_url(path: PurePath) -> str:
    """SQLAlchemy decodes a % in a URL from 2.1 on, so it must write the URL that it will read."""
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path)).render_as_string()


def storage_uris(arrays: PurePath, tables: PurePath) -> tuple[str, str]:
    """As Tiled records them. It neither encodes nor decodes the paths."""
    return ensure_uri(arrays), ensure_uri(f"sqlite:///{tables}")


def survives_as_uri(path: PurePath) -> bool:
    """Whether Tiled finds this path again in its URI, which a # or a ? cuts short."""
    return str(path_from_uri(ensure_uri(path))) == str(path)


def arrays_of(arrays: Path, uid: str) -> Path:
    """The folder that holds all arrays of a run."""
    return arrays / uid


def is_current(catalog: sqlite3.Connection) -> bool:
    """Whether this release of Tiled can use the database as it is."""
    from tiled.catalog.core import REQUIRED_REVISION

    revision = catalog.execute("SELECT version_num FROM alembic_version").fetchone()
    return bool(revision == (REQUIRED_REVISION,))


def relocate(catalog: sqlite3.Connection, old: str, new: str) -> None:
    """Change the beginning of the URIs that a catalog has for its data."""
    catalog.execute(
        "UPDATE assets SET data_uri = :new || substr(data_uri, length(:old) + 1) "
        "WHERE substr(data_uri, 1, length(:old)) = :old",
        {"old": old, "new": new},
    )


def drop_stray_rows(catalog: sqlite3.Connection, tables_uri: str) -> None:
    """Tiled deletes a node before its tables' rows, so a kill between the two leaves those."""
    from tiled.storage import get_storage

    used = "SELECT json_extract(parameters, '$.dataset_id') FROM data_sources"
    ids = ",".join(str(int(each)) for (each,) in catalog.execute(used) if each is not None)
    storage: Any = get_storage(tables_uri)
    with contextlib.closing(storage.connect()) as tables, tables.cursor() as cursor:
        cursor.execute("SELECT name FROM sqlite_master WHERE name GLOB 'table_*'")
        for (name,) in cursor.fetchall():
            cursor.execute(f'DELETE FROM "{name}" WHERE _dataset_id NOT IN ({ids})')
        tables.commit()


def formats_with(spec: str, media_type: str, exporter: Callable[..., Any]) -> Any:
    """Tiled's export formats and one more, for one app alone."""
    from tiled.media_type_registration import default_serialization_registry

    formats = copy.deepcopy(default_serialization_registry)
    formats.register(spec, media_type, exporter)
    return formats


class _Idle(dict[Any, Any]):
    def __bool__(self) -> bool:
        return False


def skip_idle_overrides(app: Any) -> None:
    """While an app has any override, FastAPI inspects every dependency anew on every request.

    Tiled's one override returns the very object that it replaces, so FastAPI need not see it.
    """
    with contextlib.suppress(ImportError):  # This only saves time.
        from tiled.server.settings import get_settings

        overrides = app.dependency_overrides
        if list(overrides) == [get_settings] and overrides[get_settings]() is get_settings():
            app.dependency_overrides = _Idle(overrides)
