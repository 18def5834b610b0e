"""How readers refuse a file, and how they voice a doubt."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from localizer.errors import Error
from rmstore.errors import FormatError


class SurveyWarning(UserWarning):
    """A survey can be used, but something in it is probably not what its author meant."""


class NoCoverageError(FormatError):
    """A station reaches none of the receivers that were asked for."""


def doubt(message: str) -> None:
    warnings.warn(message, SurveyWarning, stacklevel=2)


@contextmanager
def parsing(name: object, kind: str) -> Iterator[None]:
    """Turns whatever a library raises on foreign bytes into one `FormatError`.

    NumPy, Arrow and zipfile have no error family for damage: they raise nearly every built-in.
    """
    try:
        yield
    except Error:
        raise
    except FileNotFoundError:
        raise FormatError(f"{name} does not exist. Check the path, or copy it again.") from None
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise FormatError(f"{name} cannot be opened ({error.strerror}). Check the path.") from None
    except Exception as error:
        detail = str(error).partition("\n")[0][:120] or type(error).__name__
        raise FormatError(
            f"{name} is cut short, damaged or not {kind} ({detail}). Copy or save it again."
        ) from error


@contextmanager
def dispensable(loss: str) -> Iterator[None]:
    """Around a side file: its damage is a warning that ends with `loss`, and reading goes on."""
    try:
        yield
    except FormatError as error:
        doubt(f"{error} {loss}")
