import io
import tracemalloc
import zipfile

import numpy as np
import pytest

from localizer.radio.observations import Csi, PowerMaps
from rmstore.errors import FormatError
from rmstore.formats.observations.observation_file import (
    iter_observations,
    read_observations,
    read_sounder,
    verify_observations,
    write_observations,
)

RANDOM = np.random.default_rng(0)
CSI = Csi(
    csi=RANDOM.normal(size=(7, 2, 4, 16)) + 1j * RANDOM.normal(size=(7, 2, 4, 16)),
    frequency_hz=1e6 * np.fft.fftfreq(16, 1 / 16),
    trigger_s=RANDOM.random(7) * 1e-6,
    x_m=np.arange(7),
    y_m=-np.arange(7),
)
POWER = PowerMaps(
    power=RANDOM.random((7, 4, 12)),
    profile=RANDOM.random((7, 12)),
    delay_s=5e-9 * np.arange(12),
    bandwidth_hz=1e8,
    snapshots=4,
    snr_db=15,
    first_arrival_aligned=True,
)


def saved(save=np.savez, **arrays):
    stream = io.BytesIO()
    save(stream, **arrays)
    return stream.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("written", [CSI, POWER])
def test_a_file_round_trips_whole_and_in_chunks(tmp_path, written, compressed):
    path = tmp_path / "no ending"
    write_observations(path, written, compressed=compressed)
    chunks = list(iter_observations(path, chunk_bytes=1000))
    assert len(chunks) > 1
    for read in [
        read_observations(path),
        read_observations(path.read_bytes()),
        written.concatenate(chunks),
    ]:
        np.testing.assert_equal(read.to_arrays(), written.to_arrays())
    assert (read_sounder(path), verify_observations(path)) == (written.sounder, 7)


def test_other_peoples_layouts_give_the_same_observations():
    arrays = CSI.to_arrays() | {
        "csi": np.asfortranarray(CSI.csi).astype(">c16"),
        "x_m": CSI.x_m[None],
        "y_m": CSI.y_m[:, None],
        "remark": np.array([{"never": "unpickled"}]),
    }
    read = Csi.concatenate(list(iter_observations(saved(**arrays), chunk_bytes=5000)))
    np.testing.assert_equal(read.to_arrays(), CSI.to_arrays())


def test_one_observation_may_lack_the_first_axis():
    data = saved(csi=CSI.csi[0], frequency_hz=CSI.frequency_hz, snapshots=2)
    (read,) = iter_observations(data, chunk_bytes=1)
    np.testing.assert_array_equal(read.csi, CSI.csi[:1])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_big_file_is_read_in_bounded_memory(save):
    data = saved(
        save, csi=np.ones((4000, 4, 4, 64), np.complex64), frequency_hz=1e6 * np.arange(64)
    )
    tracemalloc.start()
    count = sum(len(batch) for batch in iter_observations(data, chunk_bytes=2**19))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 4000
    assert peak < 4e6  # The samples take 33 MB.


@pytest.mark.parametrize("read", [read_observations, verify_observations])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"x_m,y_m\n", "not an observation file"),
        (saved(**CSI.to_arrays())[:-30], "cut short"),
        (saved(arr_0=CSI.csi), r"needs either 'power' or 'csi', and it has \['arr_0'\]"),
        (saved(csi=CSI.csi), "without .*frequency_hz"),
        (saved(csi=np.array([CSI.csi, None], object), frequency_hz=[1]), "never a pickle"),
        (saved(**CSI.to_arrays() | {"x_m": np.zeros(5)}), r"x_m has shape \(5,\) for 7"),
        (saved(csi=CSI.csi[:0], frequency_hz=CSI.frequency_hz), "holds no observations"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_their_cause(read, data, message):
    with pytest.raises(FormatError, match=message):
        read(data)


@pytest.mark.parametrize("chunk_bytes", [1, 10**6])
def test_an_impossible_trigger_is_named_by_its_row_in_the_file(chunk_bytes):
    data = saved(**CSI.to_arrays() | {"trigger_s": [0, 0, 0, 0, 0, -1, 0]})
    with pytest.raises(FormatError, match=r"trigger_s is -1 for observation 5.* give NaN"):
        next(iter_observations(data, chunk_bytes=chunk_bytes))


def test_a_missing_file(tmp_path):
    with pytest.raises(FormatError, match=r"a\.npz does not exist"):
        read_sounder(tmp_path / "a.npz")


def test_a_zip_bomb_is_refused_by_the_size_it_would_take():
    bomb = saved(
        np.savez_compressed, **POWER.to_arrays() | {"power": np.zeros((10**5, 4, 12), np.uint8)}
    )
    assert len(bomb) < 20_000
    with pytest.raises(FormatError, match=r"unpacks to 19,2.* the limit is 10,000,000"):
        read_observations(bomb, max_bytes=10**7)


def test_a_header_that_claims_more_than_there_is_allocates_nothing():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive, archive.open("csi.npy", "w") as member:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10**3, 64, 64)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(FormatError, match="contradicts its shape"):
        verify_observations(stream.getvalue())
