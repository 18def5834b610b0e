"""Writes a file so that it appears either complete or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rmstore.errors import FormatError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a stream to a temporary file, which replaces `path` if the block succeeds."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # Never replace a pipe or a device.
            with target.open("wb") as stream:
                yield stream
            return
        target = target.resolve()
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with partial.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())  # Otherwise a power cut could leave an empty file.
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise FormatError(
            f"{path} cannot be written ({error.strerror or error}). Choose another place."
        ) from error
