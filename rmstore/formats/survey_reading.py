"""Reads a survey from a path or a DataFrame, and checks it."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from localizer.errors import InputError
from localizer.maps.survey import Survey
from rmstore.errors import FormatError
from rmstore.formats import limits, survey_detection
from rmstore.formats.files.folder import File, Folder, sha256_of, zip_folder
from rmstore.formats.ray_table import table
from rmstore.formats.ray_table.columns import ColumnNames
from rmstore.formats.read_errors import survey_warning
from rmstore.formats.survey.assembly import Position, Window, position_of, window_of, with_columns
from rmstore.formats.survey.contents import Contents, Reading, Transmitter
from rmstore.formats.survey.impossible_values import require_possible
from rmstore.formats.survey.survey_file import SurveyFile, usable_receivers
from rmstore.formats.survey.unused_slots import without_unused_slots

_FRAME = "The DataFrame"
_SHOWN_NAMES = 50


@dataclass(frozen=True)
class SurveySource:
    """An opened file, folder or DataFrame, which holds the surveys of one or more stations."""

    shown: str
    name: str
    _contents: Contents
    _digest: Callable[[], str | None]

    @property
    def transmitters(self) -> list[str]:
        """The names that the source gives its stations."""
        return [one.name for one in self._contents.transmitters]

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences that tell the user of choices made for them, such as which format was read."""
        return self._contents.notes

    def read(
        self,
        tx: str | None = None,
        *,
        station_position_m: Sequence[float] | None = None,
        carrier_hz: float | None = None,
        tx_power_dbm: float | None = None,
        window: Window | Sequence[float] | None = None,
    ) -> SurveyFile:
        """Reads and checks one station's survey. `read_survey` explains the arguments."""
        transmitter = self._transmitter(tx)
        source = self.shown + f" ({transmitter.name})" * (len(self.transmitters) > 1)
        with np.errstate(all="ignore"):  # Damaged numbers overflow; the checks then name them.
            reading = without_unused_slots(transmitter.read(), source)
            limits.require_at_most(len(reading.survey), limits.MAX_RECEIVERS, "receivers", source)
            limits.require_at_most(reading.survey.rays.offsets[-1], limits.MAX_RAYS, "rays", source)
            survey = _as_gains(reading, tx_power_dbm, source)
            survey = _with_station(survey, station_position_m, carrier_hz, source)
            require_possible(survey, source, reading.row)
            survey, dropped = usable_receivers(
                survey, None if window is None else window_of(window), source
            )
        return SurveyFile(
            survey=survey,
            name=self.name,
            sha256=self._digest(),
            format=self._contents.format,
            tx=transmitter.name,
            tx_in_file_names=transmitter.in_file_names,
            boresight_deg=reading.boresight_deg,
            dropped=dropped,
        )

    def _transmitter(self, tx: str | None) -> Transmitter:
        known = self._contents.transmitters
        if len(known) == 1 and (tx is None or not known[0].name):
            return known[0]
        wanted = str(tx).strip().casefold()
        found = [one for one in known if one.name == tx] or [
            one for one in known if wanted in (name.casefold() for name in (one.name, *one.aliases))
        ]
        if tx is not None and len(found) == 1:
            return found[0]
        listed = ", ".join(self.transmitters[:_SHOWN_NAMES]) + ", ..." * (len(known) > _SHOWN_NAMES)
        problem = f"holds {len(known)} stations" if tx is None else f"has no station {tx!r}, only"
        numbered = [one for one in known[:_SHOWN_NAMES] if one.in_file_names]
        in_files = ", ".join(f"{one.name} is {one.in_file_names}" for one in numbered)
        raise FormatError(
            f"{self.shown} {problem}: {listed}. Choose with --tx, or use --all-tx."
            + f" In the file names, {in_files}." * bool(numbered)
        )


@contextmanager
def open_survey(
    source: Any, *, columns: Mapping[str, str] | None = None, subfolder: str | None = None
) -> Iterator[SurveySource]:
    """Opens a source once, to read several of its stations. See `read_survey` for the arguments."""
    names = ColumnNames(columns)
    with ExitStack() as scratch:
        with np.errstate(all="ignore"):
            if isinstance(source, str | os.PathLike):
                opened = _open_path(Path(source), names, subfolder, scratch)
            else:
                contents = table.frame_contents(source, names, _FRAME)
                opened = SurveySource(_FRAME, "DataFrame", contents, lambda: None)
        yield opened


def read_survey(
    source: Any,
    *,
    tx: str | None = None,
    station_position_m: Sequence[float] | None = None,
    carrier_hz: float | None = None,
    tx_power_dbm: float | None = None,
    window: Window | Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    subfolder: str | None = None,
) -> SurveyFile:
    """Reads a DeepMIMO, InSite or NIST Q-D scenario, a ray table, ray matrices or a DataFrame.

    `tx` is the source's name for a base station. `station_position_m` and `carrier_hz` replace
    the values in the source. `tx_power_dbm` is used only if the source states no transmit power.
    `window` keeps the receivers within x_min, y_min, x_max, y_max, in metres. `columns` maps
    standard names to the source's own, as in {"delay_ns": "ToA"}. `subfolder` picks one scene
    from a source that holds several.

    Impossible values raise `InputError`. Values that are only unlikely give a `SurveyWarning`.
    """
    with open_survey(source, columns=columns, subfolder=subfolder) as opened:
        return opened.read(
            tx,
            station_position_m=station_position_m,
            carrier_hz=carrier_hz,
            tx_power_dbm=tx_power_dbm,
            window=window,
        )


def _open_path(
    path: Path, names: ColumnNames, subfolder: str | None, stack: ExitStack
) -> SurveySource:
    digest: Callable[[], str]
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long.)
        folder = Folder.on_disk(path)
        contents, digest = (
            survey_detection.folder_contents(folder, names, subfolder),
            folder.digests(),
        )
    else:
        file, digest = File(Folder.on_disk(path.parent), path.name), cache(partial(sha256_of, path))
        if survey_detection.is_zipped_folder(file):
            folder = stack.enter_context(zip_folder(path))
            contents = survey_detection.folder_contents(folder, names, subfolder)
        else:
            contents = survey_detection.file_contents(file, names)
    name = path.name if path.name not in ("", "..") else path.resolve().name
    return SurveySource(str(path), f"{name}/{subfolder}" if subfolder else name, contents, digest)


def _as_gains(reading: Reading, given_dbm: float | None, source: str) -> Survey:
    """Subtracts the transmit power, which turns received powers into path gains."""
    stated_dbm = reading.tx_power_dbm
    if stated_dbm is not None and given_dbm not in (None, stated_dbm):
        survey_warning(
            f"{source} states a transmit power of {stated_dbm:g} dBm, so {given_dbm:g} is unused."
        )
    sent_dbm = (given_dbm or 0.0) if stated_dbm is None else stated_dbm
    if not abs(sent_dbm) < 200:
        raise InputError(f"The transmit power of {source} is {sent_dbm:g}. Give it in dBm.")
    if sent_dbm == 0:
        return reading.survey
    return with_columns(reading.survey, power_db=reading.survey.rays.power_db - sent_dbm)


def _with_station(
    survey: Survey, given_m: Sequence[float] | None, carrier_hz: float | None, source: str
) -> Survey:
    """Applies the position and carrier that the user gave, and warns if the file disagrees."""
    stated_m: Position | None = survey.station_position_m
    if given_m is not None:
        if len(given_m) != 3:
            raise InputError(f"The station position is {given_m}. Give x, y and z in metres.")
        if stated_m and (apart_m := np.linalg.norm(np.subtract(given_m, stated_m))) > 0.5:
            survey_warning(
                f"The given station position is {apart_m:.1f} m from the one in {source}."
            )
        survey = replace(survey, station_position_m=position_of(given_m))
    if carrier_hz is not None:
        if survey.carrier_hz and not np.isclose(carrier_hz, survey.carrier_hz, rtol=0.01):
            survey_warning(
                f"{source} was traced at {survey.carrier_hz:g} Hz, not the {carrier_hz:g} given."
            )
        survey = replace(survey, carrier_hz=float(carrier_hz))
    return survey
