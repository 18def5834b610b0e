"""Advisory locks that last until the transaction ends, so a killed client leaves none behind."""

from enum import IntEnum

from sqlalchemy import Connection, text


class Lock(IntEnum):
    """Numbered from "rms" in ASCII, out of the way of other programs in the same database."""

    SCHEMA = 0x726D7300
    VERSION_NUMBERS = 0x726D7301  # Per station.
    RELEASES = 0x726D7302  # Per station: promote, rollback, prune, and saving models.


def hold(connection: Connection, lock: Lock, key: int = 0) -> None:
    connection.execute(
        text("SELECT pg_advisory_xact_lock(CAST(:lock AS integer), CAST(:key AS integer))"),
        {"lock": int(lock), "key": key},
    )
