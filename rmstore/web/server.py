"""Opening the port, and running the application on it with uvicorn."""

import gc
import logging
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from ipaddress import ip_address

import uvicorn
from threadpoolctl import threadpool_limits

from rmstore.errors import ConflictError, InputError
from rmstore.store import Store
from rmstore.web.app import create_app
from rmstore.web.http.protocol import MAX_HEAD_BYTES, HttpProtocol
from rmstore.web.http.warning_log import route_warnings
from rmstore.web.replica.service import Service
from rmstore.web.settings import Settings

# Longer than clients and load balancers keep an idle connection, so that they close it first.
_KEEP_ALIVE_S = 75
DRAIN_S = 20
# At Python's default, every few requests would pay for a collection that finds almost nothing.
_OBJECTS_PER_COLLECTION = 20_000


class Server(uvicorn.Server):
    def __init__(self, service: Service, listener: socket.socket) -> None:
        config = uvicorn.Config(
            create_app(service),
            log_config=None,
            access_log=False,  # Queries name devices, and `rmstore erase` cannot reach a log file.
            server_header=False,
            http=HttpProtocol,
            h11_max_incomplete_event_size=MAX_HEAD_BYTES,
            ws="none",
            timeout_keep_alive=_KEEP_ALIVE_S,
            timeout_graceful_shutdown=DRAIN_S,
        )
        super().__init__(config)
        self.service, self._listener = service, listener

    @property
    def url(self) -> str:
        return url_of(self._listener)

    def answer(self) -> None:
        """Serve until SIGINT, SIGTERM or `should_exit`, then finish the requests in progress."""
        self.run([self._listener])


def prepare_process() -> None:
    """Set up logging, threads and signals for a process that will serve."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("rmstore").setLevel(logging.INFO)
    route_warnings()
    threadpool_limits(1, user_api="blas")  # Requests fill the cores already.
    gc.freeze()  # The garbage collector need not go through the imported modules again and again.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def url_of(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def listening(store: Store, settings: Settings, host: str, port: int) -> Iterator[Server]:
    """Open the port and start a service in this process. `answer` then serves it."""
    listener, settings = open_port(store, settings, host, port)
    with listener, Service(store, settings) as service:
        yield Server(service, listener)


def open_port(
    store: Store, settings: Settings, host: str, port: int
) -> tuple[socket.socket, Settings]:
    """Return a listening socket, and the settings to serve it with. Port 0 takes a free one.

    On any address but loopback, the settings that are returned require tokens.
    """
    family, address = _resolve(host, port)
    if not ip_address(address[0]).is_loopback:
        settings = replace(settings, require_tokens=True)
    if settings.require_tokens and all(token.revoked_at for token in store.tokens()):
        raise ConflictError(
            f"Serving on {host} in this way requires API tokens, and there are none. "
            "Run `rmstore token create NAME --scope locate` first."
        )
    return _listener(family, address), settings


def _resolve(host: str, port: int) -> tuple[socket.AddressFamily, tuple]:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"{host!r} is not an address. Give one such as 127.0.0.1.") from None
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
    # Accepted connections inherit this option. Without it, the body of each answer would wait 40 ms
    # for the client to acknowledge the headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
