from dataclasses import replace

import numpy as np
import pytest

from localizer.calibration import training
from rmstore.errors import FormatError
from rmstore.formats import read_observations, write_observations
from rmstore.formats.panel_file import read_panel
from tests.panels import PANEL, PHONE, capture, devices
from tests.scenes import courtyard

OPTIONS = (
    *("--panel", "2x4x2", "--row-spacing", 1.6, "--column-spacing", 0.58),
    *("--pattern", "tr38901", "--downtilt-deg", 8),
)
BAND = ("--bandwidth-hz", 100e6, "--subcarriers", 64)
TOML = """# The mast on the north side
rows = 2
columns = 4
slants = 2
row_spacing_wavelengths = 1.6
column_spacing_wavelengths = 0.58
element_pattern = "tr38901"
downtilt_deg = 8
bandwidth_hz = 100e6
subcarriers = 64
"""


@pytest.fixture
def yard(store, tmp_path, monkeypatch):
    monkeypatch.setattr(training, "default_cases", lambda *_, **__: [(PHONE, False)])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mast.toml").write_text(TOML)
    store.ingest(courtyard(20, 16, 1.4), station="yard")
    return store


def test_a_panel_is_described_once_and_then_trained_calibrated_and_served(yard, cli):
    result = cli("train", "yard@1", *OPTIONS, *BAND)
    assert result.stderr.count("Skipped palm") == 1
    assert "No version lacks a model" in cli("train", "--all", "--panel", "mast.toml").stderr

    gain = (
        np.exp(2j * np.pi * np.random.default_rng(0).random((16, 1)))
        * (np.arange(16) != 5)[:, None]
    )
    for name, count in (("labelled.npz", 120), ("queries.npz", 20)):
        bare = capture(devices(count, count)).with_panel(None)
        write_observations(name, replace(bare, csi=(bare.csi * gain)[:, :, np.r_[2, 1, 0, 3:16]]))
    found = cli("calibrate", "yard@1", "labelled.npz").stderr
    assert "Dead, and left out from now on: port 5" in found
    assert "the antenna of port 0 is wired to port 2" in found
    cli("promote", "yard@1")

    rows = cli.rows("locate", "yard", "queries.npz", "--plot", "why.png")
    xy_m = np.array([(row["x_m"], row["y_m"]) for row in rows], float)
    assert (
        np.median(np.linalg.norm(xy_m - read_observations("queries.npz").true_xy_m, axis=1)) < 0.2
    )
    assert all("2x4x2" in row["panel"] for row in cli.rows("models"))
    query = "SELECT engine, dead_ports, port_order[1], at_condition FROM models WHERE is_live"
    assert list(map(tuple, yard.sql(query).rows)) == [
        (2, [5], 2, "30 dB, 1 snapshot, clock 150 ns")
    ]

    cli("simulate", "yard", "--like", "queries.npz", "-o", "again.npz", "-n", 1)
    assert read_observations("again.npz").panel.ports_in(PANEL) is not None


def test_simulate_writes_the_panel_and_the_clock(yard, cli):
    cli(
        "simulate",
        "yard@1",
        "--panel",
        "mast.toml",
        "--clock-sigma-ns",
        200,
        "-n",
        2,
        "-o",
        "a.npz",
    )
    captures = read_observations("a.npz")
    assert captures.csi.shape == (2, 4, 16, 64)
    assert captures.clock_sigma_s == pytest.approx(200e-9)
    assert captures.panel.ports_in(PANEL).tolist() == list(range(16))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--panel", "2by8"), "rows x columns x slants"),
        (("--panel", "2x8x3"), "1 or 2 slants"),
        (("--panel", "absent.toml"), "does not exist"),
        (("--downtilt-deg", 3), "needs --panel"),
        (("--panel", "mast.toml", "--row-spacing", 1), "Leave out the spacing"),
        (("--panel", "2x8x2", "--like", "like.npz"), "32 ports, but the file holds"),
        (("--panel", "4x4", "--like", "like.npz"), "The file describes a 2x4x2"),
        (("--panel", "2x8x2", "--method", "palm"), "palm works only with"),
    ],
)
def test_refusals(yard, cli, words, message):
    write_observations("like.npz", capture(devices(1)))
    assert message in cli.refusal("train", "yard@1", *words)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_panel_file_as_editors_save_it(tmp_path, encoding):
    path = tmp_path / "mast.toml"
    path.write_bytes(TOML.replace("north", "Süd").replace("\n", "\r\n").encode(encoding))
    assert read_panel(path).panel == replace(PANEL, carrier_hz=None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rows = 2", "either rows and columns"),
        ("rows = 2\ncolumns = 8\ntilt = 3", "unknown key 'tilt'"),
        ("rows = 2.5\ncolumns = 8", "a whole number"),
        ('rows = 2\ncolumns = 8\ndowntilt_deg = "3"', "without quotes"),
        ("rows = 2\ncolumns = 8\nsubcarriers = 3", "at least 8"),
        ("antenna_position_m = [[0, 0], [0, 1]]", "x, y and z"),
        ("rows: 2", "not a TOML file"),
    ],
)
def test_a_wrong_panel_file_names_its_fault(tmp_path, text, message):
    (tmp_path / "mast.toml").write_text(text)
    with pytest.raises(FormatError, match=message):
        read_panel(tmp_path / "mast.toml")
