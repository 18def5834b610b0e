"""Zips, foreign files, limits and checksums."""

import gzip
import hashlib
import pickle
import tempfile
import zipfile

import pytest

from rmstore.errors import FormatError
from rmstore.formats import limits, read_survey
from tests.formats.writers import (
    assert_same_rays,
    csv_text,
    scene,
    write_csv,
    write_insite,
    write_v2,
    write_v3,
    write_v4,
    zipped,
)

SCENE = scene()
WRITERS = {
    "v2": lambda to: write_v2(to, SCENE),
    "v3": lambda to: write_v3(to, SCENE),
    "v4": lambda to: write_v4(to, {(1, 0, 0): SCENE}),
    "insite": lambda to: write_insite(to, SCENE),
    "table": lambda to: to.mkdir() or write_csv(to, SCENE).parent,
}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


@pytest.mark.parametrize("inside", ["", "town/", "downloads\\town\\"])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_zip_flat_or_nested_reads_as_its_folder(tmp_path, scratch, kind, inside):
    path = zipped(WRITERS[kind](tmp_path / "town"), tmp_path / "download", inside=inside)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("__MACOSX/town/._BS1_UE_0-12.mat", "resource fork")
    file = read_survey(path)
    assert_same_rays(file.survey, SCENE)
    assert file.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    assert not list(scratch.iterdir())


def test_a_zip_cannot_write_outside_the_scratch_folder(tmp_path, scratch):
    with zipfile.ZipFile(tmp_path / "bad.zip", "w") as archive:
        archive.writestr("../../escaped.csv", csv_text(SCENE))
    with pytest.raises(FormatError, match="member outside itself"):
        read_survey(tmp_path / "bad.zip")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["bad.zip", "scratch"]


def test_a_folders_checksum_follows_the_stations_own_files_and_not_its_place(tmp_path):
    first = write_v4(tmp_path / "a", {(1, 0, 0): SCENE}, ending="npy")
    (write_v4(tmp_path / "b", {(1, 0, 0): SCENE}, ending="npy") / "notes.txt").write_text("!")
    moved = write_v4(tmp_path / "c", {(1, 0, 0): scene(wall_shift_m=1.0)}, ending="npy")
    assert read_survey(first).sha256 == read_survey(tmp_path / "b").sha256
    assert read_survey(first).sha256 != read_survey(moved).sha256


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps({"paths": 1}), "is a pickle"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"MATLAB 5.0 MAT-file", "cut short"),
        (b"\xd0\xcf\x11\xe0", "spreadsheet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a known survey format"),
        (b"PK\x03\x04 and no more", "cut short"),
        (b"PAR1 and no more", "cut short"),
    ],
)
def test_foreign_files_are_told_by_content(tmp_path, content, message):
    (tmp_path / "rays.csv").write_bytes(content)
    with pytest.raises(FormatError, match=message):
        read_survey(tmp_path / "rays.csv")


def test_a_missing_path_and_an_empty_folder(tmp_path):
    with pytest.raises(FormatError, match="does not exist"):
        read_survey(tmp_path / "no" / "rays.csv")
    with pytest.raises(FormatError, match="holds no DeepMIMO scenario"):
        read_survey(tmp_path)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_RECEIVERS", "MAX_RAYS"])
@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.filterwarnings("ignore:.*the limit is 10")
def test_every_reader_keeps_to_the_limits(tmp_path, monkeypatch, kind, limit):
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(FormatError, match="the limit is 10"):
        read_survey(WRITERS[kind](tmp_path / "town"))


@pytest.mark.parametrize("limit", ["MAX_UNPACKED_BYTES", "MAX_ZIP_MEMBERS"])
def test_a_zip_is_measured_before_it_is_unpacked(tmp_path, monkeypatch, limit):
    path = zipped(write_v3(tmp_path / "town", SCENE), tmp_path / "town.zip")
    monkeypatch.setattr(limits, limit, 2)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(FormatError, match="the limit is 2"):
        read_survey(path)


def test_gzip_is_bounded_by_what_it_unpacks_to(tmp_path, monkeypatch):
    (tmp_path / "rays.csv.gz").write_bytes(
        gzip.compress(csv_text(SCENE).encode() + b"\n" * 5_000_000)
    )
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100_000)
    with pytest.raises(FormatError, match="the limit is 100,000"):
        read_survey(tmp_path / "rays.csv.gz")


def test_one_position_cannot_take_all_the_rays(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RAYS_PER_RECEIVER", 4)
    with pytest.raises(FormatError, match="5 rays at one position"):
        read_survey(write_csv(tmp_path, SCENE))


def test_a_claimed_count_is_refused_without_reading_on(tmp_path):
    (tmp_path / "a.paths.t001_01.r002.p2m").write_text("# huge\n99999999999\n1 0\n")
    with pytest.raises(FormatError, match="99,999,999,999 receivers"):
        read_survey(tmp_path)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("v2", "town.1.DoD.mat"),
        ("v3", "BS1_UE_0-12.mat"),
        ("v4", "params.json"),
        ("v4", "power_t001_tx000_r000.npz"),
        ("insite", "study/town.paths.t001_01.r009.p2m"),
    ],
)
def test_a_git_lfs_pointer_is_named_anywhere_in_a_scenario(tmp_path, kind, name):
    folder = WRITERS[kind](tmp_path / "town")
    if kind != "insite":
        with pytest.raises(FormatError, match="one part of a DeepMIMO scenario"):
            read_survey(folder / name)
    (folder / name).write_text("version https://git-lfs.github.com/spec/v1\nsize 1234\n")
    for source in (folder, zipped(folder, tmp_path / "town.zip")):
        with pytest.raises(FormatError, match="git lfs pull"):
            read_survey(source)


def test_insites_binary_output_is_named(tmp_path):
    (tmp_path / "area").mkdir()
    (tmp_path / "p.setup").write_text("CarrierFrequency 3500000000\n")
    (path := tmp_path / "area" / "p.paths.t001_01.r002.bin.p2m").write_bytes(bytes(64))
    for source in (tmp_path, path.parent, path):
        with pytest.raises(FormatError, match=r"binary form.* text output"):
            read_survey(source)
