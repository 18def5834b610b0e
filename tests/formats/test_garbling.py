"""Whatever is done to a file, a reader gives a usable result or this project's error."""

import contextlib
import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from localizer.errors import InputError
from localizer.maps.building import build_map
from localizer.radio.observations import Csi
from rmstore.formats import (
    SurveyWarning,
    check_survey,
    iter_observations,
    read_observations,
    read_survey,
    write_observations,
    write_ray_table,
)
from rmstore.formats.survey.summary import summarize
from tests.formats import writers
from tests.formats.array_writers import write_mat, write_mat73

SCENE = writers.scene()
GRID = {(1, 0, 0): SCENE}
EXAMPLES = int(os.environ.get("RMSTORE_TEST_EXAMPLES", 60))
SOURCES = {
    "csv": lambda to: writers.write_csv(to, SCENE),
    "parquet": lambda to: write_ray_table(to / "a.parquet", SCENE) or to / "a.parquet",
    "v2": lambda to: writers.write_v2(to, SCENE),
    "v3": lambda to: writers.write_v3(to, SCENE),
    "v4 npz": lambda to: writers.write_v4(to, GRID),
    "v4 mat": lambda to: writers.write_v4(to, GRID, ending="mat"),
    "v4 npy": lambda to: writers.write_v4(to, GRID, ending="npy"),
    "insite": lambda to: writers.write_insite(to, SCENE),
    "matrices": lambda to: write_mat(to / "a.mat", writers.matrices_of(SCENE)),
    "matrices 7.3": lambda to: write_mat73(to / "a.mat", writers.matrices_of(SCENE)),
    "nist q-d": lambda to: writers.write_qd(to, SCENE),
    "zip": lambda to: writers.zipped(writers.write_v3(to / "town", SCENE), to / "town.zip"),
}
NASTY = [
    b"\xff\xff\xff\x7f",
    b"\0\0\0\0",
    b"\0\0\xc0\x7f",
    b"e308",
    b"nan",
    b"-",
    b'"',
    b"\n",
    b",",
]
edits = st.lists(
    st.tuples(
        st.sampled_from(["cut", "overwrite", "overwrite", "overwrite", "insert", "delete"]),
        st.randoms(use_true_random=True),
        st.sampled_from(NASTY) | st.binary(min_size=1, max_size=8),
    ),
    min_size=1,
    max_size=3,
)
seeded = settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)


def garbled(data, edits):
    for kind, random, junk in edits:
        at = random.randint(0, len(data))
        middle = junk if kind in ("overwrite", "insert") else b""
        rest = {"cut": len(data), "insert": at}.get(kind, at + len(junk))
        data = data[:at] + middle + data[rest:]
    return data


@pytest.mark.parametrize("kind", SOURCES)
def test_a_garbled_survey_is_usable_or_refused(tmp_path, kind):
    source = SOURCES[kind](tmp_path)
    writers.assert_same_rays(read_survey(source).survey, SCENE, without=["phase_deg"])
    files = [source] if source.is_file() else sorted(p for p in source.rglob("*") if p.is_file())

    @seeded
    @given(file=st.sampled_from(files), edits=edits)
    def check(file, edits):
        original = file.read_bytes()
        file.write_bytes(garbled(original, edits))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                warnings.simplefilter("ignore", SurveyWarning)
                survey = read_survey(source).survey
                check_survey(survey)
                summarize(survey, -170, "")
        except InputError:
            return
        finally:
            file.write_bytes(original)
        assert np.isfinite([*vars(build_map(survey).atoms).values()][1:]).all()

    check()


@pytest.mark.parametrize("compressed", [False, True])
def test_a_garbled_observation_file_is_unchanged_or_refused(tmp_path, compressed):
    csi = np.random.default_rng(0).normal(size=(3, 1, 2, 8)) + 1j
    observations = Csi(csi=csi, frequency_hz=1e6 * np.arange(8), trigger_s=np.zeros(3))
    write_observations(tmp_path / "a.npz", observations, compressed=compressed)

    @seeded
    @given(edits=edits)
    def check(edits):
        data = garbled((tmp_path / "a.npz").read_bytes(), edits)
        with contextlib.suppress(InputError):
            np.testing.assert_array_equal(read_observations(data).csi, observations.csi)
        with contextlib.suppress(InputError):
            whole = Csi.concatenate(list(iter_observations(data, chunk_bytes=1)))
            np.testing.assert_array_equal(whole.csi, observations.csi)

    check()
