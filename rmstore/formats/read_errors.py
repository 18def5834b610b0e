"""The errors and warnings that the readers share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from localizer.errors import Error
from localizer.radio.given_arrays import ObservationWarning as ObservationWarning
from rmstore.errors import FormatError


class SurveyWarning(UserWarning):
    """A survey can be used, but something in it is probably not what its author meant."""


class NoCoverageError(FormatError):
    """A station reaches none of the receivers that were asked for."""


def survey_warning(message: str) -> None:
    """Warns that a survey is probably not what its author meant. Reading goes on."""
    warnings.warn(message, SurveyWarning, stacklevel=2)


@contextmanager
def parsing(name: object, kind: str) -> Iterator[None]:
    """Turns whatever a library raises while it parses the file `name` into one `FormatError`.

    `kind` says what the file should be, such as "a zip". NumPy, Arrow and zipfile have no error
    type for damaged input: they raise nearly every built-in exception.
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
def optional_file(loss: str) -> Iterator[None]:
    """Use around the reading of a file that the survey can do without.

    If that file is missing or damaged, the error becomes a warning and reading goes on. The warning
    ends with `loss`, a sentence that says what the map will lack.
    """
    try:
        yield
    except FormatError as error:
        survey_warning(f"{error} {loss}")
