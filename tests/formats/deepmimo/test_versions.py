import shutil
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

from rmstore.errors import FormatError
from rmstore.formats import SurveyWarning, open_survey, read_survey
from tests.formats.writers import (
    assert_same_rays,
    changed,
    rows_of,
    scene,
    write_v2,
    write_v3,
    write_v4,
)
from tests.scenes import STATION_M, courtyard

SCENE = scene()
OTHER = scene(wall_shift_m=3.0)
GRID = (1, 0, 0)


@pytest.mark.parametrize(
    ("write", "format"),
    [
        (lambda to: write_v4(to, {GRID: SCENE}), "deepmimo-v4"),
        (lambda to: write_v4(to, {GRID: SCENE}, ending="mat"), "deepmimo-v4"),
        (lambda to: write_v4(to, {GRID: SCENE}, ending="npy"), "deepmimo-v4"),
        (lambda to: write_v3(to, SCENE), "deepmimo-v3"),
        (lambda to: write_v3(to, SCENE, do_compression=True), "deepmimo-v3"),
        (lambda to: write_v3(to, SCENE, chunk=1), "deepmimo-v3"),
        (lambda to: write_v3(to, SCENE, key="channels_VV"), "deepmimo-v3"),
        (lambda to: write_v3(to, SCENE, tx_loc=False), "deepmimo-v3"),
        (lambda to: write_v3(to, SCENE, tx_power_dbm=45.0), "deepmimo-v3"),
        (lambda to: write_v2(to, SCENE), "deepmimo-v2"),
        (lambda to: write_v2(to, SCENE, tx_power_dbm=45.0), "deepmimo-v2"),
    ],
)
def test_every_layout_gives_the_survey_that_was_written(tmp_path, write, format):
    file = read_survey(write(tmp_path))
    assert_same_rays(file.survey, SCENE)
    assert (file.format, file.tx, file.dropped) == (format, "BS1", {"without rays": 1})
    assert (file.survey.station_position_m, file.survey.carrier_hz) == (STATION_M, 3.5e9)


def test_several_stations_are_listed_and_chosen_by_the_files_own_name(tmp_path):
    names = {1: {"name": "BS3"}, 2: {"name": "BS1"}}
    write_v4(tmp_path, {GRID: SCENE, (2, 0, 0): OTHER}, sets=names)
    with pytest.raises(FormatError, match=r"holds 2 stations: BS1, BS3.*--tx"):
        read_survey(tmp_path)
    with pytest.raises(FormatError, match="no station '1', only: BS1, BS3"):
        read_survey(tmp_path, tx="1")
    assert_same_rays(read_survey(tmp_path, tx="bs1").survey, OTHER)
    assert_same_rays(read_survey(tmp_path, tx="t001_tx000").survey, SCENE)


def test_the_points_of_one_set_are_separate_stations(tmp_path):
    with open_survey(write_v4(tmp_path, {GRID: SCENE, (1, 1, 0): OTHER})) as source:
        assert source.transmitters == ["t001_tx000", "t001_tx001"]
        assert_same_rays(source.read("t001_tx001").survey, OTHER)


def test_receiver_sets_are_joined_but_stations_are_never_receivers(tmp_path):
    far, mast = courtyard(xy_m=[(50, 20), (51, 20)]), courtyard(xy_m=[(5, 5)])
    second = replace(OTHER, station_position_m=(5.0, 5.0, 1.5))
    links = {GRID: SCENE, (1, 0, 3): far, (1, 0, 2): mast, (1, 0, 4): mast, (2, 0, 0): second}
    survey = read_survey(write_v4(tmp_path, links), tx="BS1").survey
    assert len(survey) == 11 + 2
    assert not (survey.position_m[:, 0] == 5).any()


def test_a_receiver_set_without_any_path_is_no_fault(tmp_path):
    far = courtyard(xy_m=[(50, 20)])
    empty = replace(far, rays=SCENE.rays.take(np.array([1])), station_position_m=(0, 0, 0))
    file = read_survey(write_v4(tmp_path, {GRID: empty, (1, 0, 2): SCENE}))
    assert (file.dropped, file.survey.station_position_m) == ({"without rays": 2}, STATION_M)


def test_overlapping_grids_keep_each_position_once(tmp_path):
    with pytest.warns(SurveyWarning, match="repeats the position of 11 receivers"):
        file = read_survey(write_v4(tmp_path, {GRID: SCENE, (1, 0, 2): OTHER}))
    assert_same_rays(file.survey, SCENE)


def test_aodt_elevations_and_arrivals_along_travel_are_converted(tmp_path):
    rays = SCENE.rays
    aodt = changed(
        SCENE,
        aod_zenith_deg=90 - rays.aod_zenith_deg,
        aoa_zenith_deg=90 - (180 - rays.aoa_zenith_deg),
        aoa_azimuth_deg=rays.aoa_azimuth_deg + 180,
    )
    read = read_survey(write_v4(tmp_path, {GRID: aodt}, tracer="Aerial Omniverse Digital Twin"))
    turned = np.exp(1j * np.radians([read.survey.rays.aoa_azimuth_deg, rays.aoa_azimuth_deg]))
    np.testing.assert_allclose(*turned, atol=1e-5)
    assert_same_rays(read.survey, SCENE, without=["aoa_azimuth_deg"])
    with pytest.raises(FormatError, match="zenith and elevation"):
        read_survey(write_v4(tmp_path, {GRID: aodt}))


def test_phases_from_sionna_gain_the_carrier_term(tmp_path):
    rays = read_survey(write_v4(tmp_path, {GRID: SCENE}, tracer="Sionna Ray Tracing")).survey.rays
    wanted = np.exp(1j * np.radians(SCENE.rays.phase_deg) - 2j * np.pi * 3.5e9 * rays.delay_s)
    np.testing.assert_allclose(np.exp(1j * np.radians(rays.phase_deg)), wanted, atol=1e-5)


def test_the_given_transmit_power_serves_only_where_the_file_states_none(tmp_path):
    louder = changed(SCENE, power_db=SCENE.rays.power_db + 30)
    v4 = write_v4(tmp_path / "v4", {GRID: louder})
    assert_same_rays(read_survey(v4, tx_power_dbm=30).survey, SCENE)
    with pytest.warns(SurveyWarning, match="states a transmit power of 45"):
        v3 = read_survey(write_v3(tmp_path / "v3", SCENE, tx_power_dbm=45.0), tx_power_dbm=30)
    assert_same_rays(v3.survey, SCENE)


def test_a_dynamic_scenario_lists_its_scenes_in_numeric_order(tmp_path):
    write_v4(tmp_path / "scene_10", {GRID: SCENE})
    write_v4(tmp_path / "scene_2", {GRID: OTHER})
    with pytest.raises(FormatError, match="--subfolder, from: scene_2, scene_10"):
        read_survey(tmp_path)
    assert_same_rays(read_survey(tmp_path, subfolder="scene_2").survey, OTHER)


def test_the_scenes_of_a_dynamic_v3_scenario_share_one_parameter_file(tmp_path):
    for name, survey in [("scene_0", SCENE), ("scene_1", OTHER)]:
        shutil.move(write_v3(tmp_path / name, survey) / "params.mat", tmp_path / "params.mat")
    assert_same_rays(read_survey(tmp_path, subfolder="scene_1").survey, OTHER)
    assert_same_rays(read_survey(tmp_path / "scene_0").survey, SCENE)


def test_a_missing_chunk_is_noticed(tmp_path):
    write_v3(tmp_path, SCENE, chunk=4)
    (tmp_path / "BS1_UE_8-12.mat").rename(tmp_path / "last")
    with pytest.warns(SurveyWarning, match="8 of the 12 receivers"):
        read_survey(tmp_path)
    (tmp_path / "last").rename(tmp_path / "BS1_UE_8-12.mat")
    (tmp_path / "BS1_UE_4-8.mat").unlink()
    with pytest.raises(
        FormatError, match="starts at receiver 8, but the chunks before it end at 4"
    ):
        read_survey(tmp_path)


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (lambda to: write_v4(to, {GRID: SCENE}), "power_t001_tx000_r000.npz"),
        (lambda to: write_v4(to, {GRID: SCENE}), "params.json"),
        (lambda to: write_v3(to, SCENE), "BS1_UE_0-12.mat"),
        (lambda to: write_v2(to, SCENE), "town.1.DoD.mat"),
    ],
)
def test_a_cut_file_is_refused_by_name(tmp_path, write, name):
    path = write(tmp_path) / name
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FormatError, match=f"{name} is cut short"):
        read_survey(tmp_path)


def test_a_damaged_side_file_is_a_warning(tmp_path):
    (write_v4(tmp_path, {GRID: SCENE}) / "phase_t001_tx000_r000.npz").write_bytes(b"PK")
    with pytest.warns(SurveyWarning, match="built without phase_deg"):
        assert_same_rays(read_survey(tmp_path).survey, SCENE, without=["phase_deg"])


def test_a_station_table_that_holds_the_receivers_gives_way_to_their_distances(tmp_path):
    shutil.copy(write_v2(tmp_path, SCENE) / "town.Loc.mat", tmp_path / "town.TX_Loc.mat")
    with pytest.warns(SurveyWarning, match="TX_Loc.mat holds the receivers|station at 0,0,10"):
        assert read_survey(tmp_path).survey.station_position_m == STATION_M


def test_matrices_of_different_runs_are_refused(tmp_path):
    write_v4(tmp_path, {GRID: SCENE})
    np.savez(tmp_path / "aod_az_t001_tx000_r000.npz", aod_az=np.zeros((12, 4)))
    with pytest.raises(FormatError, match=r"has shape \(12, 4\), where 12 receivers × 5 paths"):
        read_survey(tmp_path)


def test_parameters_without_matrices_are_refused(tmp_path):
    for matrix in write_v4(tmp_path, {GRID: SCENE}).glob("*.npz"):
        matrix.unlink()
    with pytest.raises(FormatError, match="none of its matrices"):
        read_survey(tmp_path)


def test_parameters_edited_in_a_legacy_code_page(tmp_path):
    path = write_v4(tmp_path, {GRID: SCENE}) / "params.json"
    path.write_text(path.read_text().replace("BS1", "Süd"), encoding="cp1252")
    assert read_survey(tmp_path).tx == "Süd"


def test_a_pickled_matrix_is_not_loaded(tmp_path):
    write_v4(tmp_path, {GRID: SCENE})
    np.savez(tmp_path / "delay_t001_tx000_r000.npz", delay=np.array([{"a": 1}], object))
    with pytest.raises(FormatError, match="never a pickle"):
        read_survey(tmp_path)


def test_matlab_files_may_hold_other_variables_and_narrow_integers(tmp_path):
    params = {"carrier_freq": np.uint32(3.5e9), "transmit_power": np.int8(0), "about": "text"}
    scipy.io.savemat(write_v3(tmp_path, SCENE) / "params.mat", params | {"z": 1j, "s": {}})
    assert read_survey(tmp_path).survey.carrier_hz == 3.5e9


def test_hdf5_matlab_files_get_the_way_out(tmp_path):
    (write_v3(tmp_path, SCENE) / "params.mat").write_bytes(b"MATLAB 7.3 MAT-file" + bytes(200))
    with pytest.raises(FormatError, match="-v7"):
        read_survey(tmp_path)


def test_a_window_crops_with_its_edges_and_an_empty_one_says_where_receivers_are(tmp_path):
    write_v3(tmp_path, SCENE)
    file = read_survey(tmp_path, window=(22.5, -5, 25, -2.5))
    assert file.dropped == {"without rays": 1, "outside the window": 7}
    assert {*map(tuple, rows_of(file.survey)[:, :2])} == {
        (x, y) for x in (22.5, 25) for y in (-5, -2.5)
    }
    with pytest.raises(FormatError, match=r"lie within 20,-5,27\.5,0"):
        read_survey(tmp_path, window=(0, 0, 1, 1))
