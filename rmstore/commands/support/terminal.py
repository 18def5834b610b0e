"""Printing untrusted text, so that a terminal shows its control characters and obeys none."""

import io
import sys


def printable(text: str) -> str:
    """Replace line breaks and other control characters with their backslash escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def printable_lines(message: str) -> str:
    return "\n".join(map(printable, message.split("\n")))


def set_output_encoding() -> None:
    """Write UTF-8 to files and pipes in any locale. A terminal gets escapes for what it lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
