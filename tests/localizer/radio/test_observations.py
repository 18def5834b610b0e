import numpy as np
import pytest

from localizer import Condition, Csi, InputError, Observations, Sounder
from localizer.radio.given_arrays import ObservationWarning
from localizer.radio.simulation import render

POWER = {
    "power": np.ones((3, 4, 10)),
    "delay_s": np.arange(10) * 5e-9,
    "bandwidth_hz": 1e8,
    "snapshots": 4,
}
CSI = {"csi": np.ones((3, 2, 4, 10), complex), "frequency_hz": np.arange(10) * 1e6}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x_m": [1]}, "either 'power' or 'csi'"),
        (POWER | CSI, "either 'power' or 'csi'"),
        ({"power": POWER["power"]}, "comes without"),
        (POWER | {"power": np.ones(10)}, "observation, beam, delay"),
        (POWER | {"power": np.ones((3, 10, 4))}, "order of the axes"),
        (POWER | {"power": np.full((3, 4, 10), "a")}, "real numbers"),
        (POWER | {"delay_s": np.arange(10) * 5.0}, "in seconds"),
        (POWER | {"delay_s": np.arange(10) ** 2 * 1e-9}, "equal steps"),
        (POWER | {"profile": np.ones((2, 10))}, "one profile per map"),
        (POWER | {"trigger_s": [0, 0]}, "2 values for 3 observations"),
        (POWER | {"snapshots": 0}, "positive number"),
        (POWER | {"clock_sigma_s": -1}, "zero or more"),
        (CSI | {"csi": np.ones((3, 2, 4, 10))}, "complex channel estimates"),
        (CSI | {"frequency_hz": np.arange(10)}, "in hertz"),
        (CSI | {"frequency_hz": np.arange(10) ** 1.5 * 1e6}, "does not lie on a comb"),
    ],
)
def test_malformed_arrays_are_refused_by_name(arrays, message):
    with pytest.raises(InputError, match=message):
        Observations.from_arrays(arrays)


@pytest.mark.parametrize("arrays", [POWER | {"trigger_s": 0.0}, CSI | {"x_m": [1, 2, 3]}])
def test_arrays_round_trip(arrays):
    again = Observations.from_arrays(Observations.from_arrays(arrays).to_arrays()).to_arrays()
    assert all(np.all(again[name] == np.asarray(values)) for name, values in arrays.items())


def test_a_batch_splits_and_joins_again():
    batch = Observations.from_arrays(CSI | {"x_m": [1, 2, 3]})
    assert [one.x_m.tolist() for one in batch] == [[1], [2], [3]]
    assert Observations.concatenate([batch[2], batch[:2]]).x_m.tolist() == [3, 1, 2]


def test_tone_order_offset_and_gaps_do_not_make_another_sounder():
    tones = np.random.default_rng(0).permutation([*range(1, 29), *range(-28, 0)])
    captures = Csi(csi=np.ones((1, 1, 4, 56), complex), frequency_hz=5.2e9 + tones * 312.5e3)
    assert Sounder.csi(antennas=4, bandwidth_hz=20e6, subcarriers=64).matches(captures.sounder)
    for other in (
        {"antennas": 8},
        {"subcarriers": 128},
        {"bandwidth_hz": 40e6, "subcarriers": 128},
    ):
        settings = {"antennas": 4, "bandwidth_hz": 20e6, "subcarriers": 64} | other
        assert not Sounder.csi(**settings).matches(captures.sounder)


@pytest.mark.parametrize(
    ("trigger_s", "cause"),
    [
        ([210, 340, 95], "in nanoseconds or samples"),
        ([0.21, 0.34, 0.095], "in microseconds"),
        (1.77e9, "a date"),
        ([1e-7, -999, 2e-7], "-999 for observation 1.* give NaN"),
    ],
)
def test_a_trigger_that_is_no_flight_time_is_refused_with_its_likely_unit(trigger_s, cause):
    for arrays in (POWER, CSI):
        with pytest.raises(InputError, match=f"trigger_s is .*{cause}"):
            Observations.from_arrays(arrays | {"trigger_s": trigger_s})
    with pytest.warns(ObservationWarning, match=cause):
        Csi(**CSI, trigger_s=trigger_s)


def test_rows_of_unequal_length_are_named():
    whole, short = np.ones((2, 8), complex), np.ones((1, 8), complex)
    with pytest.raises(InputError, match=r"observation 0, snapshot 1 has the shape \(1, 8\)"):
        Csi(csi=[[whole, short]], frequency_hz=np.arange(8) * 1e6)
    with pytest.raises(InputError, match=r": snapshot 1, antenna 1 has the shape \(7,\)"):
        Csi(csi=[whole, [whole[0], whole[0, :7]]], frequency_hz=np.arange(8) * 1e6)


def test_pairs_of_parts_and_masked_values_are_read_as_complex():
    pairs = np.random.default_rng(0).integers(-900, 900, (3, 2, 4, 10, 2), np.int16)
    np.testing.assert_array_equal(Csi(**CSI | {"csi": pairs}).csi, pairs @ [1, 1j])
    masked = np.ma.masked_where(pairs[..., 0] > 0, pairs @ [1, 1j])
    np.testing.assert_array_equal(np.isnan(Csi(**CSI | {"csi": masked}).csi), masked.mask)


@pytest.mark.parametrize(
    ("carrier_hz", "spacing_hz", "count"),
    [
        (3.5e9, 15e3, 272),
        (28e9, 120e3, 792),
        (28e9, 15e3, 300),
        (5.18e9, 312.5e3, 57),
        (3.6e9, 1e8 / 273, 273),
    ],
)
def test_absolute_frequencies_in_single_precision_give_the_same_comb(carrier_hz, spacing_hz, count):
    place = np.random.default_rng(0).permutation(np.delete(np.arange(count), [20, 30, 31, 32]))
    rounded_hz = (carrier_hz + spacing_hz * place).astype(np.float32)
    for frequency_hz in (rounded_hz, rounded_hz.astype(float)):
        found = Csi(csi=np.ones((1, 1, 1, len(place)), complex), frequency_hz=frequency_hz).comb()
        assert found[0] == pytest.approx(spacing_hz, rel=1e-6)
        np.testing.assert_array_equal(found[1], place)


def test_frequencies_that_rounding_has_destroyed_are_refused():
    frequency_hz = (140e9 + 15e3 * np.arange(10)).astype(np.float32)
    with pytest.raises(InputError, match="absolute frequencies in single precision"):
        Csi(**CSI | {"frequency_hz": frequency_hz})


@pytest.mark.filterwarnings("error")
def test_csi_with_three_axes_is_one_capture_or_many_devices(queries):
    def heard(count, **condition):
        rng = np.random.default_rng(0)
        return render(queries[:count], Sounder.csi(), Condition(**condition), rng)

    many = heard(60, snr_db=20)
    band = {"frequency_hz": many.frequency_hz}
    for one in many:
        np.testing.assert_array_equal(Csi(csi=one.csi[0], **band).csi, one.csi)
    np.testing.assert_array_equal(
        Csi(csi=many.csi[:, 0], x_m=many.x_m, **band).csi, many.csi[:, :1]
    )
    with pytest.warns(ObservationWarning, match="60 observations of one snapshot each"):
        np.testing.assert_array_equal(Csi(csi=many.csi[:, 0], **band).csi, many.csi[:, :1])
    for unclear in (heard(1, snr_db=20, snapshots=60).csi[0], heard(60, snr_db=-10).csi[:, 0]):
        with pytest.warns(ObservationWarning, match="60 snapshots of one device"):
            assert len(Csi(csi=unclear, **band)) == 1
