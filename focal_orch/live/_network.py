"""Addresses, keys and the bytes of a message."""

import ipaddress
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import zmq
import zmq.auth

from focal_orch._wire import encode, salvaged

ADDRESS = "127.0.0.1:5588"
Folder = str | os.PathLike[str]


def serialize(doc: Mapping[str, Any]) -> bytes:
    """A document as plain msgpack, for Bluesky's `Publisher`. `msgpack.unpackb` reads it back.

    Arrays become lists. Complex numbers, integers beyond 64 bits and other objects become text.
    """
    try:
        return msgpack.packb(doc, default=_plain)
    except Exception:  # An object's own conversion may raise anything, and must not end a run.
        return msgpack.packb(salvaged(doc), default=_plain)


def _plain(value: Any) -> Any:
    if isinstance(value, int | complex | np.complexfloating):
        return str(value)
    if type(value) is np.ndarray and not value.dtype.names:
        return value.tolist()
    plain = encode(value)
    return np.asanyarray(value).tolist() if isinstance(plain, msgpack.ExtType) else plain


def default_address() -> str:
    return os.environ.get("FOCAL_ADDRESS") or ADDRESS


def split(address: str | int) -> tuple[str, int]:
    """The host and the port. Unlike in Bluesky, a bare port is on loopback."""
    host, _, port = str(address).removeprefix("tcp://").rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65535 and ":" not in host):
        raise ValueError(f"{address!r} is not an address such as {ADDRESS}")
    return "127.0.0.1" if host in ("", "localhost") else host, int(port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def new_keys(folder: Folder) -> None:
    """Make key pairs for a broadcast and its watchers, in a new folder."""
    path = Path(folder)
    if path.exists():
        raise FileExistsError(f"{path} exists already; name a new folder for the keys")
    path.mkdir(mode=0o700, parents=True)
    for name in "server", "watcher":
        Path(zmq.auth.create_certificates(path, name)[1]).chmod(0o600)


def server_options(keys: Folder | None) -> dict[int, Any]:
    if keys is None:
        return {}
    public, secret = _load(Path(keys, "server.key_secret"))
    return {zmq.CURVE_PUBLICKEY: public, zmq.CURVE_SECRETKEY: secret, zmq.CURVE_SERVER: 1}


def watcher_options(keys: Folder | None) -> dict[int, Any]:
    if keys is None:
        return {}
    public, secret = _load(Path(keys, "watcher.key_secret"))
    server = _load(Path(keys, "server.key"))[0]
    return {zmq.CURVE_PUBLICKEY: public, zmq.CURVE_SECRETKEY: secret, zmq.CURVE_SERVERKEY: server}


def public_keys(keys: Folder) -> set[bytes]:
    return {_load(path)[0] for path in Path(keys).glob("*.key")}


def _load(path: Path) -> tuple[bytes, bytes | None]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no {path}; `focal watch --new-keys FOLDER` makes keys")
    public, secret = zmq.auth.load_certificate(path)
    if len(public) != 40 or (path.suffix == ".key_secret" and len(secret or b"") != 40):
        raise ValueError(f"{path} does not hold a whole CURVE key")
    return public, secret


def socket(context: zmq.Context, kind: int, options: Mapping[int, Any]) -> zmq.Socket:
    new = context.socket(kind)
    for option, value in {zmq.LINGER: 0, **options}.items():
        new.set(option, value)
    return new
