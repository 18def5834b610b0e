from dataclasses import replace

import numpy as np
import pytest

from localizer.errors import InputError
from rmstore.demo.scene import BORESIGHT_DEG, SCENE_FILE, load_scene
from rmstore.formats import SurveyWarning, check_survey, read_survey
from tests.formats.writers import changed, write_csv, write_v3
from tests.scenes import courtyard

SCENE = courtyard(8, 8, 3.0)
RAYS = SCENE.rays
FIRST_S = np.repeat(RAYS.delay_s[::5], 5)


def unplaced(survey):
    return replace(survey, station_position_m=None, carrier_hz=None)


@pytest.mark.parametrize(
    "survey",
    [
        SCENE,
        unplaced(SCENE),
        replace(SCENE, position_m=SCENE.position_m * [1, 1, np.nan]),
        changed(SCENE, aod_zenith_deg=np.full_like(FIRST_S, 90)),
        changed(SCENE, aod_azimuth_deg=RAYS.aod_azimuth_deg % 360),
        changed(SCENE, delay_s=np.array([f"{delay:.3e}" for delay in RAYS.delay_s], float)),
        courtyard(8, 8, 0.01),
    ],
)
def test_sound_surveys_pass_without_a_word(survey):
    assert check_survey(survey) is None  # Any warning would have been raised.


def test_the_bundled_scene_is_sound_small_and_partly_shadowed():
    survey = load_scene()
    check_survey(survey, boresight_deg=BORESIGHT_DEG)
    earliest_m = np.minimum.reduceat(survey.rays.delay_s, survey.rays.offsets[:-1]) * 299_792_458
    excess_m = earliest_m - np.linalg.norm(survey.position_m - survey.station_position_m, axis=1)
    assert 0.3 < (excess_m < 1e-3).mean() < 0.7
    assert SCENE_FILE.stat().st_size < 3e6


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        (replace(SCENE, station_position_m=(-30.0, 0.0, 10.0)), "receiver 1 .* faster than light"),
        (replace(SCENE, position_m=SCENE.position_m / 0.3048), "faster than light"),
        (changed(SCENE, delay_s=RAYS.delay_s - FIRST_S), "normalize_delays=False"),
        (unplaced(changed(SCENE, delay_s=RAYS.delay_s - FIRST_S)), "first delay is zero at 64"),
        (unplaced(changed(SCENE, delay_s=RAYS.delay_s * 1e9)), "nanoseconds given as seconds"),
        (changed(SCENE, delay_s=RAYS.delay_s * 1e3), "hundreds of times longer"),
        (changed(SCENE, delay_s=RAYS.delay_s * 1e-9), "converted to seconds twice"),
        (
            unplaced(replace(SCENE, position_m=SCENE.position_m / 111e3 + (-87.6, 41.9, 0))),
            "latitude and longitude",
        ),
        (changed(SCENE, power_db=-RAYS.power_db), "path loss or a linear power"),
        (changed(SCENE, power_db=10 ** (RAYS.power_db / 10)), "path loss or a linear power"),
        (changed(SCENE, aod_zenith_deg=90 - RAYS.aod_zenith_deg), "zenith and elevation"),
        (replace(SCENE, carrier_hz=3.5), "carrier is 3.5 Hz"),
        (replace(SCENE, rays=RAYS.take(slice(0)), position_m=np.empty((0, 3))), "no usable"),
    ],
)
def test_the_impossible_is_refused_with_its_likely_cause(survey, message):
    with pytest.raises(InputError, match=message):
        check_survey(survey)


def test_one_impossible_ray_is_found_by_row_or_receiver(tmp_path):
    delay_s = RAYS.delay_s.copy()
    delay_s[5 * 7 + 2] /= 10
    survey = changed(SCENE, delay_s=delay_s)
    with pytest.raises(InputError, match=r"rays.csv, row 39 at \(20, 16\): .* faster than light"):
        read_survey(write_csv(tmp_path, survey), station_position_m=SCENE.station_position_m)
    with pytest.raises(InputError, match=r"v3, receiver 8 at \(20, 16\): .* faster than light"):
        read_survey(write_v3(tmp_path / "v3", survey))


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        (changed(SCENE, aod_azimuth_deg=-RAYS.aod_azimuth_deg), "clockwise"),
        (changed(SCENE, aod_azimuth_deg=90 - RAYS.aod_azimuth_deg), "compass bearings"),
        (changed(SCENE, aod_azimuth_deg=RAYS.aod_azimuth_deg - 30), "turned by -30°"),
        (changed(SCENE, aod_zenith_deg=180 - RAYS.aod_zenith_deg), "zeniths miss the receivers"),
        (changed(SCENE, delay_s=RAYS.delay_s.round(9)), "only three digits"),
        (changed(SCENE, delay_s=RAYS.delay_s + 40e-9), "about 40 ns too long"),
        (replace(SCENE, station_position_m=(12.0, 4.0, 10.0)), "too long for the distance"),
        (unplaced(changed(SCENE, aod_azimuth_deg=np.radians(RAYS.aod_azimuth_deg))), "radians"),
        (unplaced(changed(SCENE, aod_zenith_deg=np.radians(RAYS.aod_zenith_deg))), "radians"),
    ],
)
def test_the_doubtful_is_a_warning_with_its_likely_cause(survey, message):
    with pytest.warns(SurveyWarning, match=message):
        check_survey(survey, boresight_deg=20)


def test_a_map_behind_the_array_gets_a_boresight_that_mends_it():
    with pytest.warns(SurveyWarning, match=r"100% .* behind .* --boresight-deg 10\."):
        check_survey(SCENE, boresight_deg=180)
    check_survey(SCENE, boresight_deg=10)


def test_rows_pasted_twice_are_a_warning(tmp_path):
    path = write_csv(tmp_path, SCENE)
    path.write_text(path.read_text() + "".join(path.read_text().splitlines(True)[6:9]))
    with pytest.warns(SurveyWarning, match=r"3 rays are repeated .* at \(20, -2\)"):
        check_survey(read_survey(path).survey)
