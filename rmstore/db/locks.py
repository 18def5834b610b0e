"""Locks that last until the transaction ends, so that a killed client leaves none behind."""

from enum import IntEnum

from sqlalchemy import Connection, text


class Lock(IntEnum):
    """Advisory locks. Their numbers begin with "rms" in ASCII, to avoid other programs' locks."""

    SCHEMA = 0x726D7300
    VERSION_NUMBERS = 0x726D7301  # Per station.
    RELEASES = 0x726D7302  # Per station: promote, rollback, prune, and saving models.
    SCENE_CALIBRATIONS = 0x726D7303  # Per scene.


def hold_off_log_writers(connection: Connection) -> None:
    """Wait for fixes that are being logged, and keep new ones out until the transaction ends.

    New fixes also queue while this waits, so it gives up after a second.
    """
    connection.execute(text("SET LOCAL lock_timeout = '1s'"))
    connection.execute(text("LOCK TABLE ONLY rmstore.fixes IN SHARE MODE"))


def hold(connection: Connection, lock: Lock, key: int = 0) -> None:
    """Wait for an advisory lock, and keep it until the transaction ends.

    `key` is a station's or a scene's id.
    """
    connection.execute(
        text("SELECT pg_advisory_xact_lock(CAST(:lock AS integer), CAST(:key AS integer))"),
        {"lock": int(lock), "key": key},
    )
