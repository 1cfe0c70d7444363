"""Sending a RunEngine's documents to other processes."""

import asyncio
import atexit
import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, Self

import zmq
import zmq.auth
from bluesky.callbacks.zmq import Publisher

from focal_orch.live import _network
from focal_orch.live._backlog import Backlog
from focal_orch.live._proxy import StoppableProxy

logger = logging.getLogger("focal_orch")

_QUEUE = 10_000  # messages held for each subscriber; one that is further behind loses some
_QUIET, _GRACE = 0.2, 2.0  # seconds that closing gives to watchers: at least, and at most


class Broadcast:
    """A callback that publishes documents over ZMQ, through a Bluesky proxy of its own.

    Subscribers connect to `address`, and the next port serves watchers that must catch up. An
    address beyond this machine needs `keys`: a folder with ``server.key_secret``, and the public
    ``*.key`` file of each watcher to admit. Raises OSError if a port is taken.
    """

    def __init__(
        self, address: str | int = _network.ADDRESS, *, keys: _network.Folder | None = None
    ) -> None:
        host, port = _network.split(address)
        if keys is None and not _network.is_loopback(host):
            raise ValueError(
                f"{host} would open the run to a network, which needs keys; "
                "`focal watch --new-keys FOLDER` makes them"
            )
        options = _network.server_options(keys)
        self._closing, self._busy, self._warned = threading.Event(), 0.0, False
        with contextlib.ExitStack() as stack:
            self._backlog = stack.enter_context(contextlib.closing(Backlog()))
            context = zmq.Context()
            stack.callback(context.destroy)
            # Without it anyone would be admitted, so it comes before the sockets and goes after.
            guard = None if keys is None else stack.enter_context(_guarding(context, keys))

            def listen(kind: int, port: int, more: dict[int, int]) -> zmq.Socket:
                socket = _network.socket(context, kind, options | more | {zmq.MAXMSGSIZE: 4096})
                stack.callback(socket.close)
                try:
                    socket.bind(f"tcp://{host}:{port}")
                except zmq.ZMQError as error:
                    raise OSError(f"cannot broadcast on {host}:{port}: {error}") from None
                return socket

            outlet = listen(zmq.PUB, port, {zmq.SNDHWM: _QUEUE, zmq.LINGER: 500})
            requests = listen(zmq.REP, port + 1, {zmq.SNDHWM: 4})
            proxy = stack.enter_context(contextlib.closing(StoppableProxy(outlet)))
            self._publisher = Publisher(str(proxy.in_port), serializer=bytes)
            proxy.meet(self._publisher)
            _in_thread(stack, proxy.start, proxy.stop)
            _in_thread(stack, lambda: self._serve(requests, guard), self._closing.set)
            self._stack = stack.pop_all()
        atexit.register(self.close)

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        if self._closing.is_set():
            return
        try:
            payload = _network.serialize(doc)
        except (TypeError, ValueError) as error:
            if not self._warned:
                logger.warning("A %s document was not broadcast: %s", name, error)
            self._warned = True
            return
        self._backlog.add(name, doc, payload)
        self._publisher(name, payload)  # type: ignore[arg-type]

    def close(self) -> None:
        """Give watchers a moment to take the last documents, and free the ports."""
        if self._closing.is_set():
            return
        atexit.unregister(self.close)
        with self._stack:
            self._publisher.close()
            self._busy = began = time.monotonic()
            while time.monotonic() < min(self._busy + _QUIET, began + _GRACE):
                time.sleep(0.02)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(self, requests: zmq.Socket, guard: zmq.auth.Authenticator | None) -> None:
        """pyzmq's own thread for the guard needs asyncio sockets, which Windows's loop lacks."""
        sockets = [requests, guard.zap_socket] if guard else [requests]
        while not self._closing.is_set():
            ready, _, _ = zmq.select(sockets, [], [], 0.1)
            if guard and guard.zap_socket in ready:
                asyncio.run(guard.handle_zap_message(guard.zap_socket.recv_multipart()))
            if requests in ready:
                answer = self._backlog.answer(requests.recv_multipart()[0])
                requests.send_multipart(answer)
                if len(answer) > 1:
                    self._busy = time.monotonic()


@contextlib.contextmanager
def _guarding(context: zmq.Context, keys: _network.Folder) -> Iterator[zmq.auth.Authenticator]:
    """What admits only the watchers whose public keys are in this folder."""
    admitted, guard = _network.public_keys(keys), zmq.auth.Authenticator(context)
    judge = SimpleNamespace(callback=lambda domain, key: key in admitted)
    guard.configure_curve_callback(credentials_provider=judge)
    guard.start()
    try:
        yield guard
    finally:
        guard.stop()


def _in_thread(
    stack: contextlib.ExitStack, work: Callable[[], None], stop: Callable[[], None]
) -> None:
    thread = threading.Thread(target=work, name="focal-broadcast", daemon=True)
    thread.start()
    stack.callback(thread.join)
    stack.callback(stop)
