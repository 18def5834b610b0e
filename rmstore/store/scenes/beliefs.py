"""The stored beliefs of live tracks.

Nothing is locked while a fix is worked out. A belief is replaced only if it is still the one that
the fix started from. Otherwise another request was faster, and the fix is worked out again.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING

import safetensors.numpy
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from rmstore.db import Database, tables
from rmstore.errors import ConflictError

if TYPE_CHECKING:  # Importing the filter would slow down the commands that only list.
    from localizer.scenes.filter.belief import Belief

MOST_ATTEMPTS = 20


class OvertakenError(ConflictError):
    """Another request advanced or erased a belief after it was read."""


@dataclass(frozen=True, eq=False)
class StoredBeliefs:
    """Beliefs as they were read, and the fix that wrote each. Both are by device."""

    by_device: Mapping[str, Belief] = field(default_factory=dict)
    fix_id: Mapping[str, int] = field(default_factory=dict)


def read_beliefs(database: Database, scene_id: int, devices: Collection[str]) -> StoredBeliefs:
    from localizer.scenes.filter.belief import Belief

    asked = tables.beliefs.c.device == sa.any_(sa.literal(list(devices), sa.ARRAY(sa.Text)))
    with database.transaction() as connection:
        query = tables.beliefs.select().filter_by(scene_id=scene_id).where(asked)
        rows = connection.execute(query).all()
    return StoredBeliefs(
        {row.device: Belief.from_arrays(safetensors.numpy.load(row.belief)) for row in rows},
        {row.device: row.fix_id for row in rows},
    )


def replace_beliefs(
    connection: sa.Connection,
    scene_id: int,
    before: StoredBeliefs,
    after: Mapping[str, Belief],
    fix_id: int,
    located_at: datetime,
) -> None:
    """Store the beliefs that changed. Raises OvertakenError if one is no longer as `before`."""
    for device in sorted(after):  # In this order, two requests cannot deadlock.
        if after[device] is before.by_device.get(device):
            continue
        key = {"scene_id": scene_id, "device": device}
        packed = safetensors.numpy.save(after[device].to_arrays())
        values = {"fix_id": fix_id, "located_at": located_at, "belief": packed}
        change: sa.Insert | sa.Update
        if device in before.fix_id:
            unchanged = tables.beliefs.update().filter_by(**key, fix_id=before.fix_id[device])
            change = unchanged.values(values)
        else:
            change = insert(tables.beliefs).values(key | values).on_conflict_do_nothing()
        if connection.scalar(change.returning(tables.beliefs.c.fix_id)) is None:
            raise OvertakenError(
                f"Other requests keep advancing the track of {device!r}, so this one was not "
                "logged. Send a device's captures one request at a time."
            )
