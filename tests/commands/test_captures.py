"""`inspect` and `locate` on observation files as people have them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from localizer import Sounder
from localizer.diagnosis.spectra import spectrum_of
from rmstore.commands import locate
from rmstore.commands.support.observation_options import read_checked
from rmstore.formats import ObservationLayout, ObservationWarning, write_observations
from rmstore.formats.observations.observation_file import iter_observations
from tests.formats.array_writers import write_mat73

pytestmark = pytest.mark.filterwarnings("default::rmstore.formats.ObservationWarning")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_options_make_a_matlab_file_give_the_standard_files_fixes(live, cli, observe, tmp_path):
    clean = replace(observe(6, sounder=Sounder(has_profile=False)), snr_db=np.nan)
    write_observations("clean.npz", clean)
    write_mat73(tmp_path / "a.mat", {"P": clean.power.T, "t0": clean.trigger_s * 1e9})
    options = "--variable power=P --variable trigger_ns=t0 --axes delay,beam,observation "
    options += "--set delay_step_ns=5 --set delay_start_ns=-40 --set bandwidth_hz=1e8 "
    options += "--set snapshots=4 --set first_arrival_aligned=true"
    expected, rows = (
        cli.rows("locate", "yard", *f.split()) for f in ("clean.npz", f"a.mat {options}")
    )
    for name in ("x_m", "y_m", "radius_m"):
        assert [float(r[name]) for r in rows] == pytest.approx([float(r[name]) for r in expected])
    assert "not a key" in cli.refusal("locate", "yard", "a.mat", "--set", "bandwith_hz=1")


def test_a_slip_is_named_once_per_file_and_never_applied(live, cli, observe, monkeypatch):
    def in_small_batches(file, layout):
        return iter_observations(file, layout=layout, chunk_bytes=170_000)

    monkeypatch.setattr(locate, "iter_observations", in_small_batches)
    clean = observe(60)
    write_observations("clean.npz", clean)
    assert "Warning" not in cli("locate", "yard", "clean.npz").stderr
    write_observations("a.npz", replace(clean, trigger_s=clean.trigger_s * 1e3))
    result = cli("locate", "yard", "a.npz", "--format", "json")
    (warning,) = [line for line in result.stderr.splitlines() if line.startswith("Warning")]
    assert "fit the map if trigger_s is read as milliseconds" in warning
    assert [row["status"] for row in json.loads(result.stdout)] == ["off_map"] * 60


def test_an_invalid_fix_says_why(live, cli, observe):
    clean = observe(3)
    clean.power[1] = 0
    write_observations("a.npz", clean)
    rows = cli.rows("locate", "yard", "a.npz")
    assert list(rows[0])[-1] == "reason"
    assert [row["reason"][:18] for row in rows] == ["", "power is all zeros", ""]


@pytest.mark.parametrize("sounder", [Sounder(), Sounder.csi(subcarriers=64)])
def test_inspect_shows_an_observation_file(cli, observe, sounder):
    observed = observe(9, sounder=sounder)
    getattr(observed, sounder.kind)[8] = np.nan
    write_observations("captures", replace(observed, snr_db=np.nan))
    (row,) = json.loads(cli("inspect", "captures", "--format", "json").stdout)
    assert (row["observations"], row["sounder"], row["snapshots"]) == (9, str(sounder), 4)
    assert (row["with_true_position"], row["invalid"], row["faults"]) == (9, 1, "")
    assert row["median_snr_db"] == pytest.approx(15, abs=2)
    shown = cli("inspect", "captures", "--plot", "a.png", "--plot-index", 8)
    assert "NaN" in shown.stdout
    assert imread("a.png").std() > 0.1


def test_the_pictures_peak_lies_on_the_line_of_sight(observe):
    observed = observe(1, sounder=Sounder.csi(clock_sigma_s=0))
    spectrum = spectrum_of(observed)
    direction, delay = np.unravel_index(spectrum.power.argmax(), spectrum.power.shape)
    distance_m = np.linalg.norm([*observed.true_xy_m[0], 8.5])
    assert spectrum.u[direction] == pytest.approx(observed.y_m[0] / distance_m, abs=0.04)
    assert spectrum.delay_s[delay] == pytest.approx(distance_m / 3e8, abs=5e-9)


def test_power_in_db_is_a_warning_without_a_map(cli, observe):
    clean = observe(4)
    write_observations("a.npz", replace(clean, power=10 * np.log10(clean.power) + 40))
    assert "Warning: a.npz: power looks like dB" in cli("inspect", "a.npz").stderr
    with pytest.warns(ObservationWarning, match=r"a\.npz: power looks like dB"):
        assert len(read_checked("a.npz", ObservationLayout())) == 4
