"""Reading back the captures that were kept with fused and tracked fixes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sqlalchemy as sa

from localizer.radio.observations import Csi
from localizer.scenes.captures import SceneCaptures
from rmstore.store.log.kept_observations import unpack_observations

_KEPT_PARTS = sa.text("""
    SELECT fix_id, f.alpha, f.device, f.time_s, p.station_id, p.station_sigma_s, p.observation
    FROM rmstore.scene_fixes AS f JOIN rmstore.scene_fix_parts AS p USING (fix_id, located_at)
    WHERE fix_id = ANY(:fix_ids) AND p.station_id = ANY(:station_ids) AND p.observation IS NOT NULL
    ORDER BY fix_id, p.place
""")


@dataclass(frozen=True, kw_only=True, eq=False)
class KeptCaptures:
    fix_ids: list[int]  # [row]
    captures: SceneCaptures
    alpha: float


def read_kept(
    connection: sa.Connection, fix_ids: Sequence[int], name_by_station_id: Mapping[int, str]
) -> KeptCaptures | None:
    """Rebuild the captures of fixes that one request logged, at these stations only.

    Fixes that were erased, or that none of the stations captured, are left out. If that leaves no
    fix, the result is None.
    """
    asked = {"fix_ids": list(fix_ids), "station_ids": list(name_by_station_id)}
    if not (parts := connection.execute(_KEPT_PARTS, asked).all()):
        return None
    fixes = {part.fix_id: part for part in parts}
    row_of = {fix_id: row for row, fix_id in enumerate(fixes)}
    parts_by_station = defaultdict(list)
    for part in parts:
        parts_by_station[name_by_station_id[part.station_id]].append(part)
    captures = SceneCaptures(
        by_station={name: _batch(own, row_of) for name, own in parts_by_station.items()},
        station_sigma_s={name: own[0].station_sigma_s for name, own in parts_by_station.items()},
        time_s=np.array([fix.time_s for fix in fixes.values()], float),
        device=np.array([fix.device or "" for fix in fixes.values()]),
    )
    return KeptCaptures(fix_ids=list(fixes), captures=captures, alpha=parts[0].alpha)


def _batch(parts: Sequence[Any], row_of: Mapping[int, int]) -> Csi:
    """One station's captures, with a row of NaN for each fix that it had no part in."""
    [(_, kept)] = unpack_observations(part.observation for part in parts)
    assert isinstance(kept, Csi)
    source = np.full(len(row_of), -1)
    source[[row_of[part.fix_id] for part in parts]] = np.arange(len(parts))
    batch = kept[source]
    batch.csi[source < 0] = np.nan
    return batch
