"""Checking the names and notes that users give, and parsing refs such as `campus-north@3`."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Self

from rmstore.errors import InputError

MAX_NAME_LENGTH = 200
MAX_NOTE_LENGTH = 10_000

_VERSIONED = re.compile(r"(.*)@([0-9]+)", re.DOTALL)
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Ref:
    """A reference to a map version: `STATION@3`, or a bare `STATION` for the live version."""

    station: str
    version: int | None  # None means the live version, with the models that were promoted.

    @classmethod
    def parse(cls, ref: str) -> Self:
        if versioned := _VERSIONED.fullmatch(ref):
            return cls(clean_name("station", versioned[1]), int(versioned[2][:18]))
        return cls(clean_name("station", ref), None)

    def __str__(self) -> str:
        return self.station if self.version is None else f"{self.station}@{self.version}"


def clean_name(kind: str, name: str) -> str:
    """Check a name and normalize its Unicode, so that an accent is the same however it is typed."""
    if not 0 < len(name) <= MAX_NAME_LENGTH or name != name.strip() or _CONTROL.search(name):
        raise InputError(
            f"{name[:60]!r} cannot name a {kind}. Give 1 to {MAX_NAME_LENGTH} characters on one "
            "line, with no space at either end."
        )
    return unicodedata.normalize("NFC", clean_text(f"{kind} name", name))


def station_name(name: str) -> str:
    """Check the name of a station, where `STATION@V` is not allowed."""
    ref = Ref.parse(name)
    if ref.version is not None:
        raise InputError(
            f"{name!r} names a version, and a station is wanted here. Give just {ref.station!r}."
        )
    return ref.station


def is_storable(text: str) -> bool:
    """Whether PostgreSQL can hold the text, which rules out NUL and bytes that are not UTF-8."""
    return not _UNSTORABLE.search(text)


def clean_text(kind: str, text: str) -> str:
    if not is_storable(text):
        raise InputError(f"The {kind} {text[:60]!r} is not UTF-8 text. Type it again.")
    if len(text) > MAX_NOTE_LENGTH:
        raise InputError(f"The {kind} has {len(text)} characters. Keep it to {MAX_NOTE_LENGTH}.")
    return text


def file_name(name: str) -> str:
    """Make a file's name storable. It may be any bytes, which is no reason to refuse the file."""
    return _UNSTORABLE.sub("\ufffd", name)
