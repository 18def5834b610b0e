"""A request to fuse or track, and the records that go into the log and come out of it.

Nothing here uses the database.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.scenes.captures import SceneCaptures
from localizer.scenes.fixes import SceneFixes
from rmstore.store.log.entries import Idempotency, describe_unusable_positions
from rmstore.store.names import clean_name
from rmstore.store.scenes.beliefs import StoredBeliefs
from rmstore.store.scenes.loading import LoadedScene, station_names

if TYPE_CHECKING:  # Importing the filter would slow down the commands that only list.
    from localizer.scenes.filter.belief import Belief


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneEntry:
    """One request's fixes, ready to be logged."""

    loaded: LoadedScene
    captures: SceneCaptures
    fixes: SceneFixes
    keep_observations: bool = False
    idempotency: Idempotency | None = None
    before: StoredBeliefs | None = None  # What a live track started from. None if it is not live.
    after: Mapping[str, Belief] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class LoggedSceneFixes:
    """Fused or tracked fixes that are in the log, in the order of their captures."""

    fixes: SceneFixes
    fix_id: Ints  # [fix]
    located_at: datetime
    scene: str
    versions: Mapping[str, int]  # Of the stations that had a part, by name.
    device: tuple[str | None, ...]  # [fix]
    time_s: Floats  # [fix], NaN where unknown
    latitude_deg: Floats  # [fix], NaN unless the scene is georeferenced
    longitude_deg: Floats
    repeated: bool = False  # Whether this is the first answer to a request that was sent again.

    def __len__(self) -> int:
        return len(self.fixes)

    def records(self) -> list[dict[str, Any]]:
        """Return one dictionary for each fix, with a list of the stations' parts as `parts`."""
        return [
            vars(fix)
            | {
                "fix_id": int(self.fix_id[row]),
                "scene": self.scene,
                "device": self.device[row],
                "time_s": float(self.time_s[row]),
                "latitude_deg": float(self.latitude_deg[row]),
                "longitude_deg": float(self.longitude_deg[row]),
                "parts": [vars(one) | {"version": self.versions[one.station]} for one in fix.parts],
            }
            for row, fix in enumerate(self.fixes)
        ]


def with_clean_names(captures: SceneCaptures) -> SceneCaptures:
    """Check the names of the stations and devices, and spell them as the database does."""
    renamed = dict(zip(captures.by_station, station_names(captures.by_station), strict=True))
    device = captures.device
    if device is not None:
        device = np.array([name and clean_name("device", name) for name in device.tolist()])
    return replace(
        captures,
        by_station={new: captures.by_station[old] for old, new in renamed.items()},
        station_sigma_s={new: captures.sigma_s_of(old) for old, new in renamed.items()},
        device=device,
    )


def describe_lost_positions(captures: SceneCaptures) -> str | None:
    """Say so if a station gives half of a true position, and no other station gives all of it."""
    lacks_position = np.isnan(captures.true_xy_m).any(axis=1)
    for batch in captures.by_station.values():
        if (lacks_position & np.isfinite(batch.true_xy_m).any(axis=1)).any():
            return describe_unusable_positions(batch)
    return None
