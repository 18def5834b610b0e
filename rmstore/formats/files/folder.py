"""Lets readers list and open files in the same way, whether they are on disk or inside a zip."""

import hashlib
import os
import re
import shutil
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path, PurePath, PurePosixPath

from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.foreign import LFS_POINTER, what_it_is
from rmstore.formats.read_errors import parsing
from rmstore.formats.survey.contents import in_natural_order

_DEEPEST_LEVEL = 4
_MOST_FOLDERS = 20_000


class _Disk:
    """The files of a folder on disk. Remembers which were read, for the checksum."""

    def __init__(self) -> None:
        self.fetched: set[Path] = set()
        self.entries = cache(self._entries)

    def _entries(self, folder: PurePath) -> tuple[list[str], list[str]]:
        """Returns the names of the files in a folder, and the names of its subfolders."""
        _, folders, files = next(os.walk(folder), ("", [], []))
        return files, folders

    def fetch(self, file: PurePath, shown: str) -> Path:
        path = Path(file)
        with parsing(shown, "a file"):
            size = path.stat().st_size
        if not path.is_file():
            raise FormatError(f"{shown} is a pipe or a device. Save it as a file first.")
        limits.require_at_most(size, limits.MAX_FILE_BYTES, "bytes", shown)
        self.fetched.add(path)
        return path


class _Zip:
    """The files of a zip. Each is unpacked when it is first needed, under a generated name."""

    def __init__(self, archive: zipfile.ZipFile, scratch: Path, shown: str) -> None:
        members = [member for member in archive.infolist() if member.filename[-1:] not in "/\\"]
        unpacked = sum(member.file_size for member in members)
        limits.require_at_most(len(members), limits.MAX_ZIP_MEMBERS, "files", shown)
        limits.require_at_most(unpacked, limits.MAX_UNPACKED_BYTES, "bytes unpacked", shown)
        self.fetched: set[Path] = set()
        self._archive, self._scratch = archive, scratch
        self._members: dict[PurePath, zipfile.ZipInfo] = {}
        self._files: dict[PurePath, list[str]] = defaultdict(list)
        self._folders: dict[PurePath, set[str]] = defaultdict(set)
        for member in members:
            path = PurePosixPath(member.filename.replace("\\", "/"))
            if path.is_absolute() or ".." in path.parts:
                raise FormatError(
                    f"{shown} has a member outside itself, {member.filename!r}. "
                    "Do not unpack it; get the file from its source again."
                )
            self._members[path] = member
            self._files[path.parent].append(path.name)
            for folder in path.parents[:-1]:
                self._folders[folder.parent].add(folder.name)

    def entries(self, folder: PurePath) -> tuple[list[str], list[str]]:
        return self._files[folder], list(self._folders[folder])

    def fetch(self, file: PurePath, shown: str) -> Path:
        member = self._members[file]
        target = self._scratch / str(member.header_offset)
        if target in self.fetched:
            return target
        limits.require_at_most(member.file_size, limits.MAX_FILE_BYTES, "bytes", shown)
        plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if member.flag_bits & 1 or not plain:
            raise FormatError(f"{shown} is encrypted or not deflated. Unpack the zip yourself.")
        if member.file_size > shutil.disk_usage(self._scratch).free:
            raise FormatError(f"{shown} does not fit into {self._scratch.parent}. Set TMPDIR.")
        with (
            parsing(shown, "a zip"),
            self._archive.open(member) as packed,
            target.open("wb") as out,
        ):
            shutil.copyfileobj(packed, out)
        self.fetched.add(target)
        return target


@dataclass(frozen=True)
class Folder:
    """A folder on disk or inside a zip."""

    _tree: _Disk | _Zip
    _path: PurePath
    shown: PurePath  # The path that messages show for this folder.

    @staticmethod
    def on_disk(path: Path) -> "Folder":
        return Folder(_Disk(), path.resolve(), path)

    @property
    def files(self) -> list[str]:
        return _visible(self._tree.entries(self._path)[0])

    @property
    def parent(self) -> "Folder":
        shown = self.shown.parent if self.shown.name not in ("", "..") else self.shown / ".."
        return replace(self, _path=self._path.parent, shown=shown)

    def subfolder(self, name: str) -> "Folder":
        """Returns the folder of this name, in any letter case. If there is none, it is empty."""
        names = self._tree.entries(self._path)[1]
        name = next((one for one in names if one.casefold() == name.casefold()), name)
        return replace(self, _path=self._path / name, shown=self.shown / name)

    def matches(self, pattern: str) -> list[re.Match[str]]:
        """Returns a match for each file whose whole name fits the pattern, in any letter case."""
        found = (re.fullmatch(pattern, name, re.IGNORECASE | re.ASCII) for name in self.files)
        return [match for match in found if match]

    def find(self, pattern: str, *, or_above: bool = False) -> "File | None":
        """Returns the first file that fits the pattern. `or_above` also tries the parent."""
        for folder in (self, self.parent) if or_above else (self,):
            if found := folder.matches(pattern):
                return File(folder, found[0].string)
        return None

    def require(self, pattern: str, missing: str, *, or_above: bool = False) -> "File":
        """Like `find`, but refuses the folder if it lacks the file, which is called `missing`."""
        if file := self.find(pattern, or_above=or_above):
            return file
        raise FormatError(f"{self.shown} lacks {missing}. Copy or download the whole scenario.")

    def walk(self) -> Iterator["Folder"]:
        """Yields this folder and those up to a few levels below it, the shallowest first."""
        level, seen = [self], 0
        for _ in range(_DEEPEST_LEVEL + 1):
            yield from level
            level = [
                replace(one, _path=one._path / name, shown=one.shown / name)
                for one in level
                for name in _visible(self._tree.entries(one._path)[1])
            ]
            seen += len(level)
            limits.require_at_most(seen, _MOST_FOLDERS, "folders", str(self.shown))

    def digests(self) -> Callable[[], str]:
        """Returns a function that gives one SHA-256 over the files of one station.

        Call it after reading each station. It covers the files read since the previous call, and
        those read before `digests` itself, which all stations share.
        """
        fetched = self._tree.fetched
        common = set(fetched)

        def digest() -> str:
            each = sorted(sha256_of(path) for path in common | fetched)
            fetched.clear()
            return hashlib.sha256("".join(each).encode()).hexdigest()

        return digest


@dataclass(frozen=True)
class File:
    folder: Folder
    name: str

    def __str__(self) -> str:
        return str(self.folder.shown / self.name)

    def fetch(self) -> Path:
        """Checks the file's size, unpacks it if it is in a zip, and returns a path to read."""
        path = self.folder._tree.fetch(self.folder._path / self.name, str(self))
        with parsing(self, "a file"), path.open("rb") as stream:
            if stream.read(len(LFS_POINTER)) == LFS_POINTER:
                raise FormatError(f"{self} {what_it_is(LFS_POINTER)}")
        return path


@contextmanager
def zip_folder(path: Path) -> Iterator[Folder]:
    with parsing(path, "a zip"):
        archive = zipfile.ZipFile(path)
    with archive, tempfile.TemporaryDirectory(prefix="rmstore-") as scratch:
        yield Folder(_Zip(archive, Path(scratch), str(path)), PurePosixPath(), path)


def sha256_of(path: Path) -> str:
    with parsing(path, "a file"), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _visible(names: list[str]) -> list[str]:
    """Sorts the names, and leaves out the hidden files that macOS and editors leave behind."""
    kept = (name for name in names if not name.startswith((".", "__MACOSX", "~$")))
    return sorted(kept, key=in_natural_order)
