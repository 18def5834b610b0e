"""The root of the project's errors. Each message names the cause and the remedy."""


class Error(Exception):
    """Anything the project refuses on purpose."""


class InputError(Error, ValueError):
    """A survey, an observation or an argument that cannot be used."""


class NotTrainedError(Error):
    """The map has no model for this sounder or method."""
