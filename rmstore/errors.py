"""What can go wrong outside the numerics. Each message names the cause and the remedy."""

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
    """A file is missing, cut, foreign or ambiguous."""


class NotFoundError(Error, LookupError):
    """No such station, version or fix."""


class ConflictError(Error):
    """The request is well formed, but what is stored does not allow it."""


class DatabaseError(Error):
    """The database cannot be reached, written or trusted."""


class CorruptError(DatabaseError):
    """A stored map or model is not what was written."""
