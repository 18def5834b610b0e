"""Reads observations from NumPy, MATLAB and HDF5 files, and writes them as `.npz`.

`keys` finds the variables, `samples` arranges their axes, and this module puts the two together
within the limits on size. Nothing is ever unpickled.
"""

import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localizer.errors import InputError
from localizer.radio import given_arrays
from localizer.radio.observations import SAMPLE_AXES, Csi, Observations, PowerMaps
from localizer.radio.snapshots import first_axis_is_observations
from localizer.radio.sounder import Sounder
from localizer.radio.subcarriers import comb_of, without_rounding
from rmstore.errors import FormatError
from rmstore.formats.files.array_file import ArrayFile, array_format, first_bytes, open_arrays
from rmstore.formats.files.foreign import what_it_is
from rmstore.formats.files.saving import replacing
from rmstore.formats.observations.keys import Keys
from rmstore.formats.observations.layout import STANDARD, ObservationLayout
from rmstore.formats.observations.samples import Samples, samples_of
from rmstore.formats.read_errors import parsing

Source = str | os.PathLike[str] | bytes

MAX_BYTES = 8 * 2**30  # Unpacked, of a file that is read in one piece.
MAX_OBSERVATION_BYTES = 2**30  # Of one observation, and of any array beside the samples.
CHUNK_BYTES = 32 * 2**20

_KIND = "an observation file"
_SURVEY_SUFFIXES = (".csv", ".tsv", ".parquet", ".p2m")
_WIDEST_ITEM_BYTES = 8  # Narrow integers grow when they become floats.
_COMPARED_ROWS = 256  # Of CSI with three axes, to tell devices from snapshots.
_NAME_THE_AXES = (
    "To settle this, give --axes observation,antenna,subcarrier for separate observations, or "
    "--axes snapshot,antenna,subcarrier for one."
)


def read_observations(
    source: Source, *, max_bytes: int = MAX_BYTES, layout: ObservationLayout = STANDARD
) -> PowerMaps | Csi:
    """Reads a whole file, given its path or its bytes.

    A file that would unpack to more than `max_bytes` is refused before it is unpacked. `layout`
    supplies or renames what the file lacks.
    """
    with open_observation_file(source, layout, max_bytes) as file:
        reader = _Reader(file, layout, max_total_bytes=max_bytes)
        (whole,) = reader.batches(reader.count)
        return whole


def iter_observations(
    source: Source, *, chunk_bytes: int = CHUNK_BYTES, layout: ObservationLayout = STANDARD
) -> Generator[PowerMaps | Csi, None, None]:
    """Yields a file of any size in order, as batches of about `chunk_bytes`.

    Damage to the values shows only when it is reached. Call `verify_observations` first if nothing
    may be done with part of a file.
    """
    with open_observation_file(source, layout, MAX_BYTES) as file:
        reader = _Reader(file, layout)
        yield from reader.batches(max(1, chunk_bytes // reader.row_bytes()))


def verify_observations(source: Source, *, layout: ObservationLayout = STANDARD) -> int:
    """Reads a file to its end in bounded memory, checksums included. Returns the count."""
    return sum(len(batch) for batch in iter_observations(source, layout=layout))


def read_sounder(source: Source, *, layout: ObservationLayout = STANDARD) -> Sounder:
    """Returns the sounder that recorded a file, from its first observation."""
    return read_one(source, 0, layout=layout).sounder


def read_one(source: Source, index: int, *, layout: ObservationLayout = STANDARD) -> Observations:
    """Returns the observation at this index, counted from 0, as a batch of one."""
    count = 0
    chunks = iter_observations(source, chunk_bytes=CHUNK_BYTES if index else 1, layout=layout)
    with closing(chunks) as batches:
        for batch in batches:
            if index < count + len(batch):
                return batch[index - count]
            count += len(batch)
    raise InputError(f"The file has no observation {index}. Give an index from 0 to {count - 1}.")


def write_observations(
    path: str | os.PathLike[str], observations: Observations, *, compressed: bool = False
) -> None:
    """Writes an `.npz` file under exactly this name, either complete or not at all.

    Compression is off by default, because noisy samples hardly compress.
    """
    save: Any = np.savez_compressed if compressed else np.savez
    with replacing(path) as stream:
        save(stream, **observations.to_arrays())


@contextmanager
def open_observation_file(
    source: Source, layout: ObservationLayout, max_bytes: int
) -> Iterator[ArrayFile]:
    """Opens the file, and puts its name into every refusal that reading it leads to."""
    name = "The observation file" if isinstance(source, bytes) else os.fspath(source)
    content = source if isinstance(source, bytes) else Path(source)
    if isinstance(content, Path) and content.suffix.lower() in _SURVEY_SUFFIXES:
        raise FormatError(
            f"{name} looks like a survey, which `rmstore ingest` takes. Give {_KIND}."
        )
    with parsing(name, _KIND):
        start = first_bytes(content)
        format = array_format(start) or ("raw" if any(layout.named_axes().values()) else None)
        if format is None:
            raise FormatError(f"{name} {what_it_is(start) or _no_known_format(start)}")
        try:
            with open_arrays(content, name, format, max_bytes) as file:
                yield file
        except FormatError:
            raise
        except InputError as error:
            raise FormatError(f"{name}: {error}") from None


def _no_known_format(start: bytes) -> str:
    return (
        f"is {f'not {_KIND}' if start else 'empty'}. Give a NumPy (.npz, .npy), MATLAB or HDF5 "
        "file. For a raw stream of 16-bit integers, give its shape, as in "
        "--axes observation,antenna=4,subcarrier=1024,iq."
    )


class _Reader:
    """Reads everything but the samples at once, and the samples in batches."""

    def __init__(
        self, file: ArrayFile, layout: ObservationLayout, max_total_bytes: int | None = None
    ) -> None:
        self._name, self._is_bare = file.name, file.format in ("npy", "raw")
        keys = Keys(file, layout)
        self._require_sizes(keys, max_total_bytes)
        self._arrays = {key: one.read(key) for key, one in keys.others.items()}
        listed = self._arrays.get("frequency_hz" if keys.kind is Csi else "delay_s")
        samples = samples_of(
            keys.samples, layout.named_axes(), listed if listed is None else listed.size
        )
        self._samples = [samples]
        if keys.kind is PowerMaps:
            self._add_delays(samples.length("delay"))
        else:
            self._add_frequencies(samples.length("subcarrier"), layout.fft_order)
            if not layout.axes and "snapshot" not in samples.axes and self._is_one_capture(keys):
                self._samples = [samples.with_axis_renamed("observation", "snapshot")]
        self.count = self._samples[0].length("observation")
        if keys.profile:
            self._add_profile(keys.profile.variable, samples)
        self._own = self._per_observation(keys)

    def row_bytes(self) -> int:
        """Returns the size of one observation, and refuses one that is too large."""
        size = sum(one.loaded_bytes for one in self._samples) // self._samples[0].length(
            "observation"
        )
        if size > MAX_OBSERVATION_BYTES:
            raise FormatError(
                f"One observation of {self._name} takes {size:,} bytes, and the limit is "
                f"{MAX_OBSERVATION_BYTES:,}. Check that the first axis counts the observations."
            )
        return size

    def batches(self, rows: int) -> Iterator[PowerMaps | Csi]:
        with ExitStack() as streams:
            blocks = {
                one.key: streams.enter_context(closing(one.blocks(rows))) for one in self._samples
            }
            for start in range(0, self.count, rows):
                own = {key: values[start : start + rows] for key, values in self._own.items()}
                samples = {key: next(stream) for key, stream in blocks.items()}
                yield Observations.from_arrays(self._arrays | own | samples)

    def _require_sizes(self, keys: Keys, max_total_bytes: int | None) -> None:
        others = [one.variable for one in keys.others.values()]
        sizes = [one.size * max(one.dtype.itemsize, _WIDEST_ITEM_BYTES) for one in others]
        if max_total_bytes is None:
            size, limit = max(sizes, default=0), MAX_OBSERVATION_BYTES
        else:
            samples = [*keys.samples.values(), *([keys.profile.variable] if keys.profile else [])]
            size = sum(sizes) + sum(one.size * max(one.dtype.itemsize, 4) for one in samples)
            limit = max_total_bytes
        if size > limit:
            raise FormatError(
                f"{self._name} unpacks to {size:,} bytes, and the limit is {limit:,}. "
                "Split it into smaller files."
            )

    def _lacks(self, what: str, option: str) -> InputError:
        subject = "It is a bare array, and so" if self._is_bare else "It"
        return InputError(f"{subject} comes without {what}. Give {option}.")

    def _add_frequencies(self, count: int, fft_order: bool) -> None:
        if "frequency_hz" in self._arrays:
            frequency_hz = self._arrays["frequency_hz"].ravel()
        elif (spacing := self._arrays.get("subcarrier_spacing_hz")) is not None:
            spacing_hz = given_arrays.positive_scalar("subcarrier_spacing_hz", spacing)
            frequency_hz = (np.arange(count) - count // 2) * spacing_hz
        else:
            option = "--subcarrier-spacing-hz, or the frequencies with --variable frequency_hz=NAME"
            raise self._lacks("frequency_hz", option)
        if fft_order:
            frequency_hz = np.fft.ifftshift(np.sort(frequency_hz))
        self._arrays["frequency_hz"] = frequency_hz

    def _add_delays(self, count: int) -> None:
        arrays = self._arrays
        if "delay_s" not in arrays and "delay_step_s" in arrays:
            step_s = given_arrays.positive_scalar("delay_step_s", arrays["delay_step_s"])
            start_s = given_arrays.numbers("delay_start_s", arrays.get("delay_start_s", 0), float)
            start_s = given_arrays.single_value("delay_start_s", start_s)
            arrays["delay_s"] = start_s + step_s * np.arange(count)
        if missing := [key for key in PowerMaps.REQUIRED[1:] if key not in arrays]:
            options = " ".join(
                f"--set {key.replace('delay_s', 'delay_step_s')}=…" for key in missing
            )
            raise self._lacks(", ".join(missing), f"{options}, or name variables with --variable")

    def _is_one_capture(self, keys: Keys) -> bool:
        """Decides whether CSI with three axes is the snapshots of one observation."""
        samples = self._samples[0]
        count = samples.length("observation")
        stated = keys.find("snapshots")
        snapshots = stated.variable.read().item() if stated and stated.variable.size == 1 else None
        if snapshots in (1, count):
            return snapshots == count
        rows = max(2, min(_COMPARED_ROWS, CHUNK_BYTES // self.row_bytes()))
        with closing(samples.blocks(rows)) as blocks:
            first_rows = next(blocks)[:, 0]
        listed = self._arrays["frequency_hz"]
        frequency_hz = given_arrays.last_axis_values("frequency_hz", listed, first_rows.shape)
        _, place = comb_of(without_rounding(frequency_hz))
        return not first_axis_is_observations(
            count, first_rows, place, keys.counts(), _NAME_THE_AXES
        )

    def _add_profile(self, variable: Any, power: Samples) -> None:
        """The profile has the axes of the power maps, without the beams."""
        axes = tuple(name for name in power.axes if name != "beam")
        if self.count == 1 and variable.size in variable.shape:
            self._arrays["profile"] = variable.read().ravel()
        elif variable.shape == tuple(map(power.length, axes)):
            self._samples.append(Samples(key="profile", variables=(variable,), axes=axes))
        else:
            raise InputError(
                f"profile has shape {variable.shape} for {self.count} observations of "
                f"{power.length('delay')} delays. Give one profile each, or leave it out."
            )

    def _per_observation(self, keys: Keys) -> dict[str, NDArray[Any]]:
        """Returns the arrays that have a value per observation, and checks them as a whole."""
        own = {}
        for key in self._arrays.keys() & set(keys.kind.PER_OBSERVATION) - SAMPLE_AXES.keys():
            values = self._arrays[key]
            if values.size not in (1, self.count):
                raise InputError(
                    f"{key} has shape {values.shape} for {self.count} observations. Give one "
                    "each, or leave it out. If it has the right count, check the axes' order."
                )
            if values.size > 1:
                own[key] = values.ravel()
        if "trigger_s" in own:
            given_arrays.require_possible_trigger(own["trigger_s"])
        return own
