"""The rules for the name of a new station or scene."""

import warnings
from typing import Literal

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from rmstore.db.tables import scenes, stations
from rmstore.errors import InputError

_NAMES_IN_USE = {
    "station": sa.select(stations.c.name).where(stations.c.removed_at.is_(None)),
    "scene": sa.select(scenes.c.name).join(stations).where(stations.c.removed_at.is_(None)),
}


def check_new_name(
    connection: sa.Connection, kind: Literal["station", "scene"], name: str, replaces: str = ""
) -> None:
    """Refuse a name that looks like an option, and warn of one that is easily mistaken.

    Names that are stored already are never checked, so an earlier release's names keep working.
    """
    if name.startswith("-"):
        raise InputError(
            f"{name!r} cannot name a {kind}, because commands would take it for an option. "
            "Choose a name that does not begin with '-'."
        )
    # Python compares, because the server's locale may know the case of ASCII letters only.
    for other in set(connection.scalars(_NAMES_IN_USE[kind])) - {name, replaces}:
        if other.casefold() == name.casefold():
            command = "rename" if kind == "station" else "move"
            warnings.warn(
                f"The {kind} {name!r} differs from {other!r} only by case, and they are two "
                f"{kind}s. If that is a slip, see `rmstore station {command} --help`.",
                stacklevel=2,
            )


def find_or_add_scene(connection: sa.Connection, name: str, **georeference: object) -> int:
    """Return the scene's id. A scene that is new gets the given georeference columns."""
    lookup = sa.select(scenes.c.id).where(scenes.c.name == name)
    if connection.scalar(lookup) is None:
        check_new_name(connection, "scene", name)
        new = insert(scenes).values(name=name, **georeference)
        connection.execute(new.on_conflict_do_nothing())
    return connection.execute(lookup).scalar_one()
