import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rmstore.errors import FormatError
from rmstore.formats import SurveyWarning, read_survey
from tests.formats.array_writers import WRITERS, cells, write_mat, write_mat73
from tests.formats.test_garbling import seeded
from tests.formats.writers import assert_same_rays, each_receiver, matrices_of, scene

SCENE = scene()
MATRICES = matrices_of(SCENE)


def test_any_container_orientation_and_fill_gives_the_same_rays(tmp_path):
    @settings(seeded, max_examples=40)
    @given(
        container=st.sampled_from(sorted(WRITERS)),
        fill=st.sampled_from([np.nan, 0, -1, -999]),
        transposed=st.booleans(),
        positions=st.sampled_from(["vectors", "one matrix", "per path"]),
    )
    def check(container, fill, transposed, positions):
        arrays, columns = matrices_of(SCENE, fill), {"delay_ns": "ToA"}
        delay_s = arrays.pop("delay_s")
        arrays["ToA"] = np.where(delay_s == fill, fill, delay_s * 1e9)
        if positions != "one matrix":
            by_axis = arrays.pop("position_m").T[..., None]
            by_axis = by_axis.repeat(5, axis=2) if positions == "per path" else by_axis
            arrays |= dict(zip("xyz", by_axis, strict=True))
        arrays = {k: v.T if transposed else v for k, v in arrays.items()}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            file = read_survey(WRITERS[container](tmp_path / "rays", arrays), columns=columns)
        assert_same_rays(file.survey, SCENE)
        assert (file.format, file.dropped) == ("ray-matrices", {"without rays": 1})
        assert ["9 of 60 rays" in str(one.message) for one in caught] == [True] * (fill == fill)

    check()


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_a_struct_of_cell_arrays_with_its_station(tmp_path, write):
    each = [rays for _, rays in each_receiver(SCENE)]
    rays = {name: cells([one[name] for one in each]) for name in each[0]}
    rays["gain"] = cells([10 ** (one / 10) for one in rays.pop("power_db")])
    stated = {"station_position_m": [0.0, 0, 10], "carrier_hz": 3.5e9}
    path = write(tmp_path / "a.mat", {"rays": rays, "rx": SCENE.position_m, **stated})
    survey = read_survey(path, columns={"position_m": "rx", "power_linear": "rays.gain"}).survey
    assert_same_rays(survey, SCENE)
    assert (survey.station_position_m, survey.carrier_hz) == ((0, 0, 10), 3.5e9)


def test_a_vector_of_stations_is_read_or_noticed(tmp_path):
    arrays = {name: np.concatenate([values, values]) for name, values in MATRICES.items()}
    path = write_mat(tmp_path / "a.mat", arrays | {"mast": np.repeat([1, 2], 12)})
    assert_same_rays(read_survey(path, columns={"tx": "mast"}, tx="2").survey, SCENE)
    with pytest.warns(SurveyWarning, match="--column tx=mast"):
        read_survey(path)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"rays": {"delay": [[1e-8]]}}, "no known survey.* no variable for x_m.* ray table"),
        (MATRICES | {"power_db": MATRICES["power_db"][:, :4]}, r"'power_db' has shape \(12, 4\)"),
        (MATRICES | {"power_db": MATRICES["power_db"] * 1j}, "holds complex64 values"),
        (MATRICES | {"position_m": np.zeros((12, 5))}, "a row of x, y and z"),
        ({"csi": np.ones((2, 2, 8), complex)}, "is an observation file"),
    ],
)
def test_other_matlab_files_are_refused_for_what_they_are(tmp_path, arrays, message):
    with pytest.raises(FormatError, match=message):
        read_survey(write_mat(tmp_path / "a.mat", arrays))
