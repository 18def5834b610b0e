from dataclasses import replace

import numpy as np
import psycopg
import pytest

from localizer.maps.building import build_map
from localizer.maps.radio_map import BuildSettings
from rmstore.errors import ConflictError, DatabaseError, InputError, NotFoundError
from rmstore.formats import SurveyFile, SurveyWarning, read_survey, write_ray_table
from rmstore.formats.survey.assembly import joined
from rmstore.store.maps import map_arrays, saving
from tests.database import execute
from tests.scenes import courtyard
from tests.store.helpers import assert_same, at_once, count


def test_a_map_comes_back_as_it_was_built(store, monkeypatch):
    monkeypatch.setattr(map_arrays, "_PART_BYTES", 1001)
    options = {"boresight_deg": 12.5, "settings": BuildSettings(max_atoms=3)}
    file = SurveyFile(survey=courtyard(), name="yard.csv", format="ray-table", sha256="ab")
    version = store.ingest(file, station="yard", note="n", **options)
    assert (version.ref, version.scene, version.cells, version.rays) == ("yard@1", "yard", 192, 960)
    assert_same(store.radio_map("yard@1"), build_map(courtyard(), **options))
    assert store.versions(source_sha256="ab") == [version]
    assert store.versions(source_sha256="cd") == []


def test_the_views_hold_the_same_cells_and_atoms(store, monkeypatch):
    monkeypatch.setattr(saving, "_CELLS_PER_BATCH", 50)
    survey = replace(courtyard(), station_position_m=None, carrier_hz=None)
    survey.position_m[::3, 2] = np.nan
    store.ingest(survey, station="yard")
    radio_map, atoms = build_map(survey), build_map(survey).atoms
    rows = store.sql("SELECT x_m, y_m, z_m, first_arrival_s, gain_db FROM cells ORDER BY cell").rows
    assert sum(row[2] is None for row in rows) == 64
    cells = np.array(rows, float)
    np.testing.assert_array_equal(cells[:, :3], radio_map.position_m)
    np.testing.assert_array_equal(cells[:, 3], radio_map.first_arrival_s)
    np.testing.assert_array_equal(cells[:, 4].astype(np.float32), radio_map.gain_db)
    rows = store.sql("SELECT cell, delay_s, u, power FROM atoms ORDER BY cell, atom").rows
    cell, *values = np.array(rows, np.float32).T
    np.testing.assert_array_equal(np.bincount(cell.astype(int)), np.diff(atoms.offsets))
    np.testing.assert_array_equal(values, [atoms.delay_s, atoms.u, atoms.power])
    assert_same(store.radio_map("yard@1"), radio_map)


def test_ingests_at_once_get_a_number_each(store):
    stored = at_once(*[lambda: store.ingest(courtyard(), station="new", scene="town")] * 4)
    assert sorted(version.version for version in stored) == [1, 2, 3, 4]
    counts = store.sql("SELECT count(*) FROM cells GROUP BY version").rows
    assert counts == [(192,)] * 4


def test_a_station_stays_in_its_scene(store, database_url):
    store.ingest(courtyard(), station="yard", scene="town")
    assert store.ingest(courtyard(), station="yard").scene == "town"
    with pytest.raises(ConflictError, match="belongs to scene 'town'"):
        store.ingest(courtyard(), station="yard", scene="village")
    assert count(database_url, "rmstore.scenes") == 1


def test_an_interrupted_ingest_stores_nothing(store, database_url):
    def interrupt(*progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        store.ingest(courtyard(), station="yard", progress=interrupt)
    assert [count(database_url, f"rmstore.{name}") for name in ("stations", "cells")] == [0, 0]
    assert store.ingest(courtyard(), station="yard").version == 1


@pytest.mark.parametrize("name", ["", " yard", "a\nb", "a\0b", "yard@2", "x" * 201, "caf\udce9"])
def test_unusable_station_names_are_refused(store, name):
    with pytest.raises(InputError):
        store.ingest(courtyard(), station=name)


def test_an_accent_is_the_same_name_however_it_is_typed(store):
    store.ingest(courtyard(), station="cafe\u0301", source_name="caf\udce9.csv")
    assert store.version("caf\u00e9@1").source_name == "caf\ufffd.csv"


def test_what_is_missing_is_named_with_a_remedy(store):
    with pytest.raises(NotFoundError, match="rmstore ingest"):
        store.radio_map("yard@1")
    store.ingest(courtyard(), station="yard")
    for ref, message in {
        "yrad@1": "no station 'yrad'.*'yard'",
        "yard@7": "newest version is yard@1",
        "yard@" + "9" * 30: "newest version is yard@1",
        "yard": "no live version.*rmstore promote yard@1",
    }.items():
        with pytest.raises(NotFoundError, match=message):
            store.radio_map(ref)


def test_the_database_keeps_versions_and_history_immutable(live, database_url):
    for statement in [
        "UPDATE rmstore.map_versions SET boresight_deg = 1",
        "DELETE FROM rmstore.map_versions",
        "UPDATE rmstore.cells SET x_m = 0",
        "DELETE FROM rmstore.atoms WHERE cell = 3",
        "DELETE FROM rmstore.map_arrays",
        "INSERT INTO rmstore.atoms VALUES (99, 0, 0, 0, 0, 1)",
        "UPDATE rmstore.calibration_sets SET score = error_m",
        "UPDATE rmstore.activations SET note = 'rewritten'",
        "DELETE FROM rmstore.activation_pins",
    ]:
        with pytest.raises(psycopg.IntegrityError) as refusal:
            execute(database_url, statement)
        assert refusal.value.diag.constraint_name == "immutable"


def test_a_missing_part_is_noticed(live, database_url):
    execute(
        database_url,
        "SET session_replication_role = replica; "
        "DELETE FROM rmstore.map_arrays WHERE name = 'atoms.u'",
    )
    with pytest.raises(DatabaseError, match="yard@1 is incomplete"):
        live.radio_map("yard")


def test_a_scene_loads_in_as_many_statements_as_one_station(store, add_version, monkeypatch):
    statements = []
    for name in ("execute", "stream"):
        real = getattr(psycopg.Cursor, name)

        def counted(cursor, query, *rest, _real=real, **options):
            statements.append(query)
            return _real(cursor, query, *rest, **options)

        monkeypatch.setattr(psycopg.Cursor, name, counted)
    used = []
    for columns, station in enumerate("abc", start=10):
        store.promote(add_version(courtyard(columns), station, scene="town"))
        add_version(station=station)
        statements.clear()
        snapshot = store.snapshot("town")
        used.append(len(statements))
    assert used == [used[0]] * 3
    assert used[0] <= 7
    sizes = {name: (one.version.version, len(one.radio_map)) for name, one in snapshot.items()}
    assert sizes == {"a": (1, 120), "b": (1, 132), "c": (1, 144)}
    assert [list(one.trained) for one in snapshot.values()] == [[1], [3], [5]]


def test_a_loaded_localizer_needs_no_database(live, database_url, observe):
    localizer, observation = live.localizer("yard"), observe(1)
    execute(database_url, "DROP SCHEMA rmstore CASCADE")
    fix = localizer.locate(observation)
    assert np.hypot(fix.x_m - observation.x_m[0], fix.y_m - observation.y_m[0]) < 3


def test_a_file_brings_its_boresight_and_its_source(store, tmp_path):
    write_ray_table(tmp_path / "yard.parquet", courtyard(4, 3), boresight_deg=7.5)
    file = read_survey(tmp_path / "yard.parquet")
    version = store.ingest(file, station="yard")
    source = (version.source_name, version.source_format, version.source_sha256)
    assert (version.boresight_deg, source) == (7.5, ("yard.parquet", "ray-table", file.sha256))
    assert store.ingest(file, station="yard", boresight_deg=0).boresight_deg == 0


def test_a_survey_made_in_python_gets_one_cell_to_a_position(store):
    with pytest.warns(SurveyWarning, match="repeats the position of 12 receivers"):
        store.ingest(joined([courtyard(4, 3)] * 2), station="yard")
    assert_same(store.radio_map("yard@1"), build_map(courtyard(4, 3)))
