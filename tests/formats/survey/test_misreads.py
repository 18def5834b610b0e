"""Tables that look sound, and would give a wrong map if they were read as they stand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rmstore.errors import FormatError
from rmstore.formats import SurveyWarning, check_survey, read_survey
from tests.formats.writers import HEADINGS, assert_same_rays, changed, rows_of, write_v3
from tests.scenes import courtyard

SCENE = courtyard(6, 5, 3.0)
RAYS = SCENE.rays
TABLE = pd.DataFrame(rows_of(SCENE), columns=HEADINGS).drop(columns="phase_deg")
VALUES = list(TABLE.columns[3:])


def csv(table, folder):
    table.to_csv(folder / "rays.csv", index=False)
    return folder / "rays.csv"


@pytest.mark.parametrize("count", [1, 200])
@pytest.mark.parametrize(
    "fill",
    [
        *(dict.fromkeys(VALUES, value) for value in (0, 1, -1, -999, 9999, 1e30, np.inf)),
        dict.fromkeys(TABLE.columns, 0),
        dict.fromkeys(VALUES, 0) | {"delay_s": np.nan},
        dict.fromkeys(VALUES, 0) | {"delay_s": -1},
        dict.fromkeys(VALUES, 0) | {"power_db": -250},
        dict.fromkeys(VALUES, 0) | {"power_db": np.nan},
    ],
)
def test_unused_slots_are_counted_and_left_out(tmp_path, fill, count):
    slots = TABLE.sample(count, replace=True, random_state=0).assign(**fill)
    empty = slots[:1].assign(x_m=21.5)  # A receiver with nothing but unused slots.
    with pytest.warns(SurveyWarning, match=f"{count + 1} of .* unused slots .* first in row 152"):
        survey = read_survey(csv(pd.concat([TABLE, slots, empty]), tmp_path)).survey
    assert_same_rays(survey, SCENE)


@pytest.mark.parametrize("fill", [0, -1, 999])
def test_fill_values_are_found_behind_a_conversion_of_units(fill):
    table = TABLE[["x_m", "y_m", "z_m"]].assign(
        delay_ns=TABLE.delay_s * 1e9,
        path_loss_db=-TABLE.power_db,
        aod_azimuth_rad=np.radians(TABLE.aod_azimuth_deg),
    )
    slots = table[::5].assign(**dict.fromkeys(table.columns[3:], fill))
    with pytest.warns(SurveyWarning, match="30 of 180 rays"):
        survey = read_survey(pd.concat([table, slots])).survey
    np.testing.assert_allclose(np.sort(survey.rays.delay_s), np.sort(RAYS.delay_s))


def test_a_scenario_may_have_unused_slots_too(tmp_path):
    is_used = np.arange(150) % 5 < 4
    padded = changed(SCENE, **{k: np.where(is_used, v, 0) for k, v in RAYS.columns().items()})
    with pytest.warns(SurveyWarning, match="30 of 150 rays"):
        survey = read_survey(write_v3(tmp_path, padded, tx_power_dbm=30.0)).survey
    assert np.diff(survey.rays.offsets).tolist() == [4] * 30


def test_real_rays_with_an_impossible_delay_are_refused_and_not_dropped():
    first_s = TABLE.groupby(["x_m", "y_m"]).delay_s.transform("min")
    rounded = TABLE.round({"power_db": 0, "aod_azimuth_deg": -1})
    with pytest.raises(FormatError, match="first delay is zero at 30 of 30"):
        read_survey(rounded.assign(delay_s=TABLE.delay_s - first_s))
    with pytest.raises(FormatError, match=r"row 8 .* delay_s is 0"):
        read_survey(TABLE.assign(delay_s=TABLE.delay_s.mask(TABLE.index == 7, 0)))


@pytest.mark.parametrize("fill_db", [0, 1])
def test_a_fill_value_in_the_power_alone_is_noticed(fill_db):
    filled = changed(SCENE, power_db=np.where(np.arange(150) == 7, fill_db, RAYS.power_db))
    with pytest.warns(SurveyWarning, match=f"1 of 150 rays have no loss at all.* {fill_db} dB"):
        check_survey(filled)
    by_receiver = RAYS.power_db.reshape(30, 5)
    relative_db = by_receiver - by_receiver.max(axis=1, keepdims=True)
    assert check_survey(changed(SCENE, power_db=relative_db.ravel())) is None


def test_a_stations_name_is_one_however_it_is_padded_or_composed(tmp_path):
    names = ["Süd", "Su\u0308d", "Süd\0 "] * 50
    file = read_survey(csv(TABLE.assign(tx=names), tmp_path), tx="Süd")
    assert_same_rays(file.survey, SCENE)


def test_a_stations_name_in_a_code_page_is_not_guessed_silently(tmp_path):
    TABLE.assign(tx="Юг").to_csv(tmp_path / "rays.csv", index=False, encoding="cp1251")
    with pytest.warns(SurveyWarning, match="name is read as 'Þã' by a guess.* UTF-8"):
        assert_same_rays(read_survey(tmp_path / "rays.csv").survey, SCENE)


def seen_from(shift_m):
    """The same receivers, with the rays of a station and walls that stand elsewhere."""
    moved = courtyard(xy_m=SCENE.position_m[:, :2] - shift_m)
    table = pd.DataFrame(rows_of(moved), columns=HEADINGS).drop(columns="phase_deg")
    return table.assign(x_m=TABLE.x_m, y_m=TABLE.y_m)


def both(first, second, heading, values=("a", "b"), *, by_receiver=True):
    table = pd.concat([first.assign(**{heading: values[0]}), second.assign(**{heading: values[1]})])
    return table.sort_values(["x_m", "y_m", "delay_s"]) if by_receiver else table


OTHER = seen_from((-30, 4))
SHADOWED, OTHER_SHADOWED = TABLE[TABLE.index % 5 > 0], OTHER[OTHER.index % 5 > 0]


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (both(TABLE, OTHER, "mast"), r"start at \(0, 0\) .* at \(-30, 4\)"),
        (both(TABLE, OTHER, "ray_source"), "start at"),
        (both(TABLE, OTHER[::5], "k", (0, 1)), "start at"),
        (both(TABLE[:75], OTHER[75:], "serving"), "start at"),
        (both(TABLE, TABLE.assign(power_db=TABLE.power_db - 9), "f", (3.5, 28)), "same paths"),
        (both(SHADOWED, OTHER_SHADOWED, "run", by_receiver=False), "same receivers again"),
        (both(SHADOWED, OTHER_SHADOWED, "gNB_ID", (7, 9)), "rays under several"),
    ],
)
def test_an_ignored_column_that_tells_stations_apart_is_noticed(tmp_path, table, reason):
    heading = table.columns[-1]
    table.to_parquet(tmp_path / "rays.parquet", index=False)
    for source in (table, csv(table, tmp_path), tmp_path / "rays.parquet"):
        with pytest.warns(SurveyWarning, match=f"{reason}.* --column tx={heading}"):
            read_survey(source)
    first = table[table[heading] == table[heading].min()]
    survey = read_survey(table, columns={"tx": heading}, tx=str(table[heading].min())).survey
    np.testing.assert_array_equal(np.sort(survey.rays.delay_s), np.sort(first.delay_s))


@pytest.mark.parametrize("order", [["x_m", "y_m"], ["k"]])
def test_ignored_columns_that_describe_rays_or_receivers_pass(tmp_path, order):
    slot = TABLE.index % 5
    table = TABLE.assign(
        k=slot,
        n=np.array([0, 1, 1, 1, 2])[slot],
        seen=slot == 0,
        cell_id=TABLE.index // 5,
        street=np.where(TABLE.x_m > 25, "east", "west"),
        tx_power_dbm=30,
        note=[[1]] * len(TABLE),
    ).sort_values(order, kind="stable")
    table = table.drop(columns=["n", "seen"]) if order == ["k"] else table
    for source in (table, csv(table, tmp_path)):
        assert_same_rays(read_survey(source).survey, SCENE)


def test_a_mirror_image_between_parallel_walls_is_no_second_station():
    image = seen_from((0, -118))[::5]
    image = image.assign(power_db=image.power_db - 6)
    # At some receivers the line of sight is blocked, and the image's ray comes first.
    table = both(pd.concat([TABLE[:100:5], image[20:].assign(delay_s=1e-6)]), image, "n", (0, 2))
    assert read_survey(table).survey.rays.offsets[-1] == 60


def test_a_nul_byte_matters_only_in_a_number(tmp_path):
    path = csv(TABLE.assign(note="a?b"), tmp_path)
    path.write_text(path.read_text().replace("?", "\0"))
    assert_same_rays(read_survey(path).survey, SCENE)
    path.write_text(path.read_text().replace("20.0", "2\x000", 1))
    with pytest.raises(FormatError, match=r"row 2: x_m is '2\\x000'"):
        read_survey(path)


AZIMUTH, ZENITH = RAYS.aoa_azimuth_deg, RAYS.aoa_zenith_deg


@pytest.mark.parametrize("station_m", [SCENE.station_position_m, None])
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"aoa_azimuth_deg": AZIMUTH % 360 - 180, "aoa_zenith_deg": 180 - ZENITH},
            "arrival angles point away from the station",
        ),
        ({"aoa_azimuth_deg": 90 - AZIMUTH}, "compass bearings"),
        ({"aoa_azimuth_deg": -AZIMUTH}, "clockwise"),
        ({"aoa_azimuth_deg": AZIMUTH - 40}, "turned by -40°"),
        ({"aoa_azimuth_deg": np.radians(AZIMUTH)}, "radians"),
        ({"aoa_zenith_deg": 180 - ZENITH}, "upside down"),
        ({"aoa_zenith_deg": 90 - ZENITH}, "elevations above the horizon"),
    ],
)
def test_arrival_angles_are_held_against_the_geometry(station_m, columns, message):
    with pytest.warns(SurveyWarning, match=message):
        check_survey(replace(changed(SCENE, **columns), station_position_m=station_m))


@pytest.mark.parametrize("station_m", [SCENE.station_position_m, None])
def test_sound_partial_or_shadowed_arrival_angles_pass(station_m):
    row = courtyard(30, 1)  # Along a wall, a reflection also comes from one point.
    shadowed = changed(row, delay_s=row.rays.delay_s + 1e-6 * (np.arange(150) % 5 == 0))
    for survey in (
        changed(SCENE, aoa_azimuth_deg=AZIMUTH % 360),
        changed(SCENE, aoa_zenith_deg=np.nan * ZENITH),
        changed(SCENE, aoa_azimuth_deg=np.nan * AZIMUTH),
        shadowed,
    ):
        assert check_survey(replace(survey, station_position_m=station_m)) is None
