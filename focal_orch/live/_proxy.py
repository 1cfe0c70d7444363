"""Bluesky's ZMQ proxy, by its internals. It is apart from `_bluesky`, as the plans need no ZMQ."""

from typing import Any

import zmq
from bluesky.callbacks.zmq import Proxy


class StoppableProxy(Proxy):
    """Bluesky's proxy, from loopback to a socket that is already bound, and able to stop."""

    def __init__(self, outlet: zmq.Socket) -> None:
        if not hasattr(Proxy, "configure_server_socket"):
            raise OSError("a broadcast needs a newer Bluesky, such as 1.16")
        self._outlet = outlet
        super().__init__("127.0.0.1")
        self._brake, self._lever = (self._context.socket(zmq.PAIR) for _ in range(2))
        self._brake.bind("inproc://brake")
        self._lever.connect("inproc://brake")

    def configure_server_socket(  # type: ignore[override]
        self, context: zmq.Context, kind: int, *args: Any, **kwargs: Any
    ) -> tuple[zmq.Socket, int | str]:
        if kind == zmq.PUB:
            return self._outlet, self._outlet.get_string(zmq.LAST_ENDPOINT)
        return Proxy.configure_server_socket(context, kind, *args, **kwargs)

    def meet(self, publisher: Any) -> None:
        """Wait until the publisher is heard: what it sends before that is dropped unseen."""
        while not self._frontend.poll(5):
            publisher("hello", b"")
        publisher("ready", b"")
        while b"ready" not in self._frontend.recv():
            pass

    def start(self) -> None:
        zmq.proxy_steerable(self._frontend, self._backend, None, self._brake)

    def stop(self) -> None:
        self._lever.send(b"TERMINATE")

    def close(self) -> None:
        for socket in self._frontend, self._brake, self._lever:
            socket.close(0)
        self._context.term()
