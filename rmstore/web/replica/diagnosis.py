"""Explaining a request's flagged fixes, without taking the locating threads from other requests."""

import asyncio
import logging
import math
import time
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from localizer.diagnosis.slips import explain_flagged
from localizer.inference.fix import Fixes
from rmstore.store.log.entries import LocateRequest

_log = logging.getLogger(__name__)

_MANY_FLAGGED = 4  # From this many on, `explain_flagged` may locate a sample many times over.
_WAIT_S = 5.0
_REST_FACTOR = 3  # After a search, its thread rests this many times as long as the search took.


class Diagnosis:
    """Use it from one event loop.

    The search for a slip can take seconds. So only one runs at a time, for at most a quarter of the
    time, and no request queues for it.
    """

    def __init__(self) -> None:
        self._checker = ThreadPoolExecutor(1, "check")
        self._searcher = ThreadPoolExecutor(1, "search")
        self._next_search_at_s = -math.inf

    def close(self) -> None:
        for pool in (self._checker, self._searcher):
            pool.shutdown(cancel_futures=True)

    async def warning(self, request: LocateRequest, fixes: Fixes) -> str | None:
        """Return what seems wrong with the request's observations, if anything does."""
        flagged = int(np.count_nonzero(fixes.status != "ok"))
        if flagged == 0 and len(fixes) == 1:
            return None  # The usual request, which must stay cheap.
        if flagged < _MANY_FLAGGED:
            return await _within_limit(self._checker.submit(_explain, request, fixes), None)
        unexplained = _unexplained(fixes)
        if time.monotonic() < self._next_search_at_s:
            return unexplained
        self._next_search_at_s = math.inf
        return await _within_limit(self._searcher.submit(self._search, request, fixes), unexplained)

    def _search(self, request: LocateRequest, fixes: Fixes) -> str | None:
        started_s = time.monotonic()
        explanation = _explain(request, fixes)
        now_s = time.monotonic()
        self._next_search_at_s = now_s + _REST_FACTOR * (now_s - started_s)
        return explanation


async def _within_limit(future: Future[str | None], otherwise: str | None) -> str | None:
    try:
        return await asyncio.wait_for(asyncio.shield(asyncio.wrap_future(future)), _WAIT_S)
    except TimeoutError:
        return otherwise


def _explain(request: LocateRequest, fixes: Fixes) -> str | None:
    try:
        return explain_flagged(request.loaded.localizer, request.observations, fixes)
    except Exception:  # The fixes are in the log already, so they must still be answered.
        _log.exception("Cannot explain the flagged fixes of a request.")
        return None


def _unexplained(fixes: Fixes) -> str | None:
    """The warning for when the search has not been run, or has not ended in time."""
    share = np.isin(fixes.status, ["off_map", "invalid"]).mean()
    if share <= 0.5:
        return None
    return (
        f"{share:.0%} of the fixes are off_map or invalid, and the service had no time to look for "
        "the cause. `rmstore locate` looks for it, given these observations as a file."
    )
