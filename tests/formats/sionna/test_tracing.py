"""Against the real Sionna RT. Optional: pip install ".[trace]" in the checkout."""

import os
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from localizer.errors import InputError
from rmstore.commands import main
from rmstore.formats import TraceSettings, Window, check_survey, survey_from_paths, trace_survey
from tests.formats import conventions
from tests.formats.writers import rows_of

rt = pytest.importorskip("sionna.rt")

STATION_M, BORESIGHT_DEG, CARRIER_HZ = (-33.0, 5.0, 12.0), -20.0, 3.5e9
WINDOW = Window(-10, -6, 5, 5)
QUICK = TraceSettings(max_depth=2, samples=10_000, diffraction=False)


def solve(points_m, *, antennas=1, synthetic=True):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = CARRIER_HZ
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=antennas, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    facing = [float(np.radians(BORESIGHT_DEG)), 0.0, 0.0]
    scene.add(rt.Transmitter("station", position=list(STATION_M), orientation=facing))
    for number, point_m in enumerate(points_m.tolist()):
        scene.add(rt.Receiver(f"user-{number}", position=point_m))
    return rt.PathSolver()(
        scene, max_depth=2, samples_per_src=10_000, refraction=False, synthetic_array=synthetic
    )


def test_a_trace_goes_in_by_both_routes_and_gives_one_map(store):
    result = CliRunner().invoke(
        main,
        "trace simple_street_canyon --station command --station-position -33,5,12"
        " --carrier-hz 3.5e9 --boresight-deg -20 --window 0,-2,2,12 --spacing-m 2 --max-depth 2"
        " --samples 10000 --no-diffraction",
    )
    assert result.exit_code == 0, result.output
    traced = store.radio_map("command@1")
    assert traced.xy_m[:, 1].max() < 10  # The points beyond are inside a building.
    batches = (solve(points_m) for points_m in np.array_split(traced.position_m, 2))
    survey = survey_from_paths(batches, carrier_hz=CARRIER_HZ)
    store.ingest(survey, station="python", boresight_deg=BORESIGHT_DEG)
    passed = store.radio_map("python@1")
    np.testing.assert_allclose(passed.first_arrival_s, traced.first_arrival_s, rtol=1e-5)
    np.testing.assert_allclose(passed.atoms.u, traced.atoms.u, atol=1e-4)
    np.testing.assert_allclose(passed.atoms.power, traced.atoms.power, atol=1e-3)


def test_an_array_that_is_not_synthetic_gives_its_first_element():
    points_m = np.array([[0, 0, 1.5], [3, 1, 1.5], [9, -2, 1.5]])
    single = survey_from_paths(solve(points_m), carrier_hz=CARRIER_HZ)
    first = survey_from_paths(solve(points_m, antennas=2, synthetic=False), carrier_hz=CARRIER_HZ)
    check_survey(first, boresight_deg=BORESIGHT_DEG)
    strongest = [rows_of(one)[one.rays.offsets[:-1], :7] for one in (first, single)]
    np.testing.assert_allclose(*strongest, rtol=0.01, atol=1e-12)  # It is 2 cm off centre.


def test_its_channels_are_located_as_they_come():
    users_m = np.random.default_rng(0).uniform((-9, -5, 1.5), (4, 4, 1.5), (20, 3))
    spacing_hz = conventions.BANDWIDTH_HZ / conventions.SUBCARRIERS
    frequencies = rt.subcarrier_frequencies(conventions.SUBCARRIERS, spacing_hz)
    paths = solve(users_m, antennas=conventions.ANTENNAS)
    response = paths.cfr(frequencies, normalize_delays=False, out_type="numpy")
    csi, frequency_hz = response[:, 0, 0].swapaxes(1, 2), np.asarray(frequencies)
    users = survey_from_paths(solve(users_m), carrier_hz=CARRIER_HZ)
    ours = conventions.channel_of(users, BORESIGHT_DEG, frequency_hz, first_antenna=-7.5)
    conventions.assert_same_channel(csi[:, 0], ours, 1e-2)
    survey = trace_survey(
        "simple_street_canyon",
        station_position_m=STATION_M,
        window=WINDOW,
        carrier_hz=CARRIER_HZ,
        settings=QUICK,
    )
    conventions.assert_located_unless_mirrored(
        survey, BORESIGHT_DEG, csi, frequency_hz, users_m[:, :2]
    )


def test_a_full_batch_in_a_shadow_keeps_its_strongest_paths():
    """With Sionna's own hash table, half of these lose a diffracted path of about -98 dB."""
    survey = trace_survey(
        "florence",
        station_position_m=(20, -58, 15),
        window=Window(-41, -4, -32, 0),
        carrier_hz=3.5e9,
    )
    assert (survey.rays.power_db[survey.rays.offsets[:-1]] > -102).sum() >= 48


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"geometry": "atlantis"}, "one of: .*etoile"),
        ({"geometry": __file__}, "cannot load"),
        ({"carrier_hz": 3.5}, "hertz"),
        ({"window": Window(0, 15, 2, 17)}, "under a roof"),
        ({"window": Window(0, 0, 1e6, 1e6)}, "the limit is"),
    ],
)
def test_what_cannot_be_traced_names_its_cause(changes, message):
    usual = {"geometry": "simple_street_canyon", "window": WINDOW, "carrier_hz": CARRIER_HZ}
    with pytest.raises(InputError, match=message):
        trace_survey(**usual | changes, station_position_m=STATION_M, settings=QUICK)


def test_a_missing_llvm_gets_one_clear_message(database_url):
    command = "trace box --station a --station-position 0,0,1 --carrier-hz 3e9 --window 0,0,1,1"
    result = subprocess.run(
        [sys.executable, "-c", "from rmstore.commands import main; main()", *command.split()],
        env=os.environ | {"DRJIT_LIBLLVM_PATH": "/no/libLLVM.so", "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1
    assert result.stderr.startswith("Error: Tracing without a GPU needs LLVM")
