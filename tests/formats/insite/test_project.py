import numpy as np
import pytest

from localizer.maps.survey import Rays, Survey
from rmstore.errors import FormatError
from rmstore.formats import SurveyWarning, open_survey, read_survey
from tests.formats.writers import (
    assert_same_rays,
    each_receiver,
    paths_text,
    scene,
    write_insite,
    write_v3,
)
from tests.scenes import STATION_M

SCENE = scene()
OTHER = scene(wall_shift_m=3.0)
NAME = "town.paths.t001_01.r009.p2m"


@pytest.mark.parametrize("inside", ["", "study", f"study/{NAME}"])
def test_a_project_gives_names_carrier_and_transmit_power(tmp_path, inside):
    file = read_survey(write_insite(tmp_path, SCENE, tx_power_dbm=23.0) / inside)
    assert_same_rays(file.survey, SCENE)
    assert (file.format, file.tx) == ("insite", "Mast 1")
    assert (file.survey.station_position_m, file.survey.carrier_hz) == (STATION_M, 3.5e9)


def test_each_station_reads_its_own_paths(tmp_path):
    with open_survey(write_insite(tmp_path, SCENE, OTHER)) as source:
        assert source.transmitters == ["Mast 1", "Mast 2"]
        assert_same_rays(source.read("t001_02").survey, OTHER)


def test_links_between_stations_are_refused_when_given_alone(tmp_path):
    write_insite(tmp_path, SCENE, OTHER)
    (tmp_path / "town.txrx").unlink()
    with pytest.raises(FormatError, match="links stations to stations"):
        read_survey(tmp_path / "study" / "town.paths.t001_02.r001.p2m")


@pytest.mark.parametrize(
    "style",
    [{"comments": 0}, {"comments": 1}, {"comments": 40}, {"chain": ("d", "DS", "Q9", "X") * 4}],
)
def test_any_comments_bounces_and_codes_under_any_file_name(tmp_path, style):
    (tmp_path / "copy.txt").write_text(paths_text(SCENE, **style))
    assert_same_rays(read_survey(tmp_path / "copy.txt").survey, SCENE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_again_on_windows(tmp_path, encoding):
    text = paths_text(SCENE, name="Süd")
    (tmp_path / NAME).write_text(text, encoding=encoding, newline="\r\n")
    file = read_survey(tmp_path)
    assert_same_rays(file.survey, SCENE)
    assert file.tx == "Süd"


def test_more_than_25_paths_a_receiver(tmp_path):
    columns = SCENE.rays.columns()
    rays = Rays(offsets=np.array([0, len(columns["delay_s"])]), **columns)
    many = Survey(position_m=SCENE.position_m[:1], rays=rays, station_position_m=(15.0, 0.0, 5.0))
    (tmp_path / NAME).write_text(paths_text(many))
    assert_same_rays(read_survey(tmp_path).survey, many)


def test_without_a_phase_column_phases_come_from_the_impulse_response(tmp_path):
    (tmp_path / NAME).write_text(paths_text(SCENE, phase=False))
    survey = read_survey(tmp_path).survey
    assert_same_rays(survey, SCENE, without=["phase_deg"])
    assert np.isnan(survey.rays.phase_deg).all()
    lines = ["# phases", "12"]
    for number, (_, rays) in enumerate(each_receiver(SCENE), start=1):
        lines += [f"{number} {len(rays['phase_deg'])}"]
        lines += [f"1 {phase} 1e-7 -80" for phase in rays["phase_deg"]]
    responses = tmp_path / NAME.replace("paths", "cir")
    responses.write_text("\n".join(lines))
    assert_same_rays(read_survey(tmp_path).survey, SCENE)
    responses.write_text("\n".join(lines[:-1]))
    with pytest.warns(SurveyWarning, match="built without phases"):
        read_survey(tmp_path)


def test_a_file_cut_after_any_line_is_refused(tmp_path):
    lines = paths_text(SCENE, comments=1).splitlines(keepends=True)
    for kept in [*range(1, 40), len(lines) - 1]:
        (tmp_path / NAME).write_text("".join(lines[:kept]))
        with pytest.raises(FormatError, match=f"cut short: it ends at line {kept},"):
            read_survey(tmp_path)


def test_a_lost_line_is_refused_with_its_place(tmp_path):
    lines = paths_text(SCENE, comments=1).splitlines(keepends=True)
    (tmp_path / NAME).write_text("".join(lines[:5] + lines[6:]))
    with pytest.raises(FormatError, match=r"line 6: .* where a chain like Tx-R-Rx"):
        read_survey(tmp_path)


def test_a_conversion_beside_the_tracers_output_wins_and_says_so(tmp_path):
    write_insite(tmp_path, SCENE)
    write_v3(tmp_path / "converted", OTHER)
    with open_survey(tmp_path) as source:
        assert "It is read as DeepMIMO" in source.notes[0]
        assert_same_rays(source.read().survey, OTHER)
    assert_same_rays(read_survey(tmp_path, subfolder="study").survey, SCENE)
