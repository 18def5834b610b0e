import csv
import io
import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner

from localizer.radio.sounder import Sounder
from rmstore.commands import COMMANDS, locate, main
from rmstore.formats.observations.observation_file import (
    iter_observations,
    read_observations,
    write_observations,
)
from tests.scenes import courtyard
from tests.store.helpers import count, start_command

ODD_NAMES = ['O\'Brien "north"; DROP TABLE x --', "Zürich 100% %s :id", "[red]<b>$x$", "a@b@c"]


@pytest.fixture
def queries(observe, tmp_path):
    write_observations(tmp_path / "queries.npz", observe(7))
    return tmp_path / "queries.npz"


def test_from_a_stored_map_to_a_fix_in_sql(store, cli, tmp_path):
    store.ingest(courtyard(8, 6), station="yard")
    file = tmp_path / "simulated.npz"
    cli("simulate", "yard@1", "-o", file, "-n", 60, "--snr-db", 20)
    assert "no live version" in cli.refusal("locate", "yard", file)
    assert "rmstore train" in cli.refusal("locate", "yard@1", file)
    (trained,) = cli.rows("train", "yard@1", "--like", file, "--method", "likelihood")
    (calibrated,) = cli.rows("calibrate", "yard@1", file)
    assert (trained["basis"], calibrated["basis"]) == ("simulated", "measured")
    for printed, listed in zip((trained, calibrated), cli.rows("models"), strict=True):
        assert printed["at_condition"] == listed["at_condition"]
        assert float(printed["p90_m"]) == pytest.approx(float(listed["p90_m"]))
    assert trained["at_condition"] == "15 dB, 4 snapshots"
    assert cli("promote", "yard@1").stdout.startswith("yard@1 is live")
    assert [row["is_live"] for row in cli.rows("models", "yard@1")] == ["false", "true"]

    fixes = cli.rows("locate", "yard", file, "--device", "phone", "--captured-at", "2025-01-01")
    xy_m = np.array([(fix["x_m"], fix["y_m"]) for fix in fixes], float)
    assert np.median(np.linalg.norm(xy_m - read_observations(file).true_xy_m, axis=1)) < 1
    logged = cli.rows("sql", f"SELECT {', '.join(fixes[0])} FROM analytics.fixes ORDER BY fix_id")
    assert logged == fixes
    (newest,) = cli.rows(
        "fixes", "yard@1", "--device", "phone", "--since", "2025-01-01", "--limit", 1
    )
    assert (newest["fix_id"], newest["captured_at"]) == ("60", "2025-01-01T00:00:00+00:00")
    assert cli.rows("fixes", "--until", "2025-01-01") == []


def test_chunks_do_not_change_the_fixes(live, cli, queries, monkeypatch):
    whole = cli.rows("locate", "yard", queries)
    monkeypatch.setattr(locate, "iter_observations", partial(iter_observations, chunk_bytes=15_000))
    chunked = cli.rows("locate", "yard", queries)
    assert [float(fix["x_m"]) for fix in chunked] == pytest.approx([float(f["x_m"]) for f in whole])
    assert live.sql("SELECT count(DISTINCT located_at) FROM fixes").rows == [(1 + 4,)]


def test_a_bad_file_logs_nothing(live, database_url, cli, queries, observe, tmp_path):
    whole = queries.read_bytes()
    queries.write_bytes(whole[:40_000] + bytes([whole[40_000] ^ 1]) + whole[40_001:])
    write_observations(tmp_path / "other.npz", observe(1, sounder=Sounder(antennas=8)))
    for file in (queries, tmp_path / "missing.npz"):
        assert file.name in cli.refusal("locate", "yard", file)
    assert "8 antennas" in cli.refusal("locate", "yard", tmp_path / "other.npz")
    assert count(database_url, "rmstore.fixes") == 0


def test_locate_draws_the_observation_asked_for(live, cli, queries, tmp_path):
    plot = ("--plot", tmp_path / "why.png", "--plot-index")
    assert "0 to 6" in cli.refusal("locate", "yard", queries, *plot, 7)
    assert len(cli.rows("locate", "yard", queries, *plot, 6)) == 7
    assert (tmp_path / "why.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ODD_NAMES)
def test_odd_names_and_notes_stay_text(add_version, cli, queries, name):
    ref = add_version(station=name, scene=name, note=name)
    cli("promote", ref, "--note", name)
    assert cli.rows("locate", name, queries, "--device", name)[0]["station"] == name
    for command, column in [("versions", "note"), ("history", "note"), ("fixes", "device")]:
        row = json.loads(cli(command, name, "--format", "json").stdout)[0]
        assert (row["station"], row[column]) == (name, name)
        assert name in cli(command, ref).stdout
    assert "Deleted 7 fixes" in cli("erase", name).stdout


def test_csv_is_safe_in_a_spreadsheet(database_url, cli):
    texts = "'=1+1', '+1', '-1', '@A1', E'\\t=1', ' =1', 'a;=1', E'a\\r=1'"
    text = cli(
        "sql", f'SELECT -1.5::float8 AS "=x", -2, NULL, {texts}', "--format", "csv"
    ).stdout_bytes
    header, row = csv.reader(io.StringIO(text.decode(), newline=""))
    assert header[0] == "'=x"
    assert row[:3] == ["-1.5", "-2", ""]
    assert row[3:] == ["'=1+1", "'+1", "'-1", "'@A1", "'\t=1", "' =1", "a;=1", "a\r=1"]
    assert b'"a;=1"' in text


def test_json_is_strict_and_a_table_is_plain(database_url, cli):
    query = (
        "SELECT 'inf'::float8 a, 'nan'::float8 a, 1.50 n, date '2025-01-02' d, ARRAY[1, 2] list, "
        "'\\x01'::bytea b, E'\\x1b[31m\\n' note"
    )
    (row,) = json.loads(cli("sql", "-", "--format", "json", input=query).stdout)
    assert row == {
        **{"a": None, "a_2": None, "n": 1.5, "d": "2025-01-02", "list": [1, 2]},
        **{"b": "\\x01", "note": "\x1b[31m\n"},
    }
    last_line = cli("sql", query).stdout.splitlines()[2]
    assert last_line.split() == ["inf", "1.50", "2025-01-02", "[1,", "2]", "\\x01", "\\x1b[31m\\n"]


def test_a_warning_is_one_plain_line(live, cli):
    assert cli("promote", "yard@1").stderr == "Warning: yard@1 is live already with these models.\n"


def test_a_closed_pipe_ends_a_query_quietly(database_url):
    with start_command("sql", "SELECT generate_series(1, 100000000)", "--format", "csv") as process:
        assert process.stdout.readline() == "generate_series\n"
        process.stdout.close()
        assert process.stderr.read() == ""


def test_every_command_has_help(cli):
    listed = cli("--help").stdout
    for name in COMMANDS:
        assert f"\n  {name} " in listed
        assert "Usage:" in cli(name, "--help").stdout


def test_help_sql_and_listings_import_nothing_heavy(live):
    script = """
import sys
from rmstore.commands import main
main(["--help"], standalone_mode=False)
assert "sqlalchemy" not in sys.modules
for words in ["sql", "SELECT 1"], ["stations"], ["versions"], ["models"], ["history"], ["fixes"]:
    main(words, standalone_mode=False)
heavy = {"torch", "numba", "scipy", "pandas", "pyarrow", "matplotlib", "alembic", "pyproj"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_query_and_its_result_are_utf8_in_any_locale(database_url, cli):
    with start_command("sql", "SELECT '☎' a", "--format", "csv", PYTHONIOENCODING="cp1252") as run:
        assert run.stdout.buffer.read() == "a\n☎\n".encode()
    saved = "SELECT 'é' a".encode("utf-8-sig")
    assert cli("sql", "-", "--format", "csv", input=saved).stdout == "a\né\n"
    legacy = CliRunner().invoke(main, ["sql", "-"], input="SELECT 'é'".encode("cp1252"))
    assert "not UTF-8" in legacy.stderr


def test_a_slip_of_the_hand_is_named(cli, tmp_path):
    assert "Did you mean 'locate'" in CliRunner().invoke(main, ["lcoate"]).output
    assert "looks like a survey" in cli.refusal("locate", "yard", tmp_path / "rays.csv")
