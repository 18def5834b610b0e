"""Handing results from other threads to the event loop, many at a time.

Each wake-up of the loop makes the two threads trade Python's interpreter lock. When a commit
finishes sixteen requests, one wake-up for all of them is far cheaper than sixteen.
"""

import asyncio
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

Result = TypeVar("Result")

_GATHERING_S = 0.001


class Handover:
    """Does the job of `asyncio.wrap_future`. Use it from one event loop."""

    def __init__(self) -> None:
        self._finished: list[asyncio.Event] = []
        self._waiting = 0
        self._lock = threading.Lock()

    async def result(self, future: Future[Result]) -> Result:
        """Wait for the future. If this wait is cancelled, so is the future, unless it has begun."""
        loop, is_done = asyncio.get_running_loop(), asyncio.Event()
        future.add_done_callback(lambda _: self._note(loop, is_done))
        self._waiting += 1
        try:
            await is_done.wait()
        finally:
            self._waiting -= 1
            future.cancel()
        return future.result()

    def _note(self, loop: asyncio.AbstractEventLoop, is_done: asyncio.Event) -> None:
        with self._lock:
            self._finished.append(is_done)
            if len(self._finished) > 1:
                return
        delay_s = _GATHERING_S if self._waiting > 1 else 0
        with suppress(RuntimeError):  # The loop has closed, so nobody waits any more.
            loop.call_soon_threadsafe(loop.call_later, delay_s, self._wake)

    def _wake(self) -> None:
        with self._lock:
            finished, self._finished = self._finished, []
        for is_done in finished:
            is_done.set()
