import json
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rmstore.errors import FormatError
from rmstore.formats import SurveyWarning, check_survey, open_survey, read_survey
from tests.formats.test_garbling import seeded
from tests.formats.writers import assert_same_rays, scene, write_qd, zipped

SCENE = scene()
OUTPUT, POSITIONS = "Output/Ns3/QdFiles/qdOutput.json", "Output/Visualizer/NodePositions.json"


def assert_is_the_scene(file):
    assert_same_rays(file.survey, SCENE, without=["phase_deg"])
    assert (file.format, file.tx, file.survey.station_position_m) == (
        "nist-qd",
        "node0",
        (0, 0, 10),
    )
    check_survey(file.survey)


def test_the_folder_its_zip_and_the_file_itself_give_the_same_survey(tmp_path):
    folder = write_qd(tmp_path / "room", SCENE)
    for source in (folder, zipped(folder, tmp_path / "room.zip"), folder / OUTPUT):
        assert_is_the_scene(file := read_survey(source))
        assert file.survey.carrier_hz == 3.5e9


def test_positions_may_lie_beside_the_file_or_among_the_inputs(tmp_path):
    folder = write_qd(tmp_path / "room", SCENE)
    shutil.copy(folder / OUTPUT, tmp_path / "renamed.json")
    shutil.move(folder / POSITIONS, tmp_path)
    assert_is_the_scene(read_survey(tmp_path / "renamed.json"))
    with pytest.raises(FormatError, match=r"holds no positions.*/NodePositions\.json"):
        read_survey(folder)
    np.savetxt(folder / "Input/NodePosition0.dat", [SCENE.station_position_m], delimiter=",")
    np.savetxt(folder / "Input/NodePosition1.dat", SCENE.position_m, delimiter=",")
    assert_is_the_scene(read_survey(folder))


@pytest.mark.parametrize(
    ("line", "decimal"), [("{};{};{}", ","), ("{}\t{}\t{}", ","), ('"{}","{}","{}"', ".")]
)
def test_inputs_that_a_spreadsheet_saved(tmp_path, line, decimal):
    (write_qd(tmp_path, SCENE) / POSITIONS).unlink()
    files = {
        "NodePosition0.dat": [map(float, SCENE.station_position_m)],
        "NodePosition1.dat": SCENE.position_m,
        "paraCfgCurrent.txt": [(" carrierFrequency", "3.5e9", "")],
    }
    for name, rows in files.items():
        text = "\r\n".join(line.format(*row) for row in rows)
        (tmp_path / "Input" / name).write_text(text.replace(".", decimal))
    assert_is_the_scene(file := read_survey(tmp_path))
    assert file.survey.carrier_hz == 3.5e9


def test_empty_or_incomplete_files_are_named(tmp_path):
    (write_qd(tmp_path, SCENE) / "Input/paraCfgCurrent.txt").write_text("")
    with pytest.warns(SurveyWarning, match="carrierFrequency.* --carrier-hz"):
        assert read_survey(tmp_path).survey.carrier_hz is None
    (tmp_path / POSITIONS).unlink()
    (tmp_path / "Input/NodePosition0.dat").write_text("0,0\n" * 3)
    with pytest.raises(FormatError, match="line 1 does not hold three numbers"):
        read_survey(tmp_path)
    (tmp_path / OUTPUT).write_text("")
    with pytest.raises(FormatError, match="lists no paths"):
        read_survey(tmp_path)


def test_any_spelling_of_the_json_gives_the_same_survey(tmp_path):
    @settings(seeded, max_examples=20)
    @given(
        as_list=st.booleans(),
        as_text=st.booleans(),
        sort_keys=st.booleans(),
        indent=st.sampled_from([None, 1]),
        encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    )
    def check(as_list, as_text, sort_keys, indent, encoding):
        write_qd(tmp_path, SCENE)
        numbers = {"parse_int": str, "parse_float": str} if as_text else {}
        for path in (tmp_path / OUTPUT, tmp_path / POSITIONS):
            objects = [json.loads(line, **numbers) for line in path.read_text().splitlines()]
            parts = [objects] if as_list else objects
            lines = (json.dumps(one, sort_keys=sort_keys, indent=indent) for one in parts)
            path.write_text("\r\n".join(lines), encoding)
        assert_is_the_scene(read_survey(tmp_path))

    check()


def test_nodes_that_stand_still_are_each_a_receiver(tmp_path):
    with open_survey(write_qd(tmp_path, SCENE, walk=False)) as source:
        assert len(source.transmitters) == 13
        assert_is_the_scene(source.read("0"))


def test_a_rotated_device_loses_its_arrival_angles(tmp_path):
    path = write_qd(tmp_path, SCENE) / POSITIONS
    station, device = map(json.loads, path.read_text().splitlines())
    device["Rotation"][3] = [1.5, 0, 0]
    path.write_text(json.dumps([station, device], indent=2))
    with pytest.warns(SurveyWarning, match="built without arrival angles"):
        assert np.isnan(read_survey(tmp_path).survey.rays.aoa_azimuth_deg).all()
    device["Position"].pop()
    path.write_text(json.dumps([station, device]))
    with pytest.raises(FormatError, match="12 time steps for node 1, which has 11 positions"):
        read_survey(tmp_path)


@pytest.mark.parametrize("content", [{"TX": 0, "RX": 1, "Delay": [[1e-8]]}, {"rays": []}, [{}]])
def test_other_json_is_no_known_survey(tmp_path, content):
    (tmp_path / "a.json").write_text(json.dumps(content))
    with pytest.raises(FormatError, match=r"no known survey.* ray table"):
        read_survey(tmp_path / "a.json")
