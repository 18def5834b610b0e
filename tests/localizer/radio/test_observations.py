import numpy as np
import pytest

from localizer import Csi, InputError, Observations, Sounder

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
