"""Evaluations of CSI: each method's engine, a stored model's correction, and a panel's beams."""

from dataclasses import replace

import numpy as np
import pytest

from localizer.calibration.records import Calibration, Correction, Trained
from localizer.calibration.training import fit_model, simulated_sets, train
from localizer.errors import InputError
from localizer.evaluation.baselines import ladder
from localizer.evaluation.baselines.signatures import observed_maps
from localizer.evaluation.conditions import PAPER_CONDITIONS, conditions_for
from localizer.evaluation.protocol import evaluate_captures, evaluate_survey
from localizer.evaluation.systems import SYSTEMS, choose_systems
from localizer.inference.locating import Localizer
from localizer.maps.building import build_map
from localizer.methods.engines import engine_of
from localizer.methods.interface import Model
from localizer.progress import silent
from localizer.radio.panel import Panel
from localizer.radio.simulation import as_received, simulate
from localizer.radio.sounder import Condition, Sounder
from tests.scenes import courtyard

MAP = build_map(courtyard(16, 12, 2.0))
PANEL = Panel.grid(
    2, 4, 2, row_spacing_wavelengths=1.6, element_pattern="tr38901", downtilt_deg=6
).at_carrier(MAP.carrier_hz)
SOUNDER = Sounder.csi(panel=PANEL, subcarriers=64)
LINE = Sounder.csi(antennas=8, subcarriers=64)
PHONE = Condition(snr_db=30, snapshots=1, clock_sigma_s=150e-9)


def captures(sounder, condition=PHONE, count=60):
    rng = np.random.default_rng(1)
    world = build_map(courtyard(xy_m=rng.uniform((21, -4), (49, 16), (count, 2))))
    return as_received(simulate(world, np.arange(count), sounder, condition, rng))


def by_method(evaluation):
    return {one.method: one for one in evaluation.results}


def assert_answers_as_in_service(observed, trained):
    evaluation = evaluate_captures(MAP, observed, [trained], methods=["likelihood"])
    outcome, fixes = evaluation.outcomes[-1], Localizer(MAP, [trained]).locate_all(observed)
    np.testing.assert_allclose(outcome.error_m, np.hypot(*(fixes.xy_m - observed.true_xy_m).T))
    np.testing.assert_allclose(outcome.radius_m, fixes.radius_m)
    np.testing.assert_array_equal(outcome.flagged, fixes.status != "ok")
    return evaluation


@pytest.fixture(scope="module")
def trained():
    return train(MAP, SOUNDER, "likelihood", conditions=[PHONE])


def test_a_fresh_training_uses_the_newest_engine_for_its_sounder():
    likelihood = SYSTEMS["likelihood"]
    assert likelihood.estimator_class(Sounder()) is engine_of("likelihood", 1).estimator_class()
    assert likelihood.estimator_class(LINE) is engine_of("likelihood", 2).estimator_class()


def test_a_stored_model_of_the_first_engine_keeps_it():
    kind, cases = engine_of("likelihood", 1).estimator_class(), [(Condition(), False)]
    model = fit_model(kind, MAP, LINE, 0, silent)
    calibration = Calibration(sets=simulated_sets(kind, MAP, LINE, model, cases, 0, silent))
    old = Trained(method="likelihood", sounder=LINE, model=model, calibration=calibration)
    assert_answers_as_in_service(captures(LINE, Condition(), 20), old)


@pytest.mark.parametrize("description", ["in order", "shuffled", "absent"])
def test_a_stored_panel_answers_with_its_whole_correction(trained, description):
    rng = np.random.default_rng(2)
    correction = Correction(
        tilt_deg=3.0,
        port_order=(1, 0, *range(2, 16)),
        port_gain_db=rng.normal(0, 1, 16),
        port_phase_deg=rng.uniform(-180, 180, 16),
        dead_ports=(5,),
    )
    gain = 10 ** (np.array(correction.port_gain_db) / 20)
    gain = (gain * np.exp(1j * np.radians(correction.port_phase_deg))).astype(np.complex64)
    clean = captures(replace(SOUNDER, panel=PANEL.tilted_by(3.0)))
    csi = (clean.csi * gain[:, None])[:, :, list(correction.port_order)]
    csi[:, :, 5] = 0
    order = rng.permutation(16) if description == "shuffled" else np.arange(16)
    listed = replace(
        PANEL, position=np.array(PANEL.position)[order], slant_deg=np.array(PANEL.slant_deg)[order]
    )
    observed = clean.with_values(csi=csi[:, :, order])
    observed = observed.with_panel(None if description == "absent" else listed)

    stored = replace(trained, calibration=replace(trained.calibration, correction=correction))
    evaluation = assert_answers_as_in_service(observed, stored)
    results = by_method(evaluation)
    assert evaluation.sounder.panel == PANEL
    assert results["likelihood"].clock_sigma_s == 150e-9
    # In a world that is exactly as mapped, the RMS error comes close to its bound.
    outcome = evaluation.outcomes[-1]
    assert 0.8 < np.sqrt(np.mean((outcome.error_m / outcome.bound_m) ** 2)) < 1.6
    assert results["clocked-correlation"].median_m < 3  # It gets the corrected ports too.


def test_a_panel_s_baselines_look_through_its_own_beams():
    """With wide columns, shuffled ports and no carrier, the ideal line's beams would be wrong."""
    wide = Panel.grid(2, 4, 2, row_spacing_wavelengths=1.6, column_spacing_wavelengths=0.7)
    order = np.random.default_rng(0).permutation(16)
    panel = Panel(
        position=np.array(wide.position)[order] * 0.0857, slant_deg=np.array(wide.slant_deg)[order]
    )
    methods = ["angular-spectrum", "weighted-knn", "bayesian-mmse", "oracle-top3", "oracle-cell"]
    sounder, clear = replace(SOUNDER, panel=panel), Condition(snr_db=30, snapshots=4)
    results = by_method(evaluate_survey(MAP, sounder, methods=methods, conditions=[clear]))
    assert results["oracle-cell"].median_m == 2
    assert results["angular-spectrum"].median_m < 8  # Guessing gives 11 m.
    assert all(one.median_m < 4.5 for name, one in results.items() if name != "angular-spectrum")


def test_a_panel_s_beams_keep_the_noise_s_power_whatever_is_missing():
    noise = captures(SOUNDER, Condition(snr_db=-100))
    noise.csi[:, :, 3], noise.csi[..., :9] = np.nan, np.nan
    assert observed_maps(noise, SOUNDER).power.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("kind", [ladder.JointCorrelation, ladder.ClockedCorrelation])
def test_correlating_by_fft_gives_the_same_scores(kind, monkeypatch):
    maps = observed_maps(captures(SOUNDER, replace(PHONE, clock_sigma_s=30e-9), 9), SOUNDER)
    scorer = kind(MAP, SOUNDER, Model())
    monkeypatch.setattr(ladder, "_CHUNK_CORRELATIONS", 60_000)
    monkeypatch.setattr(ladder, "_FFT_PAYS_FROM", 0)
    by_fft = scorer.scores(maps)
    monkeypatch.setattr(ladder, "_FFT_PAYS_FROM", 1)
    np.testing.assert_allclose(by_fft, scorer.scores(maps), atol=1e-5)


def test_a_method_that_cannot_use_a_panel_is_skipped_unless_it_was_named():
    with pytest.warns(UserWarning, match="Skipped palm, which cannot use a 2x4x2") as caught:
        assert "likelihood" in [one.name for one in choose_systems(None, SOUNDER)]
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="Skipped total-power, cnn-regression, .* palm, which"):
        choose_systems(["all"], SOUNDER)
    for name in ("palm", "palm-physics", "strong-cnn"):
        with pytest.raises(InputError, match=f"{name} works only with .* Choose from"):
            evaluate_survey(MAP, SOUNDER, methods=[name])


def test_a_panel_s_default_conditions_are_a_phone_s():
    assert conditions_for(LINE) == list(PAPER_CONDITIONS)
    assert list(map(str, conditions_for(SOUNDER, snr_db=[20]))) == [
        "20 dB S=1 clock 150 ns",
        "20 dB S=1 clock 10 ns",
    ]
    assert list(map(str, conditions_for(SOUNDER, synchronized=False))) == [
        f"{snr_db} dB S=1 unsynchronized" for snr_db in (35, 25, 15)
    ]
