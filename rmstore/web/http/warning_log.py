"""Where Python's warnings go in a service: to the client that caused them, or else to the log."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

_log = logging.getLogger(__name__)
_thread = threading.local()


def route_warnings() -> None:
    """Take over this process's warnings. `warnings.catch_warnings` is not safe among threads."""
    warnings.simplefilter("always", UserWarning)  # Or else only the first client would be told.
    warnings.showwarning = _show


@contextmanager
def collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Put the warnings that this thread raises during the block into `messages`."""
    _thread.messages = messages
    try:
        yield
    finally:
        del _thread.messages


def _show(message: Warning | str, *origin: object, **more: object) -> None:
    if hasattr(_thread, "messages"):
        _thread.messages.append(str(message).encode(errors="replace").decode())
    else:
        _log_once(str(message))


@lru_cache(maxsize=1024)
def _log_once(message: str) -> None:
    _log.warning("%s", message)
