import os
import stat
import zipfile

import pytest

import rmstore
from rmstore.db import tables
from rmstore.store import Georeference
from tests.database import execute, new_database
from tests.scenes import courtyard
from tests.store.helpers import assert_same, count


def contents(url):
    return {
        name: sorted(execute(url, f"SELECT t::text FROM {name} AS t"))
        for name in tables.metadata.tables
    }


@pytest.fixture
def backup(live, add_version, observe, cli, tmp_path):
    live.georeference("yard", Georeference(crs="EPSG:32633"))
    live.locate("yard", observe(3), device="Zoë", keep_observations=True)
    for _ in range(2):
        live.promote(add_version(note="a\ttab, a \\ and a\nline"), force=True)
    live.prune()
    assert "3 versions, 3 models and 3 fixes" in cli("db", "backup", tmp_path / "b.zip").stdout
    return tmp_path / "b.zip"


def test_a_restored_database_is_the_same_and_goes_on(
    backup, live, database_url, empty_database_url, observe, cli
):
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    cli("--db", empty_database_url, "db", "restore", backup)
    assert contents(empty_database_url) == contents(database_url)
    assert count(empty_database_url, "rmstore.fixes_default") == 0
    with rmstore.connect(empty_database_url) as restored:
        here, there = (one.locate("yard", observe(10, seed=1)) for one in (live, restored))
        assert_same([here.fixes, here.fix_id], [there.fixes, there.fix_id])
        assert restored.ingest(courtyard(), station="yard").version == 4
        assert restored.rollback("yard").version == 2


def test_a_restore_never_overwrites(backup, database_url, cli):
    before = contents(database_url)
    assert "already holds data" in cli.refusal("db", "restore", backup)
    assert contents(database_url) == before


def test_a_damaged_backup_restores_nothing(backup, server_url, template_url, cli, tmp_path):
    whole = backup.read_bytes()
    with zipfile.ZipFile(backup) as archive:
        place = archive.getinfo("fixes").header_offset + 500
    with zipfile.ZipFile(tmp_path / "foreign.zip", "w") as foreign:
        foreign.writestr("manifest.json", "[]")
    entry = whole.rindex(b"PK\x01\x02")
    damaged = [
        whole[: len(whole) // 2],
        whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :],
        (tmp_path / "foreign.zip").read_bytes(),
        whole[: entry + 6] + b"\xff" + whole[entry + 7 :],  # The zip version that it needs.
        whole[: entry + 8] + b"\x01" + whole[entry + 9 :],  # The flag for encryption.
    ]
    with new_database(server_url, template_url) as url:
        for content in damaged:
            backup.write_bytes(content)
            assert "nothing was restored" in cli.refusal("--db", url, "db", "restore", backup)
        assert not any(contents(url).values())


def test_a_failed_backup_keeps_the_last_one(backup, empty_database_url, cli):
    before = backup.read_bytes()
    assert "nothing to back up" in cli.refusal("--db", empty_database_url, "db", "backup", backup)
    assert [one.read_bytes() for one in backup.parent.iterdir()] == [before]


def test_a_backup_replaces_neither_a_pipe_nor_a_link(database_url, cli, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "ordinary file" in cli.refusal("db", "backup", tmp_path / "pipe")
    (tmp_path / "latest").symlink_to("monday.zip")
    cli("db", "backup", tmp_path / "latest")
    assert (tmp_path / "pipe").is_fifo()
    assert (tmp_path / "latest").is_symlink()
    assert zipfile.is_zipfile(tmp_path / "monday.zip")
