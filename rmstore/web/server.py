"""Listening on a socket, and what may be listened on."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from ipaddress import ip_address

import uvicorn

from rmstore.errors import ConflictError, InputError
from rmstore.store import Store
from rmstore.web.app import create_app
from rmstore.web.replica.service import Service
from rmstore.web.settings import Settings

_KEEP_ALIVE_S = 75  # Longer than clients and balancers keep one, so that they close it first.
_DRAIN_S = 20


class Server(uvicorn.Server):
    def __init__(self, service: Service, listener: socket.socket) -> None:
        config = uvicorn.Config(
            create_app(service),
            log_config=None,
            access_log=False,  # Queries name devices, and `rmstore erase` cannot reach a log file.
            server_header=False,
            ws="none",
            timeout_keep_alive=_KEEP_ALIVE_S,
            timeout_graceful_shutdown=_DRAIN_S,
        )
        super().__init__(config)
        self.service, self._listener = service, listener

    @property
    def url(self) -> str:
        host, port, *_ = self._listener.getsockname()
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def answer(self) -> None:
        """Until SIGINT, SIGTERM or `should_exit`. Requests that have begun are answered first."""
        self.run([self._listener])


@contextmanager
def listening(store: Store, settings: Settings, host: str, port: int) -> Iterator[Server]:
    """Any address but loopback requires tokens. Port 0 takes a free one."""
    family, address = _resolve(host, port)
    if not ip_address(address[0]).is_loopback:
        settings = replace(settings, require_tokens=True)
    if settings.require_tokens and all(token.revoked_at for token in store.tokens()):
        raise ConflictError(
            f"Serving on {host} in this way requires API tokens, and there are none. "
            "Run `rmstore token create NAME --scope locate` first."
        )
    with _listener(family, address) as listener, Service(store, settings) as service:
        yield Server(service, listener)


def _resolve(host: str, port: int) -> tuple[socket.AddressFamily, tuple]:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"{host!r} is no address. Give one such as 127.0.0.1.") from None
    family, *_, address = min(found, key=lambda one: one[0] != socket.AF_INET)
    return family, address


def _listener(family: socket.AddressFamily, address: tuple) -> socket.socket:
    try:
        listener = socket.create_server(address, family=family)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {address[0]} port {address[1]}: {os.strerror(error.errno or 0)}. "
            "Choose another --port or --host."
        ) from None
    # Connections inherit it. Without it, each answer's body waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
