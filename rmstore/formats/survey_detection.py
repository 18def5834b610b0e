"""Recognizes a survey's format from its content, and hands it to the reader of that format."""

import re
from dataclasses import replace
from types import ModuleType

from rmstore.errors import FormatError
from rmstore.formats.deepmimo import v2, v3, v4
from rmstore.formats.files.folder import File, Folder
from rmstore.formats.files.text import Text
from rmstore.formats.insite import project as insite_project
from rmstore.formats.ray_table import table
from rmstore.formats.ray_table.columns import ColumnNames
from rmstore.formats.read_errors import parsing
from rmstore.formats.survey.contents import Contents

# Each version's reader, the pattern of its files of paths, and that of its parameter file.
_DEEPMIMO = (
    (v4, v4.MATRIX, r"params\.json"),
    (v3, v3.CHUNK, r"params\.mat"),
    (v2, v2.IMPULSE_RESPONSE, r".+\.params\.mat"),
)
_TABLE = r".+\.(csv|tsv|parquet)(\.gz)?"
_SHOWN_CHOICES = 30
_A_PART = "is at most one part of a DeepMIMO scenario. Give the scenario's whole folder or zip."
_A_WORKBOOK = "is a spreadsheet. Save the sheet as CSV."
_FOREIGN = {
    rb"MATLAB|\x93NUMPY": _A_PART,
    rb"\xd0\xcf\x11\xe0": _A_WORKBOOK,
    rb"\x80[\x02-\x05]": "is a pickle, which can run code and is never loaded. For Sionna's "
    "paths, call rmstore.formats.survey_from_paths in the process that traces them.",
    rb"\s*<(\?xml|scene)": "is XML. If it is a Sionna scene, use 'rmstore trace'.",
    rb"(?i)\s*<(!doctype|html)": "is a web page. Download the file that it links to.",
    rb"version https://git-lfs": "is a Git LFS pointer. Fetch the file with 'git lfs pull'.",
    rb"\s*\{": _A_PART,
    rb"Rar!|7z\xbc\xaf|BZh|\xfd7zXZ|(?s:.{257})ustar": "is an archive but no zip. Unpack it.",
}


def start_of(file: File) -> bytes:
    """Returns the first bytes of a file, which are enough to recognize its format."""
    with parsing(file, "a file"), file.fetch().open("rb") as stream:
        return stream.read(512)


def file_contents(file: File, names: ColumnNames) -> Contents:
    """Opens a survey that is given as a single file."""
    start = start_of(file)
    if start.startswith(b"PAR1"):
        return table.parquet_contents(file, names)
    for signature, verdict in _FOREIGN.items():
        if re.match(signature, start):
            raise FormatError(f"{file} {verdict}")
    text = Text.of(file)
    if insite_project.is_paths(text) or re.fullmatch(
        insite_project.PATHS, file.name, re.IGNORECASE
    ):
        return insite_project.file_contents(file)
    if file.name.lower().endswith((".p2m", ".setup", ".txrx")):
        raise FormatError(f"{file} holds no paths. Give InSite's project folder or .paths file.")
    return table.text_contents(text, names)


def folder_contents(top: Folder, names: ColumnNames, subfolder: str | None) -> Contents:
    """Opens a survey that is given as a folder or a zip.

    If it holds several formats, DeepMIMO is preferred, then InSite's own output, then a ray table.
    """
    folders = list(top.walk())
    converted = [(one, reader) for one in folders if (reader := _deepmimo_reader(one))]
    traced = [(one, insite_project) for one in folders if one.matches(insite_project.PATHS)]
    if candidates := converted + (traced if subfolder or not converted else []):
        folder, reader = _choose_folder(top, candidates, subfolder)
        contents = reader.contents(folder)
        if traced and reader is not insite_project:
            note = (
                f"{top.shown} holds both a DeepMIMO conversion and Wireless InSite's own output. "
                "It is read as DeepMIMO."
            )
            return replace(contents, notes=(*contents.notes, note))
        return contents
    tables = [File(one, match.string) for one in folders for match in one.matches(_TABLE)]
    if len(tables) == 1:
        return file_contents(tables[0], names)
    for reader, _, described_by in _DEEPMIMO:
        if described := next((one for one in folders if one.matches(described_by)), None):
            return reader.contents(described)
    raise FormatError(f"{top.shown} {_why_no_survey(top, tables)}")


def _deepmimo_reader(folder: Folder) -> ModuleType | None:
    return next((reader for reader, paths, _ in _DEEPMIMO if folder.matches(paths)), None)


def _choose_folder(
    top: Folder, candidates: list[tuple[Folder, ModuleType]], subfolder: str | None
) -> tuple[Folder, ModuleType]:
    """Picks one folder of several: a scene of a dynamic scenario, or a study area of InSite."""
    by_path: dict[str, tuple[Folder, ModuleType]] = {}
    for folder, reader in candidates:
        by_path.setdefault(folder.shown.relative_to(top.shown).as_posix(), (folder, reader))
    wanted = (subfolder or ".").replace("\\", "/").strip("/")
    if wanted in by_path:
        return by_path[wanted]
    found = [path for path in by_path if subfolder is None or path.endswith(f"/{wanted}")]
    if len(found) == 1:
        return by_path[found[0]]
    listed = ", ".join(list(by_path)[:_SHOWN_CHOICES]) + ", ..." * (len(by_path) > _SHOWN_CHOICES)
    problem = f"has no single scene in {subfolder!r}" if subfolder else "holds several scenes"
    raise FormatError(f"{top.shown} {problem}. Choose with --subfolder, from: {listed}.")


def _why_no_survey(top: Folder, tables: list[File]) -> str:
    """Ends the sentence that tells the user why a folder is no survey."""
    if tables:
        return f"holds {len(tables)} tables, such as {tables[0].name}. Give one of them."
    if top.matches(r"\[Content_Types\]\.xml|content\.xml"):
        return _A_WORKBOOK
    if top.matches(r"(csi|frequency_hz|delay_s)\.npy"):
        return "is an observation file, for 'rmstore locate'. Give a ray-traced survey."
    if top.matches(r".+\.npy"):
        return _A_PART
    if top.matches(r".+\.zip"):
        return "holds a zip and no survey. Give that zip itself."
    if top.matches(r".+\.(setup|p2m)"):
        return "is an InSite project without .paths files. Run it with propagation paths requested."
    return (
        "holds no DeepMIMO scenario, no InSite .paths file and no ray table. "
        "Give the folder that does."
    )
