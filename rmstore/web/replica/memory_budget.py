"""A bound on the memory of the batches that are unpacked at the same time."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from rmstore.web.settings import MIB

_FREE_BYTES = 4 * MIB  # A smaller request never waits. The queue's length bounds these.


class MemoryBudget:
    """A few kilobytes of compressed body can unpack to many megabytes, so bodies wait packed."""

    def __init__(self, total_bytes: int) -> None:
        self._left_bytes = total_bytes
        self._returned = asyncio.Event()

    @asynccontextmanager
    async def reserve(self, size_bytes: int) -> AsyncIterator[None]:
        """Wait until there is room for this many bytes, and hold it for the block."""
        if size_bytes <= _FREE_BYTES:
            yield
            return
        while size_bytes > self._left_bytes:
            self._returned.clear()
            await self._returned.wait()
        self._left_bytes -= size_bytes
        try:
            yield
        finally:
            self._left_bytes += size_bytes
            self._returned.set()
