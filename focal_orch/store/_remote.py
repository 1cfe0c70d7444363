"""A catalog on a Tiled server, which may go away at any time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tiled.client import Context

from focal_orch.store import _tiled
from focal_orch.store._catalog import Catalog, plain_client, users_client
from focal_orch.store._location import Server
from focal_orch.store._tiled import httpx

_PROBE_SECONDS = 5.0


class RemoteCatalog(Catalog):
    """Connects on first use, so that a run can begin while the server is down."""

    def __init__(self, server: Server, receipts: Path) -> None:
        self._server = server
        self.name = f"The Tiled server at {server.url}"
        self.receipts = receipts
        self._contexts = contextlib.ExitStack()
        self._reader: Any = None
        self._writer: Any = None

    def reader(self) -> Any:
        if self._reader is None:
            self._reader = users_client(*self._connect())
        return self._reader

    @contextlib.contextmanager
    def writing(self) -> Iterator[Any]:
        if self._writer is None:
            self._writer = plain_client(*self._connect())
        yield self._writer

    def close(self) -> None:
        self._contexts.close()

    def _connect(self) -> tuple[Context, list[str]]:
        url, key = self._server.url, self._server.api_key
        # Tiled would retry a dead server for most of a minute.
        with httpx.Client(timeout=_PROBE_SECONDS) as probe:
            self._send(probe.send, probe.build_request("GET", url), authorized=False)
        try:
            context, path = Context.from_any_uri(url, api_key=key)
        except (httpx.HTTPError, ValueError) as error:
            raise ConnectionError(f"{url} does not answer as a Tiled server does.") from error
        self._contexts.enter_context(context)
        if key is None and _tiled.needs_api_key(context):
            raise PermissionError(f"{self.name} needs an API key. Set TILED_API_KEY.")
        _tiled.around_requests(context, self._send)
        return context, path

    def _send(self, send: Any, request: Any, *, authorized: bool = True, **how: Any) -> Any:
        """Turn failures into plain errors, which Tiled's client does not retry."""
        try:
            response = send(request, **how)
        except httpx.TransportError as error:
            raise ConnectionError(
                f"{self._server.url} cannot be reached ({type(error).__name__})."
            ) from None
        if response.status_code in (502, 503, 504):
            response.close()
            raise ConnectionError(f"{self._server.url} is down (HTTP {response.status_code}).")
        if authorized and response.status_code == 401:
            response.close()
            raise PermissionError(
                f"{self.name} refused the API key. Check TILED_API_KEY, and that the key may "
                "read, write and delete."
            )
        if response.status_code >= 500 and request.method != "GET":
            response.close()
            raise OSError(f"{self._server.url} failed to write (HTTP {response.status_code}).")
        return response
