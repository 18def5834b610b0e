"""From the stations' captures to their evidence, row by row."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from localizer.arrays import Ints, chunks_of
from localizer.errors import Error, NotTrainedError
from localizer.inference.locating import Localizer, Ready
from localizer.methods.likelihood.panel.estimator import PanelLikelihood
from localizer.methods.posterior import LEAST_CLOCK_SIGMA_S
from localizer.preparation.cleaning import prepare
from localizer.radio.observations import Observations
from localizer.scenes.calibration.records import SceneCalibration
from localizer.scenes.captures import SceneCaptures
from localizer.scenes.filter.steps import Hearing

_ROWS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Heard:
    """What the stations made of one transmission."""

    hearings: tuple[Hearing, ...]
    invalid: tuple[str, ...] = ()  # The stations whose captures hold unusable numbers.

    def loudest_only(self) -> "Heard":
        """As if only the serving station had captured it."""
        return Heard(tuple(sorted(self.hearings, key=lambda one: -one.evidence.snr_db)[:1]))


def ready_for(station: str, localizer: Localizer, observations: Observations) -> Ready:
    """The station's model for these captures, which must be able to give evidence."""
    try:
        ready = localizer.set_up(observations.sounder, "likelihood")
    except Error as error:
        raise type(error)(f"{station}: {error}") from None
    if not isinstance(ready.estimator, PanelLikelihood):
        raise NotTrainedError(
            f"The model of {station} is from the likelihood's first engine, which cannot be fused "
            "or tracked. Train it again."
        )
    return ready


def hear(
    stations: Mapping[str, Ready],
    captures: SceneCaptures,
    rows: Ints,
    calibration: SceneCalibration,
) -> Iterator[Heard]:
    """For each of these rows in turn. `stations` are those that captured anything."""
    for chunk in chunks_of(rows, _ROWS_AT_ONCE):
        part = (
            captures[chunk]
            if len(chunk) < len(captures) or (np.diff(chunk) != 1).any()
            else captures
        )
        hearings: list[list[Hearing]] = [[] for _ in chunk]
        invalid: list[list[str]] = [[] for _ in chunk]
        for station, ready in stations.items():
            captured = np.flatnonzero(part.is_captured(station))
            if not len(captured):
                continue
            prepared = prepare(ready.as_expected(part.by_station[station][captured]))
            assert isinstance(ready.estimator, PanelLikelihood)
            for index, row in enumerate(captured[prepared.usable]):
                hearing = hearing_of(
                    station, ready.estimator, prepared.observations, index, part.sigma_s_of(station)
                )
                hearings[row].append(_calibrated(hearing, calibration))
            for row in captured[~prepared.usable]:
                invalid[row].append(station)
        yield from (
            Heard(tuple(one), tuple(bad)) for one, bad in zip(hearings, invalid, strict=True)
        )


def hearing_of(
    station: str, estimator: PanelLikelihood, prepared: Observations, row: int, sigma_s: float
) -> Hearing:
    """Before any scene calibration, the station's delay is as unsure as its own fit left it."""
    is_synchronized = not math.isnan(prepared.trigger_s[row])
    return Hearing(
        station=station,
        evidence=estimator.evidence(prepared, row),
        clock_sigma_s=max(prepared.clock_sigma_s, LEAST_CLOCK_SIGMA_S)
        if is_synchronized
        else math.inf,
        timing_sigma_s=sigma_s,
        delay_sigma_s=estimator.settings.station_delay_sigma_ns * 1e-9,
        delay_offset_s=0.0,
    )


def _calibrated(hearing: Hearing, calibration: SceneCalibration) -> Hearing:
    if (delay := calibration.delays.get(hearing.station)) is None:
        return hearing
    return replace(hearing, delay_offset_s=delay.offset_s, delay_sigma_s=delay.sigma_s)
