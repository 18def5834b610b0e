"""Trials: the queries of one condition, simulated from held-out receivers or real captures."""

import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from localizer.arrays import Floats, Ints, chunks_of
from localizer.errors import InputError
from localizer.parallel import CHUNK
from localizer.preparation.cleaning import prepare
from localizer.radio.observations import Observations
from localizer.radio.simulation import Channels, as_received, render
from localizer.radio.sounder import DEFAULT_CLOCK_SIGMA_S, Condition, Sounder

_BAND_DB = 5.0
_MIN_BAND_CAPTURES = 50

View = Callable[[Observations], Observations]  # Reorders and corrects the ports for one method.


@dataclass(frozen=True)
class Trial:
    """Every call of `batches` gives the same observations, so all methods share them."""

    condition: Condition
    batches: Callable[[], Iterator[Observations]]
    snr_db: Floats | None = None  # [query], if the queries differ from the condition's SNR

    def seen_through(self, view: View) -> Self:
        return replace(self, batches=lambda: map(view, self.batches()))


def simulated_trial(channels: Channels, sounder: Sounder, condition: Condition, seed: int) -> Trial:
    """Simulate a trial. Its noise depends only on the seed and the condition."""

    def batches() -> Iterator[Observations]:
        rng = np.random.default_rng([seed, zlib.crc32(str(condition).encode())])
        for chunk in chunks_of(channels, CHUNK):
            yield as_received(render(chunk, sounder, condition, rng))

    return Trial(condition, batches)


def captured_trials(captures: Observations, views: Sequence[View]) -> list[Trial]:
    """Group the captures into trials, by band of SNR and by whether they have a trigger time.

    A capture must be usable in every view, so that all methods answer the same queries. The first
    view gives its SNR.
    """
    snr_db = _usable_snr_db(captures, views)
    # The condition names the clock only if it is not the usual one.
    clock_sigma_s = captures.clock_sigma_s * (captures.clock_sigma_s != DEFAULT_CLOCK_SIGMA_S)
    trials = []
    for synchronized in (True, False):
        rows = np.flatnonzero(~np.isnan(snr_db) & (np.isnan(captures.trigger_s) != synchronized))
        band_db = _bands_db(snr_db[rows])
        for centre_db in sorted(set(band_db.tolist()), reverse=True):
            condition = Condition(
                snr_db=centre_db,
                snapshots=captures.snapshots,
                synchronized=synchronized,
                clock_sigma_s=clock_sigma_s if synchronized else 0.0,
            )
            in_band = rows[band_db == centre_db]
            trials.append(Trial(condition, partial(_batches, captures, in_band), snr_db[in_band]))
    return trials


def _batches(captures: Observations, rows: Ints) -> Iterator[Observations]:
    return (captures[chunk] for chunk in chunks_of(rows, CHUNK))


def _usable_snr_db(captures: Observations, views: Sequence[View]) -> Floats:
    """Return each capture's SNR, or NaN if it has no true position or cannot be located."""
    labelled = np.flatnonzero(np.isfinite(captures.true_xy_m).all(axis=1))
    if not len(labelled):
        raise InputError(
            f"None of the {len(captures)} captures has a true position. Save x_m and y_m with "
            "them, or leave the file out to evaluate on the survey."
        )
    snr_db = np.full(len(captures), np.nan)
    for rows in chunks_of(labelled, CHUNK):
        first, *others = (prepare(view(captures[rows])) for view in views)
        snr_db[rows[first.usable]] = first.observations.snr_db
        for prepared in others:
            snr_db[rows[~prepared.usable]] = np.nan
    if (dropped := np.isnan(snr_db).sum()) == len(captures):
        raise InputError(
            "Every labelled capture holds unusable numbers. Check the file for NaN, infinity, "
            "and powers in dB instead of linear units."
        )
    if dropped:
        warnings.warn(
            f"{dropped} of {len(captures)} captures are left out: they have no true position, "
            "or hold unusable numbers.",
            stacklevel=2,
        )
    return snr_db


def _bands_db(snr_db: Floats) -> Floats:
    """Return the centre of each capture's band. A band too small for a p90 joins the nearest."""
    band_db = _BAND_DB * np.round(snr_db / _BAND_DB) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    while True:
        centres_db, counts = np.unique(band_db, return_counts=True)
        if len(counts) < 2 or counts.min() >= _MIN_BAND_CAPTURES:
            return band_db
        thinnest_db = centres_db[counts.argmin()]
        others_db = centres_db[centres_db != thinnest_db]
        band_db[band_db == thinnest_db] = others_db[abs(others_db - thinnest_db).argmin()]
