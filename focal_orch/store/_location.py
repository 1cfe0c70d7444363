"""What a user's name for a store means: a folder, or a server with a folder for its journals."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qs, quote, urlsplit

from platformdirs import user_data_path

Location = str | os.PathLike[str]


@dataclass(frozen=True)
class Server:
    """A Tiled server. Its `url` holds no secret, so it may be shown."""

    url: str
    api_key: str | None = field(repr=False)

    @property
    def slug(self) -> str:
        return quote(self.url.split("://")[1], safe="")

    @property
    def default_folder(self) -> Path:
        return user_data_path("focal-orch", appauthor=False) / self.slug


def server_at(location: Location, api_key: str | None = None) -> Server | None:
    """The server that a location names, or None if it is a folder."""
    if not isinstance(location, str) or not re.match(r"[A-Za-z][\w+]+://", location):
        return None
    parts = urlsplit(location)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("A store is a folder, or a Tiled server's http:// or https:// address.")
    if "@" in parts.netloc:
        raise ValueError("Give the server's API key in TILED_API_KEY, not a password in its URL.")
    key = api_key or parse_qs(parts.query).get("api_key", [None])[0] or os.getenv("TILED_API_KEY")
    key = key.strip() if key else None
    # An HTTP library would quote a key that it cannot send in its error message.
    if key and not re.fullmatch(r"[!-~]+", key):
        raise ValueError("The API key holds characters that no key has.")
    return Server(f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}", key)
