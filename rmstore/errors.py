"""The errors of files, the store and the database. Each message names the cause and the remedy."""

from localizer.errors import Error, InputError

__all__ = [
    "ConflictError",
    "CorruptError",
    "DatabaseError",
    "Error",
    "FormatError",
    "InputError",
    "NotFoundError",
]


class FormatError(InputError):
    """A file is missing, cut short, of another format, or ambiguous."""


class NotFoundError(Error, LookupError):
    """The station, version, scene, fix or token that was asked for does not exist."""


class ConflictError(Error):
    """The request is well formed, but what is stored does not allow it."""


class DatabaseError(Error):
    """The database cannot be reached, written or trusted."""


class CorruptError(DatabaseError):
    """A stored map or model differs from what was written."""
