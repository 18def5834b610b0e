"""The way of a request to fuse or track: through the locating threads, and into the log.

A request takes its turns one short slice after another, so that others get theirs in between.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from anyio.to_thread import run_sync

from localizer.arrays import Ints, chunks_of
from localizer.scenes.captures import SceneCaptures
from localizer.scenes.fixes import SceneFix, SceneFixes
from rmstore.errors import DatabaseError
from rmstore.store import LoadedVersion, LoggedSceneFixes, Store
from rmstore.store.log.entries import Idempotency
from rmstore.store.scenes.beliefs import MOST_ATTEMPTS, OvertakenError, read_beliefs
from rmstore.store.scenes.entries import SceneEntry
from rmstore.store.scenes.loading import LoadedScene, with_calibration

_CAPTURES_PER_SLICE = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneRequest:
    captures: SceneCaptures
    is_tracked: bool
    alpha: float
    keep_observations: bool
    idempotency: Idempotency | None


@dataclass(frozen=True)
class Fusing:
    store: Store
    take_turn: Callable[[Callable[[], Any]], Awaitable[Any]]  # Runs work on a locating thread.
    commit_timeout_s: float

    async def answer(
        self, request: SceneRequest, stations: Mapping[str, LoadedVersion]
    ) -> tuple[LoggedSceneFixes, str | None]:
        """Work out the fixes and commit them. Returns them, and a warning if there is one."""
        loaded = await self._in_database(partial(self._with_calibration, stations))
        for _ in range(MOST_ATTEMPTS - 1):
            with suppress(OvertakenError):
                return await self._attempt(request, loaded), loaded.warning
        return await self._attempt(request, loaded), loaded.warning

    async def _attempt(self, request: SceneRequest, loaded: LoadedScene) -> LoggedSceneFixes:
        entry = await (self._tracked if request.is_tracked else self._fused)(request, loaded)
        asked = replace(
            entry, keep_observations=request.keep_observations, idempotency=request.idempotency
        )
        return await self._in_database(partial(self.store.scene_log.append, asked))

    async def _fused(self, request: SceneRequest, loaded: LoadedScene) -> SceneEntry:
        captures, fixes = request.captures, list[SceneFix]()
        fuse = partial(loaded.localizer.fuse, alpha=request.alpha, threads=1)
        for rows in _slices(captures, np.arange(len(captures))):
            fixes += await self.take_turn(partial(fuse, captures[rows]))
        return SceneEntry(loaded=loaded, captures=captures, fixes=SceneFixes(tuple(fixes)))

    async def _tracked(self, request: SceneRequest, loaded: LoadedScene) -> SceneEntry:
        captures, by_device = request.captures, request.captures.rows_by_device()
        read = partial(read_beliefs, self.store.database, loaded.scene_id, by_device)
        before = await self._in_database(read)
        beliefs, by_row = dict(before.by_device), dict[int, SceneFix]()
        track = partial(loaded.localizer.track, alpha=request.alpha, threads=1)
        for rows in _slices(captures, np.concatenate(list(by_device.values()))):
            found, advanced = await self.take_turn(partial(track, captures[rows], beliefs))
            by_row.update(zip(rows.tolist(), found, strict=True))
            beliefs |= advanced
        fixes = SceneFixes(tuple(by_row[row] for row in range(len(captures))))
        return SceneEntry(
            loaded=loaded, captures=captures, fixes=fixes, before=before, after=beliefs
        )

    def _with_calibration(self, stations: Mapping[str, LoadedVersion]) -> LoadedScene:
        with self.store.database.transaction(snapshot=True) as connection:
            return with_calibration(connection, stations)

    async def _in_database(self, work: Callable[[], Any]) -> Any:
        try:
            async with asyncio.timeout(self.commit_timeout_s):
                return await run_sync(work, abandon_on_cancel=True)
        except TimeoutError:
            raise DatabaseError("The database did not answer in time.") from None


def _slices(captures: SceneCaptures, rows: Ints) -> list[Ints]:
    return list(chunks_of(rows, max(1, _CAPTURES_PER_SLICE // len(captures.by_station))))
