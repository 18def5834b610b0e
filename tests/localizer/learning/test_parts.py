import numpy as np
import pytest
from scipy.sparse import csr_array

from localizer import Panel, build_map
from localizer.calibration.hardware.delay import sharing_a_bias
from localizer.learning import smoothing
from localizer.learning.changes import turned
from localizer.learning.holdout import Stretches
from localizer.learning.reading import DELAY, GAP, POWER, QUANTITIES, Reading
from localizer.learning.records import Learning
from localizer.learning.tilings import Tiles, ray_features, tile_keys
from localizer.methods.likelihood.panel.aperture import Aperture
from tests.panels import PANEL
from tests.scenes import courtyard


def test_the_smoother_gives_the_gaussian_posterior_mean(monkeypatch):
    """Against one dense system, with every capture's unknowns in the covariance."""
    monkeypatch.setattr(smoothing, "_SOLUTIONS", 1)
    monkeypatch.setattr(smoothing, "_TOLERANCE", 1e-10)
    monkeypatch.setattr(smoothing, "_MOST_STEPS", 1000)
    rng, captures, paths, tiles = np.random.default_rng(0), 6, 3, 5
    gaps = np.zeros((captures, paths), GAP)
    for name in ("value", "per_x_m", "per_y_m"):
        gaps[name] = rng.normal(size=gaps[name].shape)
    gaps["precision"] = rng.uniform(0.5, 2, gaps["precision"].shape)
    rest = {"cell": 0, "xy_m": None, "peaks": None, "claims": None, "faintest": 0.0}
    readings = [
        Reading(gaps=own, bias_ns=50.0 * row, clock_sigma_ns=20.0, **rest)
        for row, own in enumerate(gaps)
    ]
    membership = (rng.random((gaps.size, tiles)) < 0.5) * 1.0
    ray_sigma, tile_sigma = rng.uniform(0.5, 2, (gaps.size, 5)), rng.uniform(0.5, 2, (tiles, 5))
    weights, later_ns = smoothing.fit_tile_weights(
        readings, csr_array(membership), ray_sigma, tile_sigma, 0.7
    )

    flat, unit = gaps.ravel(), np.eye(QUANTITIES)
    by_tile = np.einsum("gq,gt,tq,qr->gqtr", ray_sigma, membership, tile_sigma, unit)
    by_tile, by_station = by_tile.reshape(flat.size * 5, -1), np.tile(10 * unit[DELAY], flat.size)
    own = np.repeat(np.eye(captures), paths * QUANTITIES, axis=0)
    effects = (
        0.7 * flat["per_x_m"].ravel(),
        0.7 * flat["per_y_m"].ravel(),
        np.tile(20 * unit[DELAY], flat.size),
        np.tile(2 * unit[POWER], flat.size),
    )
    design = np.column_stack([by_tile, by_station, *(own * one[:, None] for one in effects)])
    covariance = design @ design.T + np.diag(1 / flat["precision"].ravel())
    solved = np.linalg.solve(covariance, flat["value"].ravel())
    np.testing.assert_allclose(
        weights, tile_sigma * (solved @ by_tile).reshape(tiles, 5), atol=1e-6
    )
    assert later_ns == pytest.approx(10 * solved @ by_station, abs=1e-6)


@pytest.mark.parametrize("has_arrival_angles", [True, False])
def test_rays_share_tiles_along_their_path_and_not_across_paths(has_arrival_angles):
    radio_map = build_map(courtyard(xy_m=[(30, 0), (32, 1)]))
    if not has_arrival_angles:
        radio_map.rays.aoa_azimuth_deg[:] = np.nan
    keys = tile_keys(ray_features(radio_map), np.arange(10))
    membership = Tiles.holding(keys).membership(keys).toarray()
    shared = membership[:5] @ membership[5:].T / len(keys)
    assert np.diag(shared).min() > 0.45
    assert (shared - np.diag(np.diag(shared))).max() < 0.1


@pytest.mark.parametrize("panel", [PANEL, Panel.line(16)], ids=["panel", "line"])
def test_a_turned_ray_moves_by_the_bins_asked_and_stays_on_its_side(panel):
    rng, aperture = np.random.default_rng(0), Aperture.of(panel)

    def unit(azimuth_deg, zenith_deg):
        azimuth, zenith = np.radians([azimuth_deg - 70, zenith_deg])
        return (
            np.column_stack([np.cos(azimuth), np.sin(azimuth), 1 / np.tan(zenith)])
            * np.sin(zenith)[:, None]
        )

    level = unit(
        70 + rng.uniform(-50, 50, 20) + 180 * (np.arange(20) % 2), rng.uniform(80, 110, 20)
    )
    by_bins = rng.normal(0, 0.1, (20, 3)) * (aperture.width_wavelengths > 0)
    moved = unit(*turned(level, by_bins, panel, 70))
    np.testing.assert_allclose(
        panel.tilted(moved - level) @ aperture.bins_per_cosine, by_bins, atol=1e-4
    )
    assert (np.sign(moved[:, 0]) == np.sign(level[:, 0])).all()


def test_a_drive_is_held_out_in_stretches_whatever_is_missing_from_it():
    along_m = np.arange(600) * 0.7
    xy_m = np.column_stack([along_m % 150, along_m // 150 * 20])
    stretches = Stretches.of(xy_m, 0)
    is_held_out = stretches.is_held_out[stretches.positions_of(xy_m)]
    assert 150 <= is_held_out.sum() < 166
    assert np.count_nonzero(np.diff(is_held_out)) < 24
    repeated = np.vstack([xy_m, [[np.nan, np.nan]], xy_m[::-1]])
    np.testing.assert_array_equal(Stretches.of(repeated, 0).is_held_out, stretches.is_held_out)
    assert (Stretches.of(xy_m, 1).is_held_out != stretches.is_held_out).any()


def test_captures_of_one_clock_count_as_one():
    biases = np.array([5.0, 6, 4, -120, 80, 82])
    assert sharing_a_bias(biases, np.full(6, 100.0)).tolist() == [3, 3, 3, 1, 2, 2]


@pytest.mark.parametrize(("ratio", "has_helped"), [(0.7, True), (0.99, False), (1.3, False)])
def test_learning_has_helped_only_beyond_chance(ratio, has_helped):
    before_m = np.random.default_rng(0).exponential(2, 200)
    after_m = ratio * before_m * np.exp(0.5 * (-1) ** np.arange(200))
    rest = {
        "radio_map": None,
        "trained": None,
        "captures": 0,
        "added_rays": 0,
        "position_sigma_m": 1,
    }
    assert Learning(before_m=before_m, after_m=after_m, **rest).has_helped == has_helped
