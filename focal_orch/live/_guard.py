"""Admitting only the watchers whose keys a broadcast has."""

import asyncio
import threading

import zmq
import zmq.auth

from focal_orch.live import _network


class Guard:
    """Answers ZMQ's authentication requests. Make it before the sockets, and close it after them.

    pyzmq's own thread for this needs asyncio sockets, which Windows's default event loop lacks.
    """

    def __init__(self, context: zmq.Context, keys: _network.Folder) -> None:
        self._admitted = _network.public_keys(keys)
        self._stopped = threading.Event()
        self._authenticator = zmq.auth.Authenticator(context)
        self._authenticator.configure_curve_callback(credentials_provider=self)
        self._authenticator.start()

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._admitted

    def serve(self) -> None:
        requests = self._authenticator.zap_socket
        while not self._stopped.is_set():
            if requests.poll(100):
                asyncio.run(self._authenticator.handle_zap_message(requests.recv_multipart()))

    def stop(self) -> None:
        self._stopped.set()

    def close(self) -> None:
        self._authenticator.stop()
