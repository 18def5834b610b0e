import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import spearmanr

from localizer import (
    Condition,
    Csi,
    InputError,
    Localizer,
    NotTrainedError,
    Sounder,
    build_map,
    recalibrate,
    train,
)
from localizer.maps.holdout import hidden_folds, split_cells
from localizer.radio.simulation import Channels, render
from rmstore.pictures.explanation import save_explanation
from tests.scenes import STATION_M, courtyard

POWER, CSI = Sounder(), Sounder.csi(subcarriers=64)
either_kind = pytest.mark.parametrize("sounder", [POWER, CSI], ids=["power", "csi"])


def observe(channels, sounder, seed=0, **condition):
    observations = render(channels, sounder, Condition(**condition), np.random.default_rng(seed))
    return observations.with_values(snr_db=observations.snr_db * (np.nan if sounder == CSI else 1))


def error_m(fixes, observations):
    return np.linalg.norm(fixes.xy_m - observations.true_xy_m, axis=1)


@pytest.mark.parametrize(("alpha", "least", "most"), [(0.1, 0.85, 0.96), (0.4, 0.52, 0.72)])
def test_circles_cover_receivers_between_the_cells(localizer, queries, alpha, least, most):
    observations = observe(queries, POWER, snr_db=5)
    fixes = localizer.locate_all(observations, alpha=alpha)
    assert least <= np.mean(error_m(fixes, observations) <= fixes.radius_m) <= most
    assert spearmanr(fixes.radius_m, error_m(fixes, observations)).statistic > 0.3
    assert set(fixes.basis) == {"simulated"}


@pytest.mark.parametrize("alpha", [0.1, 0.4])
def test_circles_cover_as_often_as_asked_and_follow_the_error(radio_map, trained_for_power, alpha):
    """On other cells than calibration saw, hidden from the map in the same way."""
    radius_m, errors_m = [], []
    for seed, (cells, rest) in enumerate(hidden_folds(radio_map, split_cells(radio_map).training)):
        observations = observe(Channels.of(radio_map, cells), POWER, seed, snr_db=5)
        fixes = Localizer(rest, [trained_for_power]).locate_all(observations, alpha=alpha)
        radius_m += list(fixes.radius_m)
        errors_m += list(error_m(fixes, observations))
    scores = len(trained_for_power.calibration.sets[0].score)
    deviation = np.sqrt(alpha * (1 - alpha) * (1 / scores + 1 / len(errors_m)))
    assert np.mean(np.less_equal(errors_m, radius_m)) == pytest.approx(
        1 - alpha, abs=2.5 * deviation
    )
    assert spearmanr(radius_m, errors_m).statistic > 0.3
    assert set(fixes.basis) == {"simulated"}


@either_kind
def test_statuses(localizer, queries, sounder):
    def share(status, channels, **condition):
        return np.mean(
            localizer.locate_all(observe(channels, sounder, **condition)).status == status
        )

    elsewhere = build_map(courtyard(xy_m=np.linspace((5, 36), (70, 42), 50)))
    assert share("ok", queries[:100]) >= 0.95
    assert share("no_signal", queries[:100], snr_db=-60) >= 0.97
    assert share("off_map", Channels.of(elsewhere), snr_db=20) >= 0.9


@either_kind
@pytest.mark.parametrize("value", [np.nan, np.inf, 0])
def test_one_bad_observation_leaves_the_others_as_they_were(localizer, queries, sounder, value):
    observations = observe(queries[:3], sounder)
    expected = localizer.locate_all(observations)
    getattr(observations, sounder.kind)[1] = value
    fixes = localizer.locate_all(observations)
    assert (fixes[0], fixes[2]) == (expected[0], expected[2])
    assert (fixes[1].status, fixes[1].cell) == ("invalid", -1)
    assert np.isnan([fixes[1].x_m, fixes[1].radius_m]).all()
    assert localizer.locate(observations[1]).status == "invalid"
    assert len(localizer.locate_all(observations[:0])) == 0


@either_kind
@pytest.mark.parametrize("trigger_s", [-1.0, 1e-3, 1e30])
def test_a_wild_trigger_still_gives_a_finite_estimate(localizer, queries, sounder, trigger_s):
    fix = localizer.locate(replace(observe(queries[:1], sounder), trigger_s=trigger_s))
    assert np.isfinite([fix.x_m, fix.y_m, fix.radius_m, fix.score]).all()
    assert fix.status == "off_map" or sounder == CSI  # CSI knows delay only modulo its period.


def test_threads_and_true_positions_change_nothing(localizer, queries):
    observations = observe(queries[:150], POWER)
    expected = list(localizer.locate_all(observations, threads=1))
    unlabelled = replace(observations, x_m=np.nan, y_m=np.nan)
    assert list(localizer.locate_all(unlabelled, threads=3)) == expected
    assert localizer.locate(observations[70]) == expected[70]


def shuffled_and_offset(csi, frequency_hz):
    order = np.random.default_rng(0).permutation(len(frequency_hz))
    return {"csi": 1e-7j * csi[..., order], "frequency_hz": frequency_hz[order] + 3.5e9}


def advanced(csi, frequency_hz):
    return {"csi": csi * np.exp(2j * np.pi * frequency_hz * 417e-9), "trigger_s": 417e-9}


def with_gaps(csi, frequency_hz):
    kept = np.r_[3:30, 34:61]
    return {"csi": csi[..., kept], "frequency_hz": frequency_hz[kept]}


def overwritten(place, value):
    def change(csi, frequency_hz):
        csi = csi.copy()
        csi[place] = value * np.exp(2j * np.pi * np.random.default_rng(0).random(csi[place].shape))
        return {"csi": csi}

    return change


RECEIVERS = {
    "shuffled, offset and scaled": shuffled_and_offset,
    "timing advance": advanced,
    "gaps": with_gaps,
    "NaN nulls": overwritten(np.s_[..., [0, 1, 32, 63]], np.nan),
    "junk on nulls": overwritten(np.s_[..., [0, 1, 32, 63]], 500),
    "missing antennas": overwritten(np.s_[:, :, 3:5], np.nan),
    "dead antenna": overwritten(np.s_[:, :, 7], 0),
    "screaming antenna": overwritten(np.s_[:, :, 7], 40),
    "lost snapshot": overwritten(np.s_[:, 1], np.nan),
}


@pytest.mark.parametrize("receiver", RECEIVERS.values(), ids=RECEIVERS)
def test_csi_as_receivers_deliver_it(localizer, queries, receiver):
    clean = observe(queries[:30], CSI, snr_db=20)
    fixes = localizer.locate_all(replace(clean, **receiver(clean.csi, clean.frequency_hz)))
    assert np.quantile(error_m(fixes, clean), 0.9) < 0.5
    assert np.mean(fixes.status == "ok") >= 0.9


@pytest.mark.parametrize("method", ["likelihood", "palm"])
def test_thousands_of_subcarriers_with_a_timing_advance(queries, method):
    sounder = Sounder.csi(antennas=8, bandwidth_hz=1633 * 60e3, subcarriers=1633)
    radio_map = build_map(courtyard(12, 10, 3.5))
    trained = train(radio_map, sounder, method, conditions=[Condition(snr_db=20, snapshots=2)])
    clean = observe(queries[:20], sounder, snr_db=20, snapshots=2)
    captures = Csi(frequency_hz=clean.frequency_hz, **advanced(clean.csi, clean.frequency_hz))
    fixes = Localizer(radio_map, [trained]).locate_all(captures)
    assert np.median(error_m(fixes, clean)) < (0.7 if method == "likelihood" else 2)


def test_long_paths_are_matched_wrapped_and_aliased_first_arrivals_warn(radio_map, queries):
    sounder = Sounder.csi(subcarriers=12)  # The period is 120 ns, and paths reach 450 ns.
    with pytest.warns(UserWarning, match="First arrivals alias"):
        trained = train(radio_map, sounder, "likelihood", conditions=[Condition(snr_db=20)])
    observations = observe(queries[:30], sounder, snr_db=20)
    with pytest.warns(UserWarning, match="First arrivals alias"):
        fixes = Localizer(radio_map, [trained]).locate_all(observations)
    assert np.median(error_m(fixes, observations)) < 0.4


def test_refusals_name_the_remedy(localizer, queries):
    observations = observe(queries[:2], POWER)
    with pytest.raises(NotTrainedError, match=r"8 antennas.*Train it"):
        localizer.locate_all(observe(queries[:2], Sounder(antennas=8)))
    with pytest.raises(NotTrainedError, match="with palm"):
        localizer.locate_all(observations, method="palm")
    with pytest.raises(InputError, match="no method 'magic'"):
        localizer.locate_all(observations, method="magic")
    with pytest.raises(InputError, match="alpha is 90"):
        localizer.locate_all(observations, alpha=90)
    with pytest.raises(InputError, match="locate_all"):
        localizer.locate(observations)


def test_the_default_method_is_the_one_that_did_better(radio_map, trained_for_power):
    sets = tuple(
        replace(one, error_m=one.error_m / 2) for one in trained_for_power.calibration.sets
    )
    calibration = replace(trained_for_power.calibration, sets=sets)
    better = replace(trained_for_power, method="palm", calibration=calibration)
    assert Localizer(radio_map, [trained_for_power, better]).choose(POWER) is better


@either_kind
def test_calibration_finds_a_turned_array_and_a_long_cable(radio_map, localizer, queries, sounder):
    world = Channels.of(build_map(courtyard(xy_m=queries.xy_m), boresight_deg=3))
    world = replace(world, delay_s=world.delay_s + 25e-9)[np.random.default_rng(0).permutation(400)]
    trained = recalibrate(radio_map, localizer.choose(sounder), [observe(world[:250], sounder)])
    assert trained.calibration.correction.pointing_deg == pytest.approx(3, abs=0.25)
    assert trained.calibration.correction.delay_offset_s == pytest.approx(25e-9, abs=3.5e-9)
    assert sum(len(one.score) for one in trained.calibration.sets if one.basis == "measured") == 125

    clean, turned = observe(queries[250:], sounder, 1), observe(world[250:], sounder, 1)
    fixes = Localizer(radio_map, [trained]).locate_all(turned)
    clean_m = np.median(error_m(localizer.locate_all(clean), clean))
    assert np.median(error_m(localizer.locate_all(turned), turned)) > 2 * clean_m
    assert np.median(error_m(fixes, turned)) < 1.3 * clean_m
    assert 0.82 <= np.mean(error_m(fixes, turned) <= fixes.radius_m) <= 0.97
    assert set(fixes.basis) == {"measured"}


def test_calibration_restores_coverage_on_a_wrong_map(radio_map, localizer):
    xy_m = np.random.default_rng(0).uniform((21, -4), (59, 29), (800, 2))
    world = Channels.of(build_map(courtyard(xy_m=xy_m, wall_shift_m=0.8)))
    captures = observe(world[np.random.default_rng(0).permutation(800)], CSI, snr_db=20)
    trained = recalibrate(radio_map, localizer.choose(CSI), [captures[:250]])
    before, after = (
        one.locate_all(captures[250:]) for one in (localizer, Localizer(radio_map, [trained]))
    )
    assert np.mean(error_m(before, captures[250:]) <= before.radius_m) < 0.6
    assert 0.83 <= np.mean(error_m(after, captures[250:]) <= after.radius_m) <= 0.96


@pytest.mark.parametrize(
    ("count", "change", "message"),
    [
        (40, {"x_m": np.nan}, "Save x_m and y_m"),
        (40, {"x_m": 900.0}, "outside the map"),
        (40, {"x_m": 30.0, "y_m": 5.0}, "come from 1 positions"),
    ],
)
def test_captures_that_cannot_calibrate(
    radio_map, trained_for_power, queries, count, change, message
):
    with pytest.raises(InputError, match=message):
        recalibrate(
            radio_map, trained_for_power, [replace(observe(queries[:count], POWER), **change)]
        )


@either_kind
def test_an_explanation_predicts_what_was_observed(localizer, queries, sounder, tmp_path):
    explanation = localizer.explain(observe(queries[:1], sounder, snr_db=25, snapshots=16))
    assert np.corrcoef(explanation.observed.ravel(), explanation.predicted.ravel())[0, 1] > 0.9
    assert explanation.posterior.probability.sum() == pytest.approx(1, rel=1e-4)
    assert explanation.station_position_m == STATION_M
    save_explanation(explanation, tmp_path / "why.png")
    assert (tmp_path / "why.png").read_bytes().startswith(b"\x89PNG")


def test_the_likelihood_method_never_imports_torch():
    program = """
import sys, localizer
from tests.scenes import FEW_CONDITIONS, courtyard
radio_map = localizer.build_map(courtyard())
localizer.train(radio_map, localizer.Sounder(), "likelihood", conditions=FEW_CONDITIONS)
sys.exit("torch" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_few_stray_captures_leave_their_condition_simulated(
    radio_map, trained_for_power, queries
):
    stray = observe(queries[100:108], POWER, synchronized=False)
    with pytest.warns(UserWarning, match="Too few unsynchronized captures"):
        trained = recalibrate(radio_map, trained_for_power, [observe(queries[:100], POWER), stray])
    fix = Localizer(radio_map, [trained]).locate(stray[0])
    assert fix.basis == "simulated"
    assert fix.radius_m < 5


def test_noise_does_not_earn_the_radius_of_its_estimated_snr(radio_map, trained_for_power, queries):
    lowest = min(trained_for_power.calibration.sets, key=lambda one: one.condition)
    wide = replace(lowest, condition=Condition(snr_db=-5), score=100 * lowest.score)
    sets = (wide, *trained_for_power.calibration.sets)
    trained = replace(
        trained_for_power, calibration=replace(trained_for_power.calibration, sets=sets)
    )
    noise = observe(queries[:1], POWER, snr_db=-60)
    locate = Localizer(radio_map, [trained]).locate
    estimated = locate(replace(noise, snr_db=np.nan))
    assert estimated.radius_m > 50 * locate(replace(noise, snr_db=estimated.snr_db)).radius_m
