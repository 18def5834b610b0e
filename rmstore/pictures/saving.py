"""Saves a figure in the format that the ending of the file's name asks for."""

import os
from pathlib import Path

from matplotlib.figure import Figure

from rmstore.errors import FormatError
from rmstore.formats.files.saving import replacing

_KINDS = ("png", "svg", "pdf", "jpg", "jpeg")


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _KINDS:
        raise FormatError(f"{path} has no known ending. Name it .png, .svg or .pdf.")
    with replacing(path) as stream:
        figure.savefig(stream, format=kind, dpi=130)
