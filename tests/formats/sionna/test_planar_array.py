"""A panel's frame and signs, against a real Sionna RT planar array. Skipped without sionna-rt."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from localizer.radio.panel import Panel, leaving_directions

rt = pytest.importorskip("sionna.rt")

CARRIER_HZ, BORESIGHT_DEG, DOWNTILT_DEG = 3.5e9, -20.0, 12.0
ROWS, COLUMNS = 2, 4
RECEIVERS_M = [(0, 0, 1.5), (-20, -6, 1.5), (-25, 8, 1.5), (20, 3, 1.5), (-45, 0, 1.5)]
GRID = Panel.grid(
    ROWS,
    COLUMNS,
    2,
    row_spacing_wavelengths=1.6,
    column_spacing_wavelengths=0.52,
    element_pattern="tr38901",
    downtilt_deg=DOWNTILT_DEG,
)
# Sionna's ports run by slant (−45° first), then by column, then by row from the top down.
IN_SIONNA_S_ORDER = (
    np.arange(len(GRID)).reshape(2, ROWS, COLUMNS)[::-1, ::-1].swapaxes(1, 2).ravel()
)
PANEL = replace(
    GRID,
    position=np.array(GRID.position)[IN_SIONNA_S_ORDER],
    slant_deg=np.array(GRID.slant_deg)[IN_SIONNA_S_ORDER],
)


def trace(array):
    """Return the paths' gains [path, receiver's polarization, port], and their directions."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency, scene.tx_array = CARRIER_HZ, array
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
    facing = np.radians([BORESIGHT_DEG, DOWNTILT_DEG, 0.0]).tolist()
    scene.add(rt.Transmitter("station", position=[-33.0, 5.0, 12.0], orientation=facing))
    for number, point_m in enumerate(RECEIVERS_M):
        scene.add(rt.Receiver(f"user-{number}", position=list(map(float, point_m))))
    paths = rt.PathSolver()(scene, max_depth=2, samples_per_src=10_000, refraction=False)
    valid = paths.valid.numpy()[:, 0]
    gain = (paths.a[0].numpy() + 1j * paths.a[1].numpy())[:, :, 0].transpose(0, 3, 1, 2)[valid]
    traced = SimpleNamespace(
        aod_azimuth_deg=np.degrees(paths.phi_t.numpy()[:, 0][valid]),
        aod_zenith_deg=np.degrees(paths.theta_t.numpy()[:, 0][valid]),
    )
    order = np.lexsort((paths.tau.numpy()[:, 0][valid], np.nonzero(valid)[0]))
    return gain[order], leaving_directions(traced, BORESIGHT_DEG)[order]


@pytest.fixture(scope="module")
def traced():
    """The panel's gains, and those of one isotropic element, vertical and horizontal."""
    element, _ = trace(rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH"))
    gain, direction = trace(
        rt.PlanarArray(
            num_rows=ROWS,
            num_cols=COLUMNS,
            vertical_spacing=1.6,
            horizontal_spacing=0.52,
            pattern="tr38901",
            polarization="cross",
        )
    )
    return gain, element, direction


def mismatch(traced, panel):
    """Return [path]: how far Sionna's ports are from the panel's, relative to their size."""
    gain, element, level = traced
    slant_rad = np.radians(panel.slant_deg)
    response = panel.response(panel.tilted(level))
    expected = element @ [np.cos(slant_rad), np.sin(slant_rad)] * response[:, None]
    return np.linalg.norm(gain - expected, axis=(1, 2)) / np.linalg.norm(gain, axis=(1, 2))


def test_every_port_of_every_path_has_the_panel_s_phase_gain_and_slant(traced):
    direction = traced[2]
    assert len(direction) >= 20
    assert (direction[:, 0] < 0).any()  # Some paths leave through the panel's back.
    assert mismatch(traced, PANEL).max() < 1e-3


@pytest.mark.parametrize(
    "wrong",
    [
        replace(PANEL, downtilt_deg=-DOWNTILT_DEG),
        replace(PANEL, slant_deg=-np.array(PANEL.slant_deg)),
        replace(PANEL, position=np.array(PANEL.position) * (1, -1, 1)),
        replace(PANEL, element_pattern="isotropic"),
        GRID,
    ],
    ids=["tilted up", "slants swapped", "mirrored", "no pattern", "the grid's own port order"],
)
def test_another_convention_would_be_noticed(traced, wrong):
    assert np.median(mismatch(traced, wrong)) > 0.2
