"""From a panel's captures to fixes, with the faults that real equipment has."""

from dataclasses import replace

import numpy as np
import pytest

from localizer import (
    Condition,
    InputError,
    Localizer,
    Panel,
    Sounder,
    build_map,
    recalibrate,
    train,
)
from localizer.methods.engines import methods_for
from localizer.methods.likelihood.panel.estimator import PanelLikelihood
from localizer.preparation.cleaning import simulate_prepared
from rmstore.pictures.explanation import save_explanation
from tests.panels import (
    PANEL,
    PHONE,
    SOUNDER,
    capture,
    devices,
    error_m,
    with_diffuse_tail,
    yard_map,
)
from tests.scenes import courtyard

ROUND_TRIP = replace(PHONE, clock_sigma_s=0.0)


@pytest.fixture(scope="module")
def trained():
    return train(yard_map(), SOUNDER, "likelihood", conditions=[PHONE, ROUND_TRIP])


@pytest.fixture(scope="module")
def panel(trained):
    return Localizer(yard_map(), [trained])


def assert_good(fixes, captures, median_m):
    error = error_m(fixes, captures)
    assert np.median(error) < median_m
    assert np.mean(error <= fixes.radius_m) >= 0.8
    assert np.mean(fixes.status == "ok") >= 0.92


@pytest.mark.parametrize("condition", [PHONE, ROUND_TRIP, replace(PHONE, snr_db=45)], ids=str)
def test_phones_between_the_cells_are_located_and_covered(panel, condition):
    captures = capture(devices(100), condition=condition)
    fixes = panel.locate_all(captures)
    assert_good(fixes, captures, 0.15)
    assert np.median(fixes.radius_m) < 0.5
    assert np.median(fixes.snr_db) == pytest.approx(condition.snr_db, abs=1)


def test_each_clock_gets_the_radius_that_was_calibrated_for_it(trained):
    phone, round_trip = trained.calibration.sets
    sets = (replace(phone, score=np.full(99, 100.0)), replace(round_trip, score=np.ones(99)))
    localizer = Localizer(
        yard_map(), [replace(trained, calibration=replace(trained.calibration, sets=sets))]
    )
    one = capture(devices(1), condition=ROUND_TRIP)
    fixes = [localizer.locate(replace(one, clock_sigma_s=ns * 1e-9)) for ns in (10, 100, 300, 400)]
    assert [fix.radius_m / fixes[0].radius_m for fix in fixes[1:3]] == pytest.approx(
        [100] * 2, rel=0.2
    )
    assert fixes[3].radius_m == np.inf
    assert "no calibration for a clock as poor" in fixes[3].reason


def test_ports_may_come_in_any_order_or_undescribed(panel):
    captures, order = capture(devices(5)), np.random.default_rng(0).permutation(len(PANEL))
    shuffled = replace(
        captures,
        csi=captures.csi[:, :, order],
        antenna_position_m=captures.antenna_position_m[order] + 2,
        antenna_slant_deg=captures.antenna_slant_deg[order],
        carrier_hz=None,
    )
    expected = panel.locate_all(captures).xy_m
    for same in (shuffled, captures.with_panel(None)):
        np.testing.assert_array_equal(panel.locate_all(same).xy_m, expected)


def test_undescribed_captures_are_refused_if_several_panels_fit(trained):
    other, line = (
        replace(trained, sounder=replace(SOUNDER, panel=one)) for one in (Panel.grid(4, 4), None)
    )
    captures = capture(devices(1))
    localizer = Localizer(yard_map(), [other, trained])
    assert localizer.choose(captures.sounder) is trained
    with pytest.raises(InputError, match=r"several panels of 16 ports.*4x4x1.*antenna_position_m"):
        localizer.locate(captures.with_panel(None))
    with pytest.warns(UserWarning, match="taken as a line of 16"):
        assert Localizer(yard_map(), [trained, line]).choose(line.sounder) is line


def test_palm_says_that_it_cannot_use_a_panel(panel):
    with pytest.warns(UserWarning, match="Skipped palm"):
        assert methods_for(SOUNDER, None) == ["likelihood"]
    with pytest.raises(InputError, match=r"palm works only with.*not with a 2x4x2"):
        train(yard_map(), SOUNDER, "palm")
    with pytest.raises(InputError, match="palm works only with"):
        panel.locate(capture(devices(1)).with_panel(None), method="palm")


def test_a_panel_in_metres_needs_a_carrier():
    metres = replace(SOUNDER, panel=replace(capture(devices(1)).panel, carrier_hz=None))
    with pytest.raises(InputError, match="neither the panel nor the map states the carrier"):
        train(replace(yard_map(), carrier_hz=None), metres, "likelihood")


def late(csi, frequency_hz):
    return csi * np.exp(-2j * np.pi * frequency_hz * np.arange(4)[:, None, None] * 8e-9)


def hopping(csi, frequency_hz):
    return np.where(np.arange(64) // 16 == np.arange(4)[:, None, None], csi, np.nan)


def alternating(csi, frequency_hz):
    return np.where(np.arange(64) % 2 == np.arange(4)[:, None, None] % 2, csi, np.nan)


@pytest.mark.parametrize(
    ("receiver", "median_m"), [(late, 0.15), (hopping, 0.7), (alternating, 0.15)]
)
def test_snapshots_may_differ(panel, receiver, median_m):
    clean = capture(devices(150), condition=replace(PHONE, snapshots=4))
    captures = replace(clean, csi=receiver(clean.csi, clean.frequency_hz))
    assert_good(panel.locate_all(captures), captures, median_m)


def test_a_long_alternating_comb_keeps_the_true_copy_of_its_delays(trained):
    sounder = Sounder.csi(panel=PANEL, subcarriers=1500)
    clean = capture(devices(10), sounder, replace(ROUND_TRIP, snapshots=2))
    csi = np.where(np.arange(1500) % 2 == np.arange(2)[:, None, None], clean.csi, np.nan)
    fixes = Localizer(yard_map(), [replace(trained, sounder=sounder)]).locate_all(
        replace(clean, csi=csi)
    )
    assert error_m(fixes, clean).max() < 1


def test_the_pattern_tells_front_from_back():
    """Behind the panel, the mirror image of every path has the same delay and the same phases."""
    front = courtyard(12, 10, 1.4)
    kept = replace(front.rays, power_db=front.rays.power_db - np.tile([0, 99, 99, 0, 99], 120))
    mirrored = replace(
        kept,
        aod_azimuth_deg=np.where(
            np.arange(600) % 5, kept.aod_azimuth_deg, 180 - kept.aod_azimuth_deg
        ),
    )
    columns = {k: np.r_[v, mirrored.columns()[k]] for k, v in kept.columns().items()}
    both = replace(
        front,
        position_m=np.vstack([front.position_m, front.position_m * (-1, 1, 1)]),
        rays=replace(kept, offsets=5 * np.arange(241), **columns),
    )
    radio_map, shares = build_map(both), []
    for pattern in ("tr38901", "isotropic"):
        sounder = replace(SOUNDER, panel=replace(PANEL, element_pattern=pattern, downtilt_deg=0))
        captures = simulate_prepared(
            radio_map, np.arange(120, 240, 4), sounder, PHONE, np.random.default_rng(0)
        )
        estimator = PanelLikelihood.doubtful(radio_map, sounder)
        posteriors = [estimator.posterior(one) for one in captures]
        shares.append(np.mean([one.probability[one.xy_m[:, 0] > 0].sum() for one in posteriors]))
    assert shares[0] > 0.9
    assert 0.3 < shares[1] < 0.7


def test_a_diffuse_tail_is_not_flagged_and_calibration_learns_its_size(trained, panel):
    rng = np.random.default_rng(0)
    labelled, captures = (capture(with_diffuse_tail(devices(n, n), 0.3, rng)) for n in (200, 80))
    assert np.mean(panel.locate_all(captures).status == "ok") >= 0.95
    calibrated = recalibrate(yard_map(), trained, [labelled])
    assert calibrated.model.settings["diffuse_peaks"] > 3 * trained.model.settings["diffuse_peaks"]
    assert_good(Localizer(yard_map(), [calibrated]).locate_all(captures), captures, 0.3)


def test_a_panels_explanation_predicts_what_was_observed(panel, tmp_path):
    explanation = panel.explain(capture(devices(1)).with_panel(None))
    assert np.corrcoef(explanation.observed.ravel(), explanation.predicted.ravel())[0, 1] > 0.85
    save_explanation(explanation, tmp_path / "why.png")
    assert (tmp_path / "why.png").stat().st_size > 20_000


@pytest.mark.parametrize("seed", range(30))
def test_any_pattern_of_missing_samples_gives_a_finite_fix_or_an_invalid_one(panel, seed):
    rng = np.random.default_rng(seed)
    condition = Condition(snr_db=rng.uniform(-20, 90), snapshots=int(rng.integers(1, 6)))
    captures = capture(devices(3, seed), condition=condition)
    for shape in ((1, -1, 1, 1), (1, 1, -1, 1), (1, -1, 1, -1), (1, -1, -1, -1)):
        sizes = [
            size if flag < 0 else 1 for flag, size in zip(shape, captures.csi.shape, strict=True)
        ]
        is_lost = rng.random(sizes) < rng.choice([0, 0, 0.3, 0.9])
        captures = replace(captures, csi=np.where(is_lost, np.nan, captures.csi))
    for fix in panel.locate_all(captures):
        assert np.isfinite([fix.x_m, fix.y_m, fix.radius_m]).all() == (fix.status != "invalid")


def test_uncalibrated_ports_are_flagged(panel):
    captures, phases = (
        capture(devices(40)),
        np.exp(2j * np.pi * np.random.default_rng(0).random((16, 1))),
    )
    assert (
        np.mean(panel.locate_all(replace(captures, csi=captures.csi * phases)).status == "off_map")
        > 0.8
    )
