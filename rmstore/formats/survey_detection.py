"""Recognizes a survey's format from its content, and hands it to the reader of that format."""

import re
import zipfile
from dataclasses import replace
from types import ModuleType

from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.deepmimo import v2, v3, v4
from rmstore.formats.files.array_file import array_format, first_bytes, open_arrays
from rmstore.formats.files.folder import File, Folder
from rmstore.formats.files.foreign import SPREADSHEET, what_it_is
from rmstore.formats.files.text import Text
from rmstore.formats.insite import project as insite_project
from rmstore.formats.nist_qd import scenario as nist_qd
from rmstore.formats.observations.recognition import are_observations
from rmstore.formats.ray_table import table
from rmstore.formats.ray_table.columns import ColumnNames
from rmstore.formats.ray_table.matrices import matrix_contents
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
_A_PART = "is one part of a DeepMIMO scenario. Give the scenario's whole folder or zip."
_DEEPMIMO_FILE = (
    r"(.+\.)?params\.(json|mat)|BS\d+_(UE_\d+-\d+|BS)\.mat|.+_t\d+_tx\d+_r\d+\.(mat|np[yz])"
    r"|.+\.(\d+\.(CIR|DoD|DoA|LoS|PL)|(TX_|RX_)?Loc)(\.BSBS)?\.mat"
)
_BINARY_PATHS = r".+\.paths\..+\.bin\.p2m"
_IN_BINARY = (
    "holds InSite's paths in their binary form, which is not read. Have InSite write text output: "
    ".paths files that end in .p2m without .bin."
)
_OBSERVATIONS = "is an observation file, for 'rmstore locate'. Give a ray-traced survey."
_UNKNOWN = (
    "is no known survey. Give a DeepMIMO, Wireless InSite or NIST Q-D folder, or convert it to a "
    "ray table: a CSV file with the columns x_m, y_m, delay_s, power_db and aod_azimuth_deg."
)


def is_zipped_folder(file: File) -> bool:
    """Whether the file is a zip of a scenario. An `.npz` file is a zip too, but is one file."""
    with parsing(file, "a zip"):
        if array_format(first_bytes(file.fetch())) != "npz":
            return False
        with zipfile.ZipFile(file.fetch()) as archive:
            return not all(re.fullmatch(r"[^/\\]+\.npy", name) for name in archive.namelist())


def file_contents(file: File, names: ColumnNames) -> Contents:
    """Opens a survey that is given as a single file."""
    with parsing(file, "a file"):
        start = first_bytes(file.fetch())
    if start.startswith(b"PAR1"):
        return table.parquet_contents(file, names)
    if format := array_format(start):
        return _array_contents(file, format, names)
    if foreign := what_it_is(start):
        raise FormatError(f"{file} {foreign}")
    text = Text.of(file)
    if nist_qd.is_output(text):
        return nist_qd.file_contents(file)
    if re.match(r"\s*(\[\s*)?\{", text.head):
        raise FormatError(f"{file} {_A_PART if _is_named(file, _DEEPMIMO_FILE) else _UNKNOWN}")
    if insite_project.is_paths(text) or _is_named(file, insite_project.PATHS):
        return insite_project.file_contents(file)
    if _is_named(file, _BINARY_PATHS):
        raise FormatError(f"{file} {_IN_BINARY}")
    if file.name.lower().endswith((".p2m", ".setup", ".txrx")):
        raise FormatError(f"{file} holds no paths. Give InSite's project folder or .paths file.")
    return table.text_contents(text, names)


def _is_named(file: File, pattern: str) -> bool:
    return re.fullmatch(pattern, file.name, re.IGNORECASE) is not None


def _array_contents(file: File, format: str, names: ColumnNames) -> Contents:
    if _is_named(file, _DEEPMIMO_FILE) and not names.has_given:
        raise FormatError(f"{file} {_A_PART}")
    with (
        parsing(file, "a file of arrays"),
        open_arrays(file.fetch(), str(file), format, limits.MAX_FILE_BYTES) as arrays,
    ):
        if not names.has_given and are_observations(arrays):
            raise FormatError(f"{file} {_OBSERVATIONS}")
        if format == "npy":
            raise FormatError(f"{file} is a bare array, which {_UNKNOWN}")
        return matrix_contents(arrays, names)


def folder_contents(top: Folder, names: ColumnNames, subfolder: str | None) -> Contents:
    """Opens a survey that is given as a folder or a zip.

    If it holds several formats, DeepMIMO is preferred, then InSite, then NIST Q-D, then a ray
    table.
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
    if scenarios := [(one, nist_qd) for one in folders if one.matches(nist_qd.OUTPUT)]:
        return nist_qd.contents(_choose_folder(top, scenarios, subfolder)[0])
    tables = [File(one, match.string) for one in folders for match in one.matches(_TABLE)]
    if len(tables) == 1:
        return file_contents(tables[0], names)
    for reader, _, described_by in _DEEPMIMO:
        if described := next((one for one in folders if one.matches(described_by)), None):
            return reader.contents(described)
    raise FormatError(f"{top.shown} {_why_no_survey(folders, tables)}")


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
    found = [path for path in by_path if subfolder is None or f"/{wanted}/" in f"/{path}/"]
    if len(found) == 1:
        return by_path[found[0]]
    listed = ", ".join(list(by_path)[:_SHOWN_CHOICES]) + ", ..." * (len(by_path) > _SHOWN_CHOICES)
    problem = f"has no single scene in {subfolder!r}" if subfolder else "holds several scenes"
    raise FormatError(f"{top.shown} {problem}. Choose with --subfolder, from: {listed}.")


def _why_no_survey(folders: list[Folder], tables: list[File]) -> str:
    """Ends the sentence that tells the user why these folders hold no survey."""
    top = folders[0]
    if tables:
        return f"holds {len(tables)} tables, such as {tables[0].name}. Give one of them."
    if top.matches(r"\[Content_Types\]\.xml|content\.xml"):
        return SPREADSHEET
    if any(one.matches(_BINARY_PATHS) for one in folders):
        return _IN_BINARY
    if top.matches(_DEEPMIMO_FILE):
        return _A_PART
    if inner := top.matches(r".+\.(zip|mat|h5|hdf5|npz)"):
        return f"is no scenario, but holds files such as {inner[0].string}. Give one such file."
    if top.matches(r".+\.(setup|p2m)"):
        return "is an InSite project without .paths files. Run it with propagation paths requested."
    return (
        "holds no DeepMIMO scenario, no InSite .paths file, no qdOutput.json and no ray table. "
        "Give the folder that does."
    )
