import json
import shlex
from dataclasses import replace

import numpy as np
import psycopg
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from localizer.maps.building import build_map
from rmstore.commands import main
from rmstore.formats.sionna import tracing
from rmstore.pictures.coverage import draw_coverage
from tests.formats.writers import changed, rows_of, scene, write_csv, write_v3, write_v4
from tests.scenes import courtyard

pytestmark = pytest.mark.filterwarnings("default::rmstore.formats.read_errors.SurveyWarning")

SCENE = scene()
OTHER = scene(wall_shift_m=3.0)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, exit_code=0):
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result


def test_a_forgotten_boresight_is_held_against_the_version_before(store, tmp_path):
    write_v3(tmp_path / "town", SCENE)
    assert "taken to face +x" in run("ingest town --station north").stderr
    run("ingest town --station north --boresight-deg 12")
    assert "but north@2 faces 12°" in run("ingest town --station north").stderr


def test_ingest_says_what_it_kept_and_knows_a_file_again(store, tmp_path):
    power_db = SCENE.rays.power_db.copy()
    power_db[:5] -= 150
    write_v3(tmp_path / "town", changed(SCENE, power_db=power_db))
    command = "ingest town --station north --scene city --note first --window -9,-9,26,9"
    first = run(f"{command} --boresight-deg -10 --max-atoms 2 --format json")
    assert json.loads(first.stdout) == [
        {"scene": "city", "station": "north", "version": 1, "cells": 7, "atoms": 13, "rays": 31}
    ]
    assert "Kept 7 of 12 receivers" in first.stderr
    assert "1 without rays, 3 outside the window, 1 weaker than -170 dB" in first.stderr
    assert "Rays per receiver: 1 to 5, median 5" in first.stderr
    assert "ingested before" not in first.stderr
    version = store.version("north@1")
    assert (version.boresight_deg, version.note, version.source_name) == (
        -10,
        "first",
        "town (BS1)",
    )
    assert "ingested before, as north@1" in run(command).stderr


def test_several_stations_are_listed_or_all_stored(store, tmp_path):
    write_v3(tmp_path / "town", SCENE, OTHER)
    assert "holds 2 stations: BS1, BS2" in run("ingest town --station a", 1).stderr
    assert not store.versions()
    assert "ingested before" not in run("ingest town --station a --all-tx").stderr
    assert [(one.scene, one.ref) for one in store.versions()] == [
        ("a", "a-BS1@1"),
        ("a", "a-BS2@1"),
    ]
    np.testing.assert_allclose(
        store.radio_map("a-BS2@1").rays.delay_s, build_map(OTHER).rays.delay_s
    )


def test_one_bad_station_or_taken_name_stores_none(store, tmp_path):
    write_v3(tmp_path / "bad", SCENE, changed(OTHER, delay_s=OTHER.rays.delay_s / 2))
    assert "bad (BS2), receiver 1" in run("ingest bad --all-tx", 1).stderr
    store.ingest(SCENE, station="BS2", scene="elsewhere")
    write_v3(tmp_path / "town", SCENE, OTHER)
    assert "belongs to scene 'elsewhere'" in run("ingest town --all-tx", 1).stderr
    assert [one.ref for one in store.versions()] == ["BS2@1"]


def test_a_station_without_coverage_is_skipped_by_all_tx(store, tmp_path):
    write_v3(tmp_path / "town", changed(SCENE, power_db=SCENE.rays.power_db - 150), OTHER)
    assert "That station is skipped" in run("ingest town --all-tx").stderr
    assert [(one.scene, one.ref) for one in store.versions()] == [("town", "BS2@1")]


@pytest.mark.parametrize(
    "options", ["--station-position 1,2", "--boresight-deg nan", "--column x", "--all-tx --tx a"]
)
def test_bad_options_are_usage_errors(options):
    assert "Error" in run(f"ingest rays.csv --station a {options}", 2).stderr


@pytest.mark.parametrize("file", ["out.csv", "my map.parquet"])
def test_the_command_that_export_prints_builds_the_same_map(store, tmp_path, file):
    write_csv(tmp_path, SCENE)
    run(
        "ingest rays.csv --station a --station-position=0,0,10 --carrier-hz 3.5e9"
        " --boresight-deg 7.5 --merge-u 0.5"
    )
    printed = run(["export", "a@1", file]).stderr.splitlines()[-1]
    run(shlex.split(printed)[1:])
    before, after = store.radio_map("a@1"), store.radio_map("NAME@1")
    np.testing.assert_array_equal(rows_of(after.survey()), rows_of(before.survey()))
    np.testing.assert_equal(vars(after.atoms), vars(before.atoms))
    for name in ("boresight_deg", "station_position_m", "carrier_hz", "settings"):
        assert getattr(after, name) == getattr(before, name)


def test_inspect_needs_no_database_and_goes_on_past_a_bad_station(tmp_path):
    write_v3(tmp_path / "town", changed(OTHER, delay_s=OTHER.rays.delay_s * 1e9), SCENE)
    result = run("inspect town --format json", 1)
    (row,) = json.loads(result.stdout)
    assert (row["tx"], row["receivers"], row["cells"], row["station_z_m"]) == ("BS2", 12, 11, 10)
    assert row["mean_first_arrival_s"] == pytest.approx(build_map(SCENE).first_arrival_s.mean())
    assert "town (BS1)" in result.stderr
    shown = run("inspect town --tx BS2 --boresight-deg 180")
    assert "12, of which 11 make cells" in shown.stdout
    assert "Warning: town (BS2): 100%" in shown.stderr


def test_plot_writes_a_picture_whatever_the_station_is_called(store, tmp_path):
    store.ingest(SCENE, station="a/$\\b$")
    run(["plot", "a/$\\b$@1"])
    (picture,) = tmp_path.glob("*.png")
    assert imread(picture).std() > 0.1
    assert "Name it .png" in run(["plot", "a/$\\b$@1", "-o", "map.doc"], 1).stderr


def test_the_picture_puts_each_value_at_its_cell():
    radio_map = build_map(courtyard(5, 3))
    image = draw_coverage(radio_map).axes[1].images[0]
    assert list(image.get_extent()) == [19.5, 24.5, -5.5, -2.5]
    np.testing.assert_allclose(image.get_array().T.ravel(), radio_map.first_arrival_s * 1e9)
    scattered = build_map(courtyard(xy_m=np.random.default_rng(0).uniform(20, 30, (30, 2))))
    discs = draw_coverage(replace(scattered, station_position_m=None)).axes[0].collections[0]
    np.testing.assert_array_equal(discs.get_offsets(), scattered.xy_m)


def test_trace_without_sionna_says_how_to_get_it(store, monkeypatch):
    monkeypatch.setattr(tracing, "_OLDEST_SIONNA", (99,))
    command = "trace box --station a --station-position 0,0,1 --carrier-hz 3e9 --window 0,0,1,1"
    assert 'pip install ".[trace]"' in run(command, 1).stderr


def test_all_tx_needs_one_connection_however_many_stations(store, tmp_path, monkeypatch):
    write_v3(tmp_path / "town", SCENE, OTHER, SCENE)
    opened, connect = [], psycopg.connect
    with monkeypatch.context() as patch:
        patch.setattr(psycopg, "connect", lambda **given: opened.append(1) or connect(**given))
        run("ingest town --all-tx")
    assert len(opened) == 1
    assert len(store.versions()) == 3


def test_names_in_a_file_do_not_steer_the_terminal(store, tmp_path):
    header = "tx,x_m,y_m,delay_s,power_db,aod_azimuth_deg\n"
    rows = "\x1b]0;a\x07,20,0,1e-7,-80,0\nb,20,0,1e-7,-80,0\n"
    (tmp_path / "rays.csv").write_text(header + rows)
    for result in (run("ingest rays.csv --station a", 1), run("inspect rays.csv")):
        assert "\\x1b]0;a\\x07" in result.output
        assert "\x1b" not in result.output


def test_deepmimo_v4s_set_numbers_are_shown_beside_the_names(tmp_path):
    write_v4(tmp_path / "town", {(4, 0, 0): SCENE}, sets={4: {"name": "BS3"}})
    assert "set 4 (t004_tx000)" in run("inspect town").stdout
    assert "BS3 is set 4 (t004_tx000)" in run("inspect town --tx 4", 1).stderr
