"""Observations as people have them: other containers, names, axes and number types."""

import contextlib
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from localizer import Csi, InputError, Observations, Panel, PowerMaps
from rmstore.errors import FormatError
from rmstore.formats import (
    ObservationLayout,
    ObservationWarning,
    iter_observations,
    read_observations,
)
from rmstore.formats.files.array_file import array_format, first_bytes, open_arrays
from tests.formats.array_writers import WRITERS, cells, write_hdf5, write_mat, write_mat73
from tests.formats.test_garbling import edits, garbled, seeded

RANDOM = np.random.default_rng(0)
PAIRS = RANDOM.integers(-900, 900, (5, 3, 4, 16, 2), np.int16)
BAND = {"frequency_hz": 1e6 * (np.arange(16) - 8)}
CSI = Csi(csi=PAIRS, **BAND, trigger_s=1e-7 * np.arange(5), x_m=np.arange(5), y_m=-np.arange(5))
PANEL = CSI.with_panel(
    Panel.grid(1, 2, 2, element_pattern="tr38901", downtilt_deg=6.0, carrier_hz=3.5e9)
)
POWER = PowerMaps(
    power=RANDOM.random((5, 4, 12)),
    profile=RANDOM.random((5, 12)),
    delay_s=5e-9 * np.arange(-2, 10),
    bandwidth_hz=1e8,
    snapshots=4,
    first_arrival_aligned=True,
)
AXES = ("observation", "snapshot", "antenna", "subcarrier")
each_container = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def assert_reads_as(path, expected, **layout):
    layout = ObservationLayout(**layout)
    for read in (
        read_observations(path, layout=layout),
        read_observations(path.read_bytes(), layout=layout),
        Observations.concatenate(list(iter_observations(path, chunk_bytes=1, layout=layout))),
    ):
        arrays, wanted = read.to_arrays(), expected.to_arrays()
        assert arrays.keys() == wanted.keys()
        for key, values in wanted.items():
            if values.dtype.kind == "U":
                assert arrays[key] == values
            else:
                np.testing.assert_allclose(arrays[key], values, rtol=1e-5, atol=1e-20, strict=True)


@each_container
@pytest.mark.parametrize("written", [CSI, PANEL, POWER, POWER[0], CSI[0]])
def test_every_container_gives_the_same_observations(tmp_path, write, written):
    more = {"station_sigma_s": 3e-9, "time_s": np.arange(len(written)), "device": "phone"}
    assert_reads_as(write(tmp_path / "no ending", written.to_arrays() | more), written)


def test_any_order_of_axes_and_any_form_of_complex_numbers(tmp_path):
    @settings(seeded, max_examples=50)
    @given(
        container=st.sampled_from(sorted(WRITERS)),
        order=st.permutations(range(4)),
        lengths=st.tuples(*(st.sampled_from([1, most]) for most in PAIRS.shape[:3])),
        form=st.sampled_from(["complex", "pairs last", "pairs first", "interleaved", "apart"]),
    )
    def check(container, order, lengths, form):
        pairs = PAIRS[tuple(map(slice, lengths))]
        stored, axes = pairs.transpose([*order, 4]), [AXES[place] for place in order]
        arrays, names = {"H": stored @ [1, 1j]}, {"csi": "H"}
        if form == "pairs last":
            arrays = {"H": stored}
        elif form == "pairs first":
            arrays, axes = {"H": np.moveaxis(stored, 4, 0).astype(float)}, ["iq", *axes]
        elif form == "interleaved":
            arrays = {"H": pairs.reshape(*lengths, 32).transpose(order)}
        elif form == "apart":
            arrays = {"I": stored[..., 0], "Q": stored[..., 1]}
            names = {"csi_real": "I", "csi_imag": "Q"}
        path = WRITERS[container](tmp_path / "captures", arrays | BAND)
        assert_reads_as(path, Csi(csi=pairs, **BAND), variables=names, axes=",".join(axes))

    check()


@each_container
@pytest.mark.parametrize("csi", [PAIRS, PAIRS.astype(float), PAIRS.reshape(5, 3, 4, 32)])
def test_pairs_and_interleaved_integers_need_no_option(tmp_path, write, csi):
    assert_reads_as(write(tmp_path / "a", CSI.to_arrays() | {"csi": csi}), CSI)


@each_container
def test_names_and_units_are_converted(tmp_path, write):
    arrays = {"H": CSI.csi, "f": CSI.frequency_hz / 1e6, "trigger_ns": CSI.trigger_s * 1e9}
    path = write(tmp_path / "a", arrays | {"power": 1.0, "x_m": CSI.x_m, "north": CSI.y_m})
    assert_reads_as(path, CSI, variables={"csi": "H", "frequency_mhz": "f", "y_m": "north"})
    arrays = POWER.to_arrays() | {"power": 10 * np.log10(POWER.power.T), "profile": POWER.profile.T}
    path = write(tmp_path / "b", arrays)
    assert_reads_as(path, POWER, variables={"power_db": "power"}, axes="delay,beam,observation")


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_matlab_structs_and_cell_arrays(tmp_path, write):
    arrays = PANEL.to_arrays() | {"csi": cells(list(PANEL.csi))}
    assert_reads_as(write(tmp_path / "a.mat", {"run": arrays}), PANEL)


def test_hdf5_groups_and_attributes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for run, one in (("monday", CSI[:2]), ("tuesday", CSI[2:])):
            file.create_group(run).update(csi=one.csi, trigger_s=one.trigger_s, x_m=one.x_m)
            file[run].attrs["y_m"] = one.y_m
        file.attrs["subcarrier_spacing_hz"] = 1e6
    assert_reads_as(tmp_path / "a.h5", CSI[2:], variables={"csi": "/tuesday/csi"})
    with pytest.raises(FormatError, match=r"2 variables called 'csi'.* --variable csi=monday/csi"):
        read_observations(tmp_path / "a.h5")


def test_bare_arrays_and_raw_streams(tmp_path):
    values = {"subcarrier_spacing_khz": 1e3, "trigger_s": 0}
    expected = Csi(csi=PAIRS, **BAND, trigger_s=0)
    np.save(tmp_path / "a.npy", np.asfortranarray(CSI.csi))
    assert_reads_as(tmp_path / "a.npy", expected, values=values)
    with pytest.raises(FormatError, match=r"bare array.* --subcarrier-spacing-hz"):
        read_observations(tmp_path / "a.npy")
    np.fft.ifftshift(PAIRS, axes=3).tofile(tmp_path / "a.raw")
    shifted = {"csi": np.fft.ifftshift(CSI.csi, 3), "frequency_hz": np.fft.fftfreq(16, 1 / 16e6)}
    axes = "observation,snapshot=3,antenna=4,subcarrier=16,iq"
    expected = Csi(**shifted, trigger_s=0)
    assert_reads_as(tmp_path / "a.raw", expected, values=values, axes=axes, fft_order=True)
    with pytest.raises(FormatError, match="it was cut, or a length is wrong"):
        read_observations(
            (tmp_path / "a.raw").read_bytes()[:-4], layout=ObservationLayout(axes=axes)
        )
    np.save(tmp_path / "b.npy", POWER.power)
    values = {"delay_step_ns": 5, "delay_start_ns": -10, "bandwidth_mhz": 100, "snapshots": 4}
    expected = POWER.with_values(profile=None, first_arrival_aligned=False)
    assert_reads_as(tmp_path / "b.npy", expected, values=values)


@each_container
def test_other_keys_tell_devices_from_snapshots(tmp_path, write):
    arrays = {"csi": CSI.csi[:, 0], **BAND}
    many, one = Csi(csi=CSI.csi[:, :1], **BAND), Csi(csi=CSI.csi[None, :, 0], **BAND)
    assert_reads_as(write(tmp_path / "a", arrays | {"time_s": np.arange(5)}), many)
    assert_reads_as(write(tmp_path / "b", arrays | {"snapshots": 5}), one)
    assert_reads_as(write(tmp_path / "c", arrays), many, axes="observation,antenna,subcarrier")
    with pytest.warns(ObservationWarning, match=r"5 snapshots of one device.* --axes"):
        assert_reads_as(tmp_path / "c", one)


def test_a_trigger_of_unknown_unit_is_not_dropped_silently(tmp_path):
    path = write_mat(tmp_path / "a.mat", {"csi": CSI.csi, **BAND, "Trigger": CSI.trigger_s})
    with pytest.warns(ObservationWarning, match="--variable trigger_ns=Trigger"):
        assert np.isnan(read_observations(path).trigger_s).all()


@pytest.mark.parametrize(
    ("arrays", "layout", "message"),
    [
        ({"H": CSI.csi, **BAND}, {}, "--variable csi=H"),
        ({"csi": CSI.csi, **BAND}, {"variables": {"csi": "G"}}, "no variable 'G'"),
        ({"csi": CSI.csi.T, **BAND}, {}, "lists 16 subcarriers, but csi has 5.* --axes"),
        ({"csi": CSI.csi, **BAND}, {"axes": "antenna,subcarrier"}, "does not fit --axes"),
        ({"csi": PAIRS.reshape(5, 3, 4, 32) / 2, **BAND}, {}, "subcarrier,iq if they alternate"),
        ({"csi": abs(CSI.csi), **BAND}, {}, "holds real numbers"),
        ({"csi": "text", **BAND}, {}, "must be numbers"),
        ({"power": POWER.power}, {}, "--set delay_step_s=… --set bandwidth_hz=…"),
    ],
)
def test_what_is_unclear_is_refused_with_the_option_to_add(tmp_path, arrays, layout, message):
    with pytest.raises(FormatError, match=message):
        read_observations(write_mat(tmp_path / "a", arrays), layout=ObservationLayout(**layout))


def test_hdf5_reads_no_other_file_and_no_unwritten_array(tmp_path):
    other = write_hdf5(tmp_path / "other.h5", CSI.to_arrays())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(BAND, linked=h5py.ExternalLink(other, "csi"))
        file.create_dataset("external", (1, 1, 1, 16), "c8", external=[(str(other), 0, 128)])
        file.create_dataset("huge", (10**9, 1, 64, 16), "c8", chunks=True)
    for name, message in {"linked": "a link", "external": "a link", "huge": "not written"}.items():
        with pytest.raises(FormatError, match=message):
            read_observations(tmp_path / "a.h5", layout=ObservationLayout(variables={"csi": name}))
    with pytest.raises(FormatError, match="is a pickle"):
        read_observations(pickle.dumps(CSI.to_arrays()))


@each_container
def test_every_container_keeps_to_the_size_limit(tmp_path, write):
    path = write(tmp_path / "a", {"csi": np.zeros((100, 3, 4, 16), np.complex64), **BAND})
    with pytest.raises(FormatError, match="the limit is 100,000"):
        read_observations(path, max_bytes=100_000)


@pytest.mark.parametrize("container", ["mat", "compressed mat", "mat 7.3", "hdf5"])
@pytest.mark.filterwarnings("ignore::rmstore.formats.ObservationWarning")
def test_a_garbled_file_is_read_or_refused(tmp_path, container):
    whole = WRITERS[container](tmp_path / "a", PANEL[:2].to_arrays()).read_bytes()
    assert len(read_observations(whole)) == 2

    @seeded
    @given(edits=edits)
    def check(edits):
        with contextlib.suppress(InputError):
            assert read_observations(garbled(whole, edits)).csi.ndim == 4

    check()


def test_files_that_matlab_itself_wrote_read_as_scipy_reads_them():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy comes without its sample files")

    def values(name):
        path = folder / name
        with open_arrays(path, name, array_format(first_bytes(path)), 10**6) as file:
            (variable,) = file.variables.values()
            return variable.read()

    for kind in ("complex", "3dmatrix", "string", "stringarray"):
        for writer in ("6.1_SOL2", "7.4_GLNX86"):
            name = f"test{kind}_{writer}.mat"
            expected = scipy.io.loadmat(folder / name)[f"test{kind}"]
            if expected.dtype.kind == "U":
                np.testing.assert_array_equal(values(name), np.char.rstrip(expected))
            else:
                np.testing.assert_allclose(values(name), expected, atol=1e-6)
    np.testing.assert_allclose(values("testhdf5_7.4_GLNX86.mat"), [np.pi / 4 * np.arange(9)])
