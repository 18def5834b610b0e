"""Where the arrays of an uncompressed `.npz` lie in its bytes. Anything unusual raises."""

import io
import re
import struct
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from rmstore.formats.files.npz import Header, read_header

DIRECTORY_ENTRY = b"PK\x01\x02"

Span = tuple[int, int]  # The start and the end of some bytes.

# A member's local header ends with the lengths of two fields that come before its data.
_LOCAL_HEADER = struct.Struct("<26xHH")
# A member's checksum stands twice: this far into its local header, and into its directory entry.
_CRC_IN_HEADER, _CRC_IN_DIRECTORY, _CRC_BYTES = 14, 16, 4


@dataclass(frozen=True, kw_only=True)
class Member:
    name: str
    content: Span
    crc_in_header: Span
    crc_in_directory: Span

    @property
    def spans(self) -> list[Span]:
        """The bytes that change with its content."""
        return [self.content, self.crc_in_header, self.crc_in_directory]


@dataclass(frozen=True, kw_only=True)
class StoredArray:
    member: Member
    header: Header
    values_start: int

    @classmethod
    def of(cls, body: bytes, member: Member) -> Self:
        start, end = member.content
        header = read_header(stream := io.BytesIO(body[start:end]), member.name, or_text=True)
        return cls(member=member, header=header, values_start=start + stream.tell())

    @property
    def spans(self) -> list[Span]:
        """The bytes that change with its values."""
        values = (self.values_start, self.member.content[1])
        return [values, self.member.crc_in_header, self.member.crc_in_directory]

    def read(self, body: bytes) -> NDArray[Any]:
        (start, end), header = self.member.content, self.header
        crc = int.from_bytes(body[slice(*self.member.crc_in_directory)], "little")
        if zlib.crc32(body[start:end]) != crc:
            raise ValueError("damaged")
        order: Literal["F", "C"] = "F" if header.fortran_order else "C"
        values = np.frombuffer(body[self.values_start : end], header.dtype)
        # The copy is writable like any other observation, so no kernel is compiled a second time.
        return values.reshape(header.shape, order=order).copy()


def zip_members(body: bytes, most: int) -> dict[str, Member]:
    """Return the members by name."""
    listed = zipfile.ZipFile(io.BytesIO(body)).infolist()
    if len(listed) > most or any(one.compress_type != zipfile.ZIP_STORED for one in listed):
        raise ValueError("compressed, or too many arrays")
    entries = [found.start() for found in re.finditer(DIRECTORY_ENTRY, body)]
    return {
        one.filename: _member(body, one, entry) for one, entry in zip(listed, entries, strict=True)
    }


def _member(body: bytes, info: zipfile.ZipInfo, directory_entry: int) -> Member:
    lengths = _LOCAL_HEADER.unpack_from(body, info.header_offset)
    start = info.header_offset + _LOCAL_HEADER.size + sum(lengths)
    in_header = info.header_offset + _CRC_IN_HEADER
    in_directory = directory_entry + _CRC_IN_DIRECTORY
    return Member(
        name=info.filename,
        content=(start, start + info.file_size),
        crc_in_header=(in_header, in_header + _CRC_BYTES),
        crc_in_directory=(in_directory, in_directory + _CRC_BYTES),
    )
