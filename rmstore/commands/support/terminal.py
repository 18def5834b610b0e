"""Text from files and from the database reaches a terminal as text, never as an instruction."""

import io
import sys


def printable(text: str) -> str:
    """With line breaks and escape sequences spelt out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def printable_lines(message: str) -> str:
    return "\n".join(map(printable, message.split("\n")))


def set_output_encoding() -> None:
    """Files and pipes get UTF-8 in any locale. A terminal gets escapes for what it lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
