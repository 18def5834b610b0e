"""The one place where the driver's errors become the project's."""

import psycopg
from psycopg import errors as codes

from rmstore.errors import ConflictError, DatabaseError, Error, InputError

_BY_CONSTRAINT = {
    "activations_station_id_step_key": (
        "Someone else changed the live version at the same moment. See `rmstore history`."
    ),
    "api_tokens_name_idx": "A token of that name is in use. Revoke it, or choose another name.",
    "immutable": "Stored versions and their history cannot be changed. Ingest a new version.",
    "stations_name_key": "Someone else has just given a station that name. Choose another.",
    "map_versions_station_id_version_key": (
        "Someone else stored that version number at the same moment. Ingest again."
    ),
}


def translate(error: psycopg.Error, where: str) -> Error:
    """Turn a driver's error into ours. `where` is the database's URL without its password."""
    reason = " ".join((error.diag.message_primary or str(error)).split()).rstrip(".")
    if isinstance(error, psycopg.IntegrityError):
        fallback = f"The database refused the change: {reason}. Nothing was stored."
        return ConflictError(_BY_CONSTRAINT.get(error.diag.constraint_name or "", fallback))
    if isinstance(error, psycopg.DataError):
        return InputError(f"The database cannot hold a value: {reason}. Nothing was stored.")
    if isinstance(error, codes.DiskFull):
        return DatabaseError(
            f"The database is out of space ({reason}), so nothing was stored. Free some on its "
            "disk; `rmstore prune` and `rmstore expire` keep it from growing."
        )
    if isinstance(error, codes.InsufficientPrivilege):
        return DatabaseError(
            f"This database account may not do that: {reason}. Use an account that has the "
            "role rmstore_service to locate, rmstore_operator to change maps, or the database's "
            "owner for `rmstore db`."
        )
    if isinstance(error, codes.LockNotAvailable):
        return DatabaseError("A long query holds a lock that this needs. Try again when it ends.")
    if isinstance(error, psycopg.OperationalError) and _is_connection_fault(error):
        return DatabaseError(
            f"Cannot reach the database at {where}: {reason}. "
            "Check that the server runs, and the URL and password."
        )
    return DatabaseError(f"The database at {where} failed: {reason}.")


def _is_connection_fault(error: psycopg.Error) -> bool:
    return error.sqlstate is None or error.sqlstate.startswith(("08", "28", "57P"))
