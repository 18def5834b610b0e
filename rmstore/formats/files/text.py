"""Opens text files in whatever encoding they were saved, plain or gzipped."""

import codecs
import gzip
import io
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

from rmstore.formats import limits
from rmstore.formats.files.folder import File
from rmstore.formats.read_errors import parsing

_HEAD_BYTES = 2**18
_BYTE_ORDER_MARKS = (  # UTF-32 comes first: its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True, kw_only=True)
class Text:
    """A text file and its detected encoding.

    Every legacy code page is read as Windows-1252. That is safe for numbers, because digits are the
    same in all of them.
    """

    name: str
    path: Path
    gzipped: bool
    encoding: str
    head: str  # The beginning of the text, with every line ending turned into a line feed.

    @classmethod
    def of(cls, file: File) -> Self:
        path = file.fetch()
        with parsing(file, "text"):
            with path.open("rb") as stream:
                gzipped = stream.read(2) == b"\x1f\x8b"
            with _bytes(path, gzipped, str(file)) as stream:
                start = stream.read(_HEAD_BYTES)
        encoding = _encoding(start)
        head = io.TextIOWrapper(io.BytesIO(start), encoding, "replace").read()
        return cls(name=str(file), path=path, gzipped=gzipped, encoding=encoding, head=head)

    def open_bytes(self) -> IO[bytes]:
        return _bytes(self.path, self.gzipped, self.name)

    def open(self) -> IO[str]:
        return io.TextIOWrapper(self.open_bytes(), self.encoding, "replace")

    def read(self) -> str:
        """Returns the whole text. Meant for small files, such as a scenario's parameters."""
        with self.open() as stream:
            whole = stream.read(limits.MAX_SIDE_FILE_BYTES + 1)
        limits.require_at_most(len(whole), limits.MAX_SIDE_FILE_BYTES, "bytes or more", self.name)
        return whole

    def ends_in_a_number(self) -> bool:
        """Whether the file stops right after a digit, as one that was cut short often does.

        This is false for gzipped files, because unpacking them already detects a cut.
        """
        with self.path.open("rb") as stream:
            stream.seek(max(0, self.path.stat().st_size - 4))
            last = stream.read().replace(b"\0", b"")[-1:]
        return not self.gzipped and (last.isdigit() or last == b".")


class _BoundedGzip(gzip.GzipFile):
    """A gzip stream that refuses to unpack more than the limit on a file's size."""

    shown = ""

    def read(self, size: int | None = -1) -> bytes:
        self._check()
        return super().read(-1 if size is None else size)

    def read1(self, size: int = -1) -> bytes:
        self._check()
        return super().read1(size)

    def _check(self) -> None:
        limits.require_at_most(self.tell(), limits.MAX_FILE_BYTES, "bytes or more", self.shown)


def _bytes(path: Path, gzipped: bool, name: str) -> Any:
    if not gzipped:
        return path.open("rb")
    stream = _BoundedGzip(path)
    stream.shown = name
    return stream


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
