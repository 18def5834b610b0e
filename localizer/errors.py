"""The base classes of the project's errors. Each message names the cause and the remedy."""


class Error(Exception):
    """Any error that the project raises on purpose, as opposed to a bug."""


class InputError(Error, ValueError):
    """A survey, an observation or an argument that cannot be used."""


class NotTrainedError(Error):
    """The map has no model for this sounder or method."""
