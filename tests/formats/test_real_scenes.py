"""Other people's files, against figures from an independent reader."""

import numpy as np
import pytest

from localizer.maps.building import build_map
from rmstore.errors import FormatError
from rmstore.formats import SurveyWarning, check_survey, read_survey

CHICAGO = ("insite-chicago", "deepmimo-v3-chicago", "deepmimo-v4-chicago")


def assert_figures(radio_map, cells, first_arrival_ns):
    assert len(radio_map) == cells
    assert radio_map.first_arrival_s.mean() * 1e9 == pytest.approx(first_arrival_ns, abs=1e-3)


def test_blocks_in_spite_of_its_station_table(shared_data):
    with pytest.warns(SurveyWarning, match="TX_Loc.mat holds the receivers|station at -42,27,32"):
        survey = read_survey(shared_data / "deepmimo-v2-blocks").survey
    check_survey(survey, boresight_deg=-36)
    assert_figures(build_map(survey), 16_821, 302.176)


@pytest.mark.parametrize(
    ("scene", "figures"), [("original", (3401, 386.108)), ("buildings-moved-2m", (3422, 389.421))]
)
def test_indianapolis(shared_data, scene, figures):
    file = read_survey(shared_data / "deepmimo-v3-indianapolis" / scene, tx="BS1")
    assert_figures(build_map(file.survey), *figures)


@pytest.mark.parametrize(
    ("tx", "figures"), [("BS1", (230, 132.957)), ("BS2", (891, 165.065)), ("BS3", (616, 218.387))]
)
def test_chicago_is_one_map_in_three_formats(shared_data, tx, figures):
    traced, *converted = (
        build_map(read_survey(shared_data / one, tx=tx).survey) for one in CHICAGO
    )
    assert_figures(traced, *figures)
    for one in converted:
        assert_figures(one, *figures)
        np.testing.assert_allclose(one.position_m, traced.position_m, atol=1e-4)
        np.testing.assert_array_equal(one.atoms.offsets, traced.atoms.offsets)
        np.testing.assert_allclose(one.atoms.delay_s, traced.atoms.delay_s, atol=1e-12)
        np.testing.assert_allclose(one.atoms.u, traced.atoms.u, atol=1e-5)
        np.testing.assert_allclose(one.atoms.power, traced.atoms.power, rtol=1e-4)


def test_an_old_paths_file_without_phase(shared_data):
    assert len(build_map(read_survey(shared_data / "insite-without-phase").survey)) == 15


@pytest.mark.parametrize(
    ("folder", "message"),
    [("deepmimo-v4-o1-params", "none of its matrices"), ("damaged-v3", "4617.mat is cut short")],
)
def test_incomplete_downloads_are_refused(shared_data, folder, message):
    with pytest.raises(FormatError, match=message):
        read_survey(shared_data / folder)
