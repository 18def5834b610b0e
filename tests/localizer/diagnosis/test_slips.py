from dataclasses import replace

import numpy as np
import pytest

from localizer import Condition, Localizer, Observations, Panel, Sounder, build_map, simulate
from localizer.diagnosis.faults import sample_faults
from localizer.diagnosis.slips import explain_flagged, explain_untrained
from localizer.diagnosis.usual_slips import usual_slips
from localizer.radio.simulation import render

CSI, POWER = Sounder.csi(subcarriers=64), Sounder(has_profile=False)


def observe(queries, sounder, count=24, **condition):
    condition = Condition(**{"snr_db": 20} | condition)
    observed = render(queries[:count], sounder, condition, np.random.default_rng(0))
    return replace(observed, snr_db=np.nan)


def explained(localizer, observations):
    return explain_flagged(localizer, observations, localizer.locate_all(observations))


@pytest.mark.parametrize(
    ("sounder", "key", "slip", "cause"),
    [
        (CSI, "csi", np.conj, "conjugated"),
        (CSI, "csi", lambda h: h.imag + 1j * h.real, "(I and Q) are swapped"),
        (CSI, "csi", lambda h: h[:, :, ::-1], "order of the antennas is reversed"),
        (CSI, "csi", lambda h: h[..., ::-1], "order of the subcarriers is reversed"),
        (CSI, "csi", lambda h: np.fft.ifftshift(h, 3), "in FFT order, with the carrier first"),
        (CSI, "csi", lambda h: h.swapaxes(2, 3).reshape(h.shape), "axes are read in swapped"),
        (POWER, "power", lambda p: p[:, ::-1], "order of the beams is reversed:"),
        (POWER, "power", lambda p: np.fft.fftshift(p, 1), "beams are taken in FFT order, with"),
        (POWER, "trigger_s", lambda t: t * 1e3, "trigger_s is read as milliseconds"),
        (POWER, "trigger_s", lambda t: t + 2e-6, "trigger_s is left out"),
    ],
)
def test_the_slip_that_makes_observations_fit_is_named(
    localizer, queries, sounder, key, slip, cause
):
    clean = observe(queries, sounder)
    slipped = replace(clean, **{key: slip(getattr(clean, key))})
    before = getattr(slipped, key).copy()
    assert cause in explained(localizer, slipped)
    np.testing.assert_array_equal(getattr(slipped, key), before)


def joined(parts):
    return parts.reshape(*parts.shape[:3], -1, 2) @ [1, 1j]


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda h: np.roll(h, 8, 2), "halves of the antennas"),
        (lambda h: h[:, :, np.arange(16) ^ 1], "antennas of each pair"),
        (lambda h: h[:, :, np.arange(16).reshape(2, 8).T.ravel()], "from each half in turn"),
        (lambda h: h.swapaxes(1, 2).reshape(h.shape), "snapshot and antenna axes"),
        (lambda h: h.swapaxes(1, 3).reshape(h.shape), "MATLAB's order"),
        (lambda h: joined(np.concatenate([h.real, h.imag], axis=3)), "all its real parts"),
        (lambda h: h.real % 65536 + 1j * (h.imag % 65536), "read as signed"),
        (lambda h: h + 32768 * (1 + 1j), "offset of 32768"),
        (lambda h: abs(h) + 1j * np.angle(h), "magnitude and phase"),
        (lambda h: abs(h) + 1j * np.angle(h, deg=True), "magnitude and phase"),
    ],
)
def test_other_orders_and_forms_of_csi_are_undone_exactly(queries, slip, cause):
    clean = observe(queries, CSI, count=2)
    csi = joined(as_integers(clean.csi, 30000))
    slips = usual_slips(replace(clean, csi=slip(csi)))
    (undone,) = [one for text, one in slips if cause in text]
    np.testing.assert_allclose(undone.csi, csi, atol=0.1)


def test_another_order_of_beams_keeps_the_profile(queries):
    """Without it, the slip would score lower than an array that is turned by nearly 180°."""
    clean = observe(queries, Sounder(), count=1)
    slipped = replace(clean, power=np.roll(clean.power[:, ::-1], 1, axis=1))
    (undone,) = [one for text, one in usual_slips(slipped) if "about the centre beam" in text]
    np.testing.assert_array_equal(undone.power, clean.power)
    np.testing.assert_array_equal(undone.profile, clean.profile)


def test_a_slip_is_found_though_an_even_sample_misses_its_flagged_fixes(localizer, queries):
    clean = observe(queries, POWER)[np.repeat(np.arange(24), 2)]
    is_odd = np.arange(48)[:, None, None] % 2 == 1
    slipped = replace(clean, power=np.fft.fftshift(clean.power, 1))
    # The fixes stand for a slip that flags only the rows which an even sample passes over.
    mixed = replace(clean, power=np.where(is_odd, slipped.power, clean.power))
    fixes = localizer.locate_all(mixed)
    assert "beams are taken in FFT order" in explain_flagged(localizer, slipped, fixes)


@pytest.mark.parametrize(("sounder", "true_deg"), [(POWER, 40), (CSI, -24)])
def test_a_wrong_boresight_is_estimated(localizer, radio_map, sounder, true_deg):
    turned = build_map(radio_map.survey(), boresight_deg=true_deg)
    rng = np.random.default_rng(0)
    observed = simulate(turned, rng.choice(len(turned), 24), sounder, Condition(snr_db=20), rng)
    estimate_deg = float(explained(localizer, observed).split("about ")[1].split("°")[0])
    assert estimate_deg == pytest.approx(true_deg, abs=2)


@pytest.mark.parametrize("sounder", [CSI, POWER])
@pytest.mark.parametrize("snr_db", [-60, 5, 20])
def test_sound_observations_get_no_warning_however_weak(localizer, queries, sounder, snr_db):
    assert explained(localizer, observe(queries, sounder, snr_db=snr_db)) is None


def test_no_slip_is_blamed_for_what_none_explains(localizer, queries):
    clean = observe(queries, POWER)
    shuffled = clean.power[:, :, np.random.default_rng(0).permutation(96)]
    assert "None of the usual slips" in explained(localizer, replace(clean, power=shuffled))
    holed = np.where(np.arange(96) == 3, np.nan, clean.power)
    assert "100% invalid). The commonest reason: power holds NaN" in explained(
        localizer, replace(clean, power=holed)
    )


def test_a_far_trigger_is_named_though_csi_wraps_it_away(localizer, queries):
    wrapped = replace(observe(queries, CSI), trigger_s=500 * CSI.period_s)
    assert "trigger_s is about 0.00032 s" in explained(localizer, wrapped)


def test_the_cost_does_not_grow_with_the_batch(localizer, queries, monkeypatch):
    few = observe(queries, POWER)
    few = replace(few, power=few.power[:, ::-1])
    located, locate_all, totals = [], Localizer.locate_all, []

    def counting(self, observations, **options):
        located.append(len(observations))
        return locate_all(self, observations, **options)

    monkeypatch.setattr(Localizer, "locate_all", counting)
    for batch in (few, few[np.repeat(np.arange(24), 10)], few[:1]):
        fixes = locate_all(localizer, batch)
        located.clear()
        explain_flagged(localizer, batch, fixes)
        totals.append(sum(located))
    assert totals[0] == totals[1] > totals[2] == 0


def as_integers(csi, peak):
    parts = np.stack([csi.real, csi.imag], axis=-1) * peak / abs(csi).max()
    return parts.round().clip(-32768, 32767).astype(np.int16)


@pytest.mark.parametrize(
    ("sounder", "key", "fault", "message"),
    [
        (POWER, "power", lambda p: 10 * np.log10(p) - 95, "looks like dB"),
        (POWER, "power", lambda p: 10 * np.log10(p), "looks like dB"),
        (POWER, "power", lambda p: 10 * np.log10(p) + 40, "looks like dB"),
        (POWER, "power", lambda p: p - np.median(p), "no noise floor subtracted"),
        (POWER, "power", lambda p: (p * 3e-9).astype(np.float16), "exactly 0"),
        (POWER, "power", lambda p: np.where(p > 2, p, 0), "exactly 0"),
        (POWER, "clock_sigma_s", lambda s: s * 1e9, "clock_sigma_s is 10 seconds"),
        (CSI, "frequency_hz", np.fft.ifftshift, "halves of the band swapped"),
        (CSI, "csi", lambda h: abs(h) + 0j, "phases are lost"),
        (CSI, "csi", lambda h: as_integers(h, 3e5), "integer limit"),
        (CSI, "csi", lambda h: as_integers(h, 1.5), "exactly 0"),
    ],
)
def test_faults_in_the_samples_are_named_without_a_map(queries, sounder, key, fault, message):
    clean = observe(queries, sounder)
    assert sample_faults(clean) == []
    (found,) = sample_faults(replace(clean, **{key: fault(getattr(clean, key))}))
    assert message in found


def test_sound_but_unusual_samples_have_no_fault(queries):
    captures = observe(queries, CSI, snapshots=16)
    integers = as_integers(captures.csi, 30000)
    integers[:, :, :, :20], integers[:, :, 3] = 0, 0  # Null subcarriers, and a dead antenna.
    assert sample_faults(replace(captures, csi=integers)) == []
    for snapshots in (1, 4, 64, 1024):
        noise = observe(queries, POWER, count=2, snr_db=-60, snapshots=snapshots)
        for gain in (1e-9, 1, 10, 100):
            assert sample_faults(replace(noise, power=noise.power * gain)) == []


def test_swapped_axes_are_named(localizer, queries):
    clean = observe(queries, CSI)

    def swapped(*axes):
        arrays = {"csi": clean.csi.swapaxes(*axes), "frequency_hz": clean.frequency_hz}
        return Observations.from_arrays(arrays)

    assert "24 snapshots of an observation do not show the same" in sample_faults(swapped(0, 1))[0]
    assert "Axis 1 of csi, counted from 0, has the 16" in explain_untrained(
        localizer, swapped(1, 2)
    )
    assert "Axis 0 of csi" in explain_untrained(localizer, swapped(0, 2)[0], count=16)
    assert explain_untrained(localizer, replace(clean, csi=clean.csi[:, :, :8])) is None


def test_a_panels_ports_are_tried_in_each_nesting(queries):
    clean = observe(queries, Sounder.csi(subcarriers=16, panel=Panel.grid(2, 4, 2)), count=1)
    by_port = clean.csi.reshape(1, 4, 2, 2, 4, 16)  # [..., slant, row, column, subcarrier]
    for saved, cause in [
        (by_port.transpose(0, 1, 4, 2, 3, 5), "in order of column, then slant, then row"),
        (by_port[:, :, :, ::-1], "antennas' rows is reversed"),
    ]:
        slipped = replace(clean, csi=saved.reshape(clean.csi.shape))
        (undone,) = [one for text, one in usual_slips(slipped) if cause in text]
        np.testing.assert_array_equal(undone.csi, clean.csi)
